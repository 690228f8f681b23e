"""Time by phase."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator

from pmfg.compiled.cache import compile_seconds


def working_time() -> float:
    """A clock that stands still while kernels compile."""
    return time.perf_counter() - compile_seconds()


class Clock:
    """Adds up seconds by name. Time inside a nested block counts for that block alone."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)

    @property
    def total(self) -> float:
        return sum(list(self.seconds.values()))  # Another thread may ask.

    @contextlib.contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        started = working_time() - self.total
        try:
            yield
        finally:
            elapsed = working_time() - self.total - started
            self.seconds[name] += elapsed
