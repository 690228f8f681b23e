"""The wall time while a kernel compiles, which nothing can interrupt. It is for a process that is pmfg's own."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator

from pmfg.compiled.cache import compiling
from pmfg.outcome import STOPPED_CODE
from pmfg.parallel import mpi

_LOOK_EVERY = 0.05  # seconds
_GRACE = 5.0  # seconds for rank 0 to speak and end the job, which a launcher takes over one to do


@contextlib.contextmanager
def watchdog(deadline: float, is_root: bool, unsaved: Callable[[], float], stop: Callable[[], None]) -> Iterator[None]:
    """End the job if it is compiling at the deadline, after calling `stop`.

    It goes on until one kernel is in the cache, or a short budget could never finish. And it gives up no work that
    took longer than compiling has: `unsaved` gives the solver's seconds since the last checkpoint.
    """
    is_over, before = threading.Event(), compiling()

    def watch() -> None:
        patience = 0.0 if is_root else _GRACE
        while not is_over.wait(_LOOK_EVERY):
            now = compiling()
            is_due = now.is_under_way and now.finished > before.finished and unsaved() <= now.seconds
            if is_due and time.monotonic() >= deadline and (patience := patience - _LOOK_EVERY) < 0:
                try:
                    stop()
                    sys.stdout.flush()
                finally:
                    if mpi.world_size() > 1:  # The others may be waiting for this one.
                        mpi.loaded().COMM_WORLD.Abort(STOPPED_CODE)
                    os._exit(STOPPED_CODE)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
