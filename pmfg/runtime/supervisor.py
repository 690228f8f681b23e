"""What happens between iterations: progress, status, checkpoints, and the decision to stop."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from pmfg.compiled.clock import working_time
from pmfg.outcome import Progress
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.launcher import cores, is_launched
from pmfg.solvers.loop import Interrupted
from pmfg.storage.directory import Directory

LOGGER = logging.getLogger("pmfg")
OUT_OF_TIME = "the wall time is nearly used"
_REASONS = ("", OUT_OF_TIME, "a stop was requested", "a signal arrived")
_LINE_EVERY = 10.0  # seconds between the log's progress lines
_LONG = 20.0  # seconds of solving, after which other cores are worth their start
_SLOW_DISK = 50e6  # bytes a second, assumed until a checkpoint has been timed


@dataclass(frozen=True)
class Limits:
    checkpoint_every: float
    wall_time: float | None
    started: float  # on the monotonic clock
    stop: Callable[[], bool] | None
    progress: Callable[[Progress], object] | None
    waiting: Callable[[str], None] | None = None  # It is told what holds up the progress.
    may_exit: bool = False  # The process is pmfg's own, and is ended if the wall time runs out while it compiles.

    @property
    def deadline(self) -> float:
        """With a margin for a change of phase, whose steps are longer and whose kernels must be compiled."""
        return math.inf if self.wall_time is None else self.started + self.wall_time - min(0.1 * self.wall_time, 60.0)


class Supervisor:
    """Each rank has its own clock and signals, so every decision goes through one reduction."""

    _has_advised = False  # once in a process

    def __init__(self, comm: Communicator, limits: Limits, tolerance: float) -> None:
        self._comm, self._limits = comm, limits
        self.directory: Directory | None = None
        self.reason = ""
        self._status: dict[str, Any] = {"state": "running", "tolerance": tolerance}
        self._checkpoint: Callable[[], None] = lambda: None
        self._write_seconds = self._longest_gap = self._expected_gap = 0.0
        self._has_stepped = False
        self._looked = self._printed = -math.inf
        self._polled, self._saved = working_time(), time.monotonic()
        self._phase = ""

    def log(self, text: str, level: int = logging.INFO, **extra: Any) -> None:
        if self._comm.is_root:
            LOGGER.log(level, "%s", text, extra=extra)
            self.log_to_file(text)

    def say_compiling(self, topic: str) -> None:
        self.log(f"Compiling {topic}, once for this machine", is_progress=True)
        if self._limits.waiting:
            self._limits.waiting(f"compiling {topic}")

    def log_to_file(self, text: str) -> None:
        """Write to the directory's log alone."""
        if self.directory and self._comm.is_root:
            self.directory.log(text)

    def set_status(self, **entries: Any) -> None:
        self._status |= {key: None if value != value or value == math.inf else value for key, value in entries.items()}
        if self.directory and self.directory.claim:
            self.directory.claim.report(self._status)

    def begin(self, checkpoint: Callable[[], None], size: float) -> None:
        """`checkpoint` writes about `size` bytes."""
        self._checkpoint = checkpoint
        # Until a checkpoint is timed its cost is a guess, so at most a quarter of the budget is set aside for it.
        self._write_seconds = min(size / _SLOW_DISK, (self._limits.wall_time or 0.0) / 4) if self.directory else 0.0
        self._polled, self._saved = working_time(), time.monotonic()

    def expect_longer_steps(self, factor: float) -> None:
        """For the first step on a finer grid. After that one, its own steps are the measure."""
        self._longest_gap, self._expected_gap = 0.0, factor * self._longest_gap

    def end(self) -> None:
        """Let go of the method, so that its memory is freed at once and not at the next garbage collection."""
        self._checkpoint = lambda: None

    def checkpoint(self) -> None:
        if self.directory:
            started = time.monotonic()
            self._checkpoint()
            self._polled, self._saved = working_time(), time.monotonic()
            self._write_seconds = 2 * (self._saved - started)

    def after_step(self, progress: Progress, last: bool) -> bool:
        self._has_stepped = True
        self._status |= asdict(progress) | {"residual": progress.residual if math.isfinite(progress.residual) else None}
        if last or progress.phase != self._phase or time.monotonic() - self._printed >= _LINE_EVERY:
            self._phase, self._printed = progress.phase, time.monotonic()
            line = f"iteration {progress.iteration:6d}  residual {progress.residual:8.2e}  {progress.seconds:8.1f} s"
            self.log(f"{line}  {progress.phase}", is_progress=True)
        if progress.seconds >= _LONG and not Supervisor._has_advised:
            self._advise_on_cores()
        self._expected_gap = 0.0
        if self._poll(progress) and not (last or self.reason):
            self.checkpoint()
        return bool(self.reason)

    def _advise_on_cores(self) -> None:
        Supervisor._has_advised, count = True, cores()
        if self._comm.size == 1 and count > 1 and not is_launched():
            text = f"This solve uses one of {count} cores. For all, add -n {count}, or ranks={count} in Python."
            self.log(text, logging.WARNING)

    def within_step(self) -> None:
        self._poll(None)
        if self.reason:
            raise Interrupted

    def _poll(self, progress: Progress | None) -> bool:
        """Agree on a reason to stop, and return whether a checkpoint is due."""
        limits, now = self._limits, time.monotonic()
        self._longest_gap, self._polled = max(self._longest_gap, working_time() - self._polled), working_time()
        reason, failure = 0, None
        # Every run takes at least one step, or a short allocation could never finish the job.
        if self._has_stepped:
            reason = int(now + 3 * max(self._longest_gap, self._expected_gap) + self._write_seconds >= limits.deadline)
        if self.directory and self._comm.is_root and now - self._looked >= 0.25:
            self._looked = now
            self.set_status()
            reason = 2 if self.directory.stop_requested() else reason
        try:
            if progress and limits.progress:
                limits.progress(progress)
            reason = 3 if limits.stop and limits.stop() else reason
        except Exception as error:
            failure = error
        agreed, due, failed = self._comm.max(
            [reason, now - self._saved >= limits.checkpoint_every, failure is not None]
        )
        if failed:
            with self._comm.agree():
                if failure:
                    raise failure
        self.reason = _REASONS[int(agreed)]
        return bool(due)
