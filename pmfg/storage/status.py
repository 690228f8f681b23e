"""Whether a run is alive in a directory, and how it is doing. All of it is safe beside a running job."""

import contextlib
import errno
import fcntl
import json
import os
import threading
import time
from pathlib import Path
from typing import IO, Any

from pmfg.errors import InputError

SOLUTION = "solution.h5"
CHECKPOINTS = ("checkpoint.h5", "checkpoint-previous.h5")
STOP = "stop"
_STATUS = "status.json"
_LOCK = ".lock"
_KILLED = "the run was killed; the same command resumes it"
_HEARTBEAT = 10.0  # seconds between the writings of a live run's status, whatever the run is doing
_SILENCE = 120.0  # after which a run that the lock cannot vouch for is taken for dead


class Claim:
    """A run's hold on its directory: a lock, and a heartbeat in its status.

    The kernel drops the lock when its process dies, however it dies. But some file systems have no locks, and on
    others (GPFS, Lustre with localflock) a lock is seen only on its own node. There the heartbeat counts.
    The lock's file lists the hosts that have seen the lock, and so need not wait for the heartbeat to fall silent.
    """

    def __init__(self, directory: Path) -> None:
        self._directory, self._lock = directory, open(directory / _LOCK, "a")  # noqa: SIM115
        deadline = time.monotonic() + 3  # A reader holds the lock for an instant only.
        while _is_alive(self._lock, fcntl.LOCK_EX, directory):
            if time.monotonic() > deadline:
                self._lock.close()
                status = _read(directory)
                elsewhere = status.get("host") not in (None, _host())
                raise InputError(
                    f"{directory}: another run is using it (process {status.get('pid')} on {status.get('host')}). "
                    "Wait, stop it with pmfg stop, or choose another directory with -o."
                    + (f" If it was killed, the directory is free {_SILENCE:.0f} s afterwards." if elsewhere else "")
                )
            time.sleep(0.05)
        self.seen_by([])
        self._earlier: bytes | None = None
        with contextlib.suppress(OSError):
            self._earlier = (directory / _STATUS).read_bytes()
        self._status: dict[str, Any] | None = None
        self._writing, self._released = threading.Lock(), threading.Event()
        self._write()
        self._heart = threading.Thread(target=self._beat, daemon=True)
        self._heart.start()

    def seen_by(self, hosts: list[str]) -> None:
        with contextlib.suppress(OSError):
            self._lock.truncate(0)
            os.write(self._lock.fileno(), "\n".join(hosts).encode())

    def report(self, status: dict[str, Any]) -> None:
        self._status = dict(status)
        self._write()

    def release(self) -> None:
        """A run that was refused before it reported anything leaves the status as it found it."""
        self._released.set()
        self._heart.join()
        with contextlib.suppress(OSError):
            if self._status is None and self._earlier is None:
                (self._directory / _STATUS).unlink()
            elif self._status is None and self._earlier is not None:
                self._replace(self._earlier)
        if self._status and self._status["state"] == "running":
            self.report(self._status | {"state": "failed", "message": _KILLED})
        self._lock.close()

    def _beat(self) -> None:
        while not self._released.wait(_HEARTBEAT):
            self._write()

    def _write(self) -> None:
        """A status that cannot be written, on a full disk for one, is no reason to lose a run."""
        with self._writing, contextlib.suppress(OSError):
            owner = {"host": _host(), "pid": os.getpid(), "job": _job(), "updated": time.time()}
            self._replace(json.dumps((self._status or {"state": "running"}) | owner, indent=2).encode() + b"\n")

    def _replace(self, text: bytes) -> None:
        draft = self._directory / ".status"
        draft.write_bytes(text)
        draft.replace(self._directory / _STATUS)


def _host() -> str:
    return os.uname().nodename


def _job() -> list[str] | None:
    """Slurm's job, and how often it has been requeued."""
    job = os.environ.get("SLURM_JOB_ID")
    return [job, os.environ.get("SLURM_RESTART_COUNT", "0")] if job else None


def host_if_locked(directory: Path) -> str | None:
    """This host's name, if it can see that the directory's lock is held."""
    try:
        with open(directory / _LOCK) as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return _host() if error.errno == errno.EAGAIN else None
    return None


def _is_alive(lock: IO[str] | None, kind: int, directory: Path) -> bool:
    has_locks = lock is not None
    try:
        if lock:
            fcntl.flock(lock, kind | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return True
        has_locks = False
    with contextlib.suppress(OSError, ValueError):
        if has_locks and _host() in (directory / _LOCK).read_text().split():
            return False
    status = _read(directory)
    updated, theirs, ours = status.get("updated"), status.get("job"), _job()
    if status.get("state") != "running" or not isinstance(updated, int | float) or time.time() - updated > _SILENCE:
        return False
    if ours and isinstance(theirs, list) and theirs[:1] == ours[:1] and theirs != ours:
        return False  # Slurm ends a job before it starts it again.
    return status.get("host") != _host() or (not has_locks and os.path.exists(f"/proc/{status.get('pid')}"))


def _read(directory: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, ValueError):
        if isinstance(status := json.loads((directory / _STATUS).read_text()), dict):
            return status
    return {}


def read_status(directory: Path) -> dict[str, Any]:
    """`state` is running, stopped, failed or converged."""
    try:
        with open(directory / _LOCK) as lock:
            alive = _is_alive(lock, fcntl.LOCK_SH, directory)
    except OSError:
        alive = _is_alive(None, fcntl.LOCK_SH, directory)
    status = _read(directory)
    if not alive and "state" not in status:
        status = _status_from_files(directory)
    if alive:
        status["state"] = "running"
    elif status["state"] == "running":
        status |= {"state": "failed", "message": _KILLED}
    defaults = dict.fromkeys(("outcome", "message", "phase", "iteration", "residual", "tolerance", "seconds"))
    return (
        {"state": None} | defaults | status | {"checkpoint": any((directory / name).exists() for name in CHECKPOINTS)}
    )


def _status_from_files(directory: Path) -> dict[str, Any]:
    from pmfg.storage.header import read_header

    for name in (CHECKPOINTS[0], SOLUTION, CHECKPOINTS[1]):
        if os.path.isfile(directory / name):
            attributes = read_header(directory / name).attributes
            state = {None: "stopped", 1: "converged", 0: "failed"}[attributes.get("converged")]
            return {"state": state, "iteration": attributes["iterations"], "residual": attributes.get("residual")}
    raise InputError(f"{directory}: no pmfg run has used this directory. Give the one that was passed to -o.")
