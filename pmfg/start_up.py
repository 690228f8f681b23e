"""A quicker start for a process that is pmfg's own."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """What imports make lasts to the end, so it is never searched for garbage: neither meanwhile nor at the exit."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
