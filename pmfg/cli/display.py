"""A run as rank 0 shows it: a live bar on a terminal, plain flushed lines anywhere else."""

import contextlib
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Self

from pmfg.outcome import Progress
from pmfg.parallel.launcher import is_under_open_mpi
from pmfg.runtime.progress_bar import ProgressBar


def _is_watched() -> bool:
    """Open MPI gives rank 0 a terminal of its own making, so there it is the launcher's output that counts."""
    if not sys.stdout.isatty() or os.environ.get("TERM", "dumb") == "dumb":
        return False
    if not is_under_open_mpi():
        return True
    with contextlib.suppress(OSError):
        return os.readlink(Path("/proc", str(os.getppid()), "fd", "1")).startswith(("/dev/pts", "/dev/tty"))
    return False


class Display(logging.Handler):
    def __init__(self, tolerance: float, speaks: bool, shows_timings: bool) -> None:
        super().__init__(logging.DEBUG if shows_timings else logging.INFO)
        self._bar = ProgressBar(tolerance, sys.stdout, lasting=False) if speaks and _is_watched() else None

    def __enter__(self) -> Self:
        logger = logging.getLogger("pmfg")
        logger.setLevel(self.level)
        logger.addHandler(self)
        warnings.showwarning = lambda message, *_, **__: print(f"pmfg: warning: {message}", file=sys.stderr, flush=True)
        if self._bar:
            self._bar.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("pmfg").removeHandler(self)
        if self._bar:
            self._bar.__exit__()

    def emit(self, record: logging.LogRecord) -> None:
        if not self._bar:
            with contextlib.suppress(OSError):  # A closed pipe or a full log disk must not cost the run.
                print(record.getMessage(), flush=True)
        elif not hasattr(record, "is_progress"):
            self._bar.print_above(record.getMessage())

    def wait(self, reason: str) -> None:
        if self._bar:
            self._bar.wait(reason)

    def update(self, progress: Progress) -> None:
        if self._bar:
            self._bar.update(progress)
