"""A run as rank 0 shows it: a live bar on a terminal, plain flushed lines anywhere else."""

import contextlib
import logging
import math
import os
import sys
import time
import warnings
from collections import deque
from pathlib import Path
from typing import Any, Self

from pmfg.outcome import Progress


def _is_watched() -> bool:
    """Open MPI gives rank 0 a terminal of its own making, so there it is the launcher's output that counts."""
    if not sys.stdout.isatty() or os.environ.get("TERM", "dumb") == "dumb":
        return False
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:
        return True
    with contextlib.suppress(OSError):
        return os.readlink(Path("/proc", str(os.getppid()), "fd", "1")).startswith(("/dev/pts", "/dev/tty"))
    return False


class Display(logging.Handler):
    def __init__(self, tolerance: float, speaks: bool) -> None:
        super().__init__()
        self._tolerance, self._speaks = tolerance, speaks
        self._bar: Any = None
        self._recent: deque[Progress] = deque(maxlen=6)
        self._first = self._drawn = 0.0

    def __enter__(self) -> Self:
        logger = logging.getLogger("pmfg")
        logger.setLevel(logging.INFO)
        logger.addHandler(self)
        warnings.showwarning = lambda message, *_, **__: print(f"pmfg: warning: {message}", file=sys.stderr, flush=True)
        if self._speaks and _is_watched():
            from rich import progress

            columns = (
                progress.TextColumn("{task.description}"),
                progress.BarColumn(20),
                progress.TextColumn("{task.fields[left]}"),
            )
            self._bar = progress.Progress(*columns, transient=True, auto_refresh=False)
            self._bar.add_task("preparing", total=1.0, left="")
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        logging.getLogger("pmfg").removeHandler(self)
        if self._bar:
            self._bar.stop()

    def emit(self, record: logging.LogRecord) -> None:
        if not self._bar:
            with contextlib.suppress(OSError):  # A closed pipe or a full log disk must not cost the run.
                print(record.getMessage(), flush=True)
        elif not hasattr(record, "is_progress"):
            self._bar.console.print(record.getMessage(), markup=False, highlight=False, emoji=False, soft_wrap=True)

    def update(self, progress: Progress) -> None:
        if not self._bar or not 0 < progress.residual < math.inf:
            return
        if self._recent and self._recent[-1].phase != progress.phase:
            self._recent.clear()
        self._recent.append(progress)
        remaining = math.log(progress.residual / self._tolerance)
        self._first = max(self._first, remaining, 1e-9)
        if time.monotonic() - self._drawn < 0.1:
            return
        self._drawn, earlier = time.monotonic(), self._recent[0]
        gained = math.log(earlier.residual / progress.residual)
        seconds = round(max(remaining, 0) * (progress.seconds - earlier.seconds) / gained) if gained > 0 else None
        self._bar.update(
            self._bar.task_ids[0],
            description=f"{progress.phase} {progress.iteration}, residual {progress.residual:.1e}",
            completed=1 - max(remaining, 0) / self._first,
            left="-:-- left" if seconds is None else f"{seconds // 60}:{seconds % 60:02d} left",
            refresh=True,
        )
