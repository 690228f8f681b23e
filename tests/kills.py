"""Killing a job at random moments. The tests do it a few times; `python -m benchmarks kills` does it fifty."""

import contextlib
import os
import signal
import time

import numpy as np
from commands import children, pmfg, start, wait_for

from pmfg import load

GAME = ["--set=grid.cells=[48,40]", "--set=grid.steps=16", "--set=game.viscosity=0"]


def kill_and_resume(directory, seed):
    """Kill one rank or the whole job, and run it again. Returns the solution, and whether a write was cut short."""
    rng = np.random.default_rng(seed)
    arguments = ["run", "-o", directory, *GAME, "--checkpoint-every", "0s"]
    job, draft, newest = start(*arguments, ranks=2), directory / ".writing.h5", directory / "checkpoint.h5"
    wait_for(draft.exists, pause=0.001)
    ranks = children(job)
    for _ in range(rng.integers(16)):  # The solve has more iterations than this.
        written = _modified(newest)
        wait_for(lambda written=written: _modified(newest) > written, pause=0.001)
    time.sleep(rng.uniform(0, 0.03))
    for pid in [job.pid, *ranks] if rng.random() < 0.5 else [rng.choice(ranks)]:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    job.communicate(timeout=60)
    assert job.returncode != 0
    cut_short = draft.exists()
    pmfg(*arguments[:-2], ranks=2)
    return load(directory), cut_short


def _modified(path):
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return 0
