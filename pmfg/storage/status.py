"""Whether a run is alive in a directory, and how it is doing. All of it is safe beside a running job."""

import contextlib
import errno
import fcntl
import json
import os
import time
from pathlib import Path
from typing import IO, Any

from pmfg.errors import InputError

SOLUTION = "solution.h5"
CHECKPOINTS = ("checkpoint.h5", "checkpoint-previous.h5")
STOP = "stop"
_STATUS = "status.json"
_LOCK = ".lock"
# On a file system without locks, a run is taken for dead after this much silence.
_SILENCE = 300.0


def take_lock(directory: Path) -> IO[str]:
    """The kernel drops the lock when its process dies, however it dies. A reader holds it for an instant only."""
    lock = open(directory / _LOCK, "a")  # noqa: SIM115
    deadline = time.monotonic() + 3
    while _is_held(lock, fcntl.LOCK_EX, directory):
        if time.monotonic() > deadline:
            lock.close()
            status = _read(directory)
            raise InputError(
                f"{directory}: another run is using it (process {status.get('pid')} on {status.get('host')}). "
                "Wait, stop it with pmfg stop, or choose another directory with -o."
            )
        time.sleep(0.05)
    return lock


def _is_held(lock: IO[str], kind: int, directory: Path) -> bool:
    try:
        fcntl.flock(lock, kind | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return True
        status = _read(directory)
        return status.get("state") == "running" and time.time() - status["updated"] < _SILENCE and not _is_gone(status)
    return False


def _is_gone(status: dict[str, Any]) -> bool:
    return status["host"] == os.uname().nodename and not os.path.exists(f"/proc/{status['pid']}")


def _read(directory: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        if isinstance(status := json.loads((directory / _STATUS).read_text()), dict):
            return status
    return {}


def write_status(directory: Path, status: dict[str, Any]) -> None:
    """A status that cannot be written, on a full disk for one, is no reason to lose a run."""
    status = status | {"host": os.uname().nodename, "pid": os.getpid(), "updated": time.time()}
    with contextlib.suppress(OSError):
        draft = directory / ".status"
        draft.write_text(json.dumps(status, indent=2) + "\n")
        draft.replace(directory / _STATUS)


def read_status(directory: Path) -> dict[str, Any]:
    """`state` is running, stopped, failed or converged."""
    alive = False
    with contextlib.suppress(OSError), open(directory / _LOCK) as lock:
        alive = _is_held(lock, fcntl.LOCK_SH, directory)
    status = _read(directory)
    if not alive and "state" not in status:
        status = _status_from_files(directory)
    if alive:
        status["state"] = "running"
    elif status["state"] == "running":
        status |= {"state": "failed", "message": "the run was killed; the same command resumes it"}
    defaults = dict.fromkeys(("outcome", "message", "phase", "iteration", "residual", "tolerance", "seconds"))
    return (
        {"state": None} | defaults | status | {"checkpoint": any((directory / name).exists() for name in CHECKPOINTS)}
    )


def _status_from_files(directory: Path) -> dict[str, Any]:
    from pmfg.storage.header import read_header

    for name in (CHECKPOINTS[0], SOLUTION, CHECKPOINTS[1]):
        if os.path.isfile(directory / name):
            attributes = read_header(directory / name).attributes
            state = {None: "stopped", True: "converged", False: "failed"}[attributes.get("converged")]
            return {"state": state, "iteration": attributes["iterations"], "residual": attributes.get("residual")}
    raise InputError(f"{directory}: no pmfg run has used this directory. Give the one that was passed to -o.")
