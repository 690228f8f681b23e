"""A bar that shows how far the residual has come towards the tolerance."""

import math
import os
import time
from collections import deque
from typing import Any, Self, TextIO

from pmfg.outcome import Progress

_WIDTH = 20


class ProgressBar:
    """Drawn by Rich on a terminal. A notebook knows only the carriage return, so elsewhere it is one plain line."""

    def __init__(self, tolerance: float, stream: TextIO, lasting: bool) -> None:
        self._tolerance, self._stream, self._lasting = tolerance, stream, lasting
        self._rich: Any = None
        self._recent: deque[Progress] = deque(maxlen=6)
        self._first = self._drawn = 0.0
        self._has_line = False

    def __enter__(self) -> Self:
        if self._stream.isatty() and os.environ.get("TERM", "dumb") != "dumb":
            from rich import console, progress

            self._rich = progress.Progress(
                progress.TextColumn("{task.description}"),
                progress.BarColumn(_WIDTH),
                progress.TextColumn("{task.fields[left]}"),
                console=console.Console(file=self._stream),
                transient=not self._lasting,
                auto_refresh=False,
            )
            self._rich.add_task("preparing", total=1.0, left="")
            self._rich.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._recent:
            self._draw()
        if self._rich:
            self._rich.stop()
        elif self._has_line:
            print(file=self._stream, flush=True)

    def print_above(self, text: str) -> None:
        self._rich.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def wait(self, reason: str) -> None:
        if self._rich:
            self._rich.update(self._rich.task_ids[0], description=reason, left="", refresh=True)
        else:
            self._print(reason)
        self._drawn = 0.0

    def _print(self, line: str) -> None:
        self._has_line = True
        print(f"\r{line:<79}", end="", file=self._stream, flush=True)

    def update(self, progress: Progress) -> None:
        if not 0 <= progress.residual < math.inf:
            return
        if self._recent and self._recent[-1].phase != progress.phase:
            self._recent.clear()
        self._recent.append(progress)
        self._first = max(self._first, self._remaining(progress), 1e-9)
        if time.monotonic() - self._drawn >= 0.1:
            self._draw()

    def _remaining(self, progress: Progress) -> float:
        return math.log(max(progress.residual / self._tolerance, 1.0))

    def _draw(self) -> None:
        self._drawn, earlier, now = time.monotonic(), self._recent[0], self._recent[-1]
        remaining = self._remaining(now)
        gained, done = self._remaining(earlier) - remaining, 1 - remaining / self._first
        seconds = round(remaining * (now.seconds - earlier.seconds) / gained) if gained > 0 else None
        left = "-:-- left" if seconds is None else f"{seconds // 60}:{seconds % 60:02d} left"
        words = f"{now.phase} {now.iteration}, residual {now.residual:.1e}"
        if self._rich:
            self._rich.update(self._rich.task_ids[0], description=words, completed=done, left=left, refresh=True)
        else:
            bar = ("#" * int(done * _WIDTH)).ljust(_WIDTH, "-")
            self._print(f"{words:<38} [{bar}] {done:4.0%} {left}")
