"""What the launcher says about this process. It can be asked before MPI is loaded.

A launcher speaks through the environment, which children and submitted jobs inherit. Such a process is no rank, and
MPI would abort or wait for ever if it believed those variables.
"""

import contextlib
import os
import re
import stat
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# The rank and the size. Launchers run inside one another, so the innermost comes first.
_EXACT = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
)
# Hydra's -pmi-port, PALS, aprun, jsrun and bare PMIx tell the rank, and at most how many share its node.
_RANKS = "PMI_ID", "PALS_RANKID", "ALPS_APP_PE", "JSM_NAMESPACE_RANK", "PMIX_RANK"
_LEAST_SIZES = "MPI_LOCALNRANKS", "PALS_LOCAL_SIZE", "JSM_NAMESPACE_SIZE"
THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
_OF_STEP = "SLURM_", "PMI_", "PMIX_", "MPI_LOCAL", "HYDI_"
_SIGNS = "PMI", "OMPI_COMM_", "MV2_COMM_", "MPI_LOCAL", "FLUX_TASK_", "PALS_", "ALPS_", "JSM_"


class Launch(NamedTuple):
    rank: int
    size: int  # the least that it can be
    is_exact: bool = True
    is_size_told: bool = True  # If there are several, rank 0 knows that too.


ALONE = Launch(0, 1)


def _number(name: str) -> int:
    return int(text) if (text := os.environ.get(name, "")).isdigit() else 0


def _has(*prefixes: str) -> bool:
    return any(name.startswith(prefixes) for name in os.environ)


def launch() -> Launch:
    """A batch script's shell, an interactive one and a rank's child are not launched, and are `ALONE`."""
    if not is_under_open_mpi():
        if _has_lost_its_socket():
            return ALONE
        if not _has("MPI_LOCAL", "MV2_COMM_", "FLUX_TASK_", "PALS_") and _is_in_shell_of_slurm():
            # A true step that was started from an interactive shell inherits its variables, but not its terminal.
            return Launch(0, 1, not (_has("SLURM_PTY_") and _has("PMI")) or _has_terminal())
    for rank, size in _EXACT:
        if _number(size):
            return Launch(_number(rank), _number(size))
    if _number("SLURM_STEP_NUM_TASKS") and not _has(*_RANKS[:-1]):
        return Launch(_number("SLURM_PROCID"), _number("SLURM_STEP_NUM_TASKS"))
    number = next((_number(name) for name in _RANKS if name in os.environ), 0)
    least = max(map(_number, _LEAST_SIZES))
    return Launch(number, max(number + 1, least), False, least > 1) if _has(*_SIGNS) else ALONE


def is_launched() -> bool:
    return launch() != ALONE or is_under_open_mpi()


def is_under_open_mpi() -> bool:
    return "OMPI_COMM_WORLD_SIZE" in os.environ


def speaks_only_pmix() -> bool:
    """The launcher is Open MPI's, or srun --mpi=pmix."""
    is_of_slurm = os.environ.get("PMIX_NAMESPACE", "").startswith("slurm.") and not _has("PMI_")
    return is_under_open_mpi() or is_of_slurm


def _has_lost_its_socket() -> bool:
    """A rank reaches its launcher through the descriptor PMI_FD, which is closed in the rank's children."""
    if not _number("PMI_FD"):
        return False
    with contextlib.suppress(OSError):
        return not (stat.S_ISSOCK(os.fstat(_number("PMI_FD")).st_mode) and os.get_inheritable(_number("PMI_FD")))
    return True


def _is_in_shell_of_slurm() -> bool:
    """That of srun --pty, or the script of a job that was submitted from inside a step."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ or _number("SLURM_PROCID"):
        return False
    if _has("SLURM_PTY_") and _number("SLURM_TASK_PID") != os.getpid():
        return True
    with contextlib.suppress(OSError, IndexError):
        parent = Path(f"/proc/{_number('SLURM_TASK_PID')}/stat").read_text().rpartition(")")[2].split()[1]
        if step := re.match(rb"slurmstepd: \[\d+\.(\w+)", Path(f"/proc/{parent}/cmdline").read_bytes()):
            return step[1] == b"batch"
    return _number("SLURM_NTASKS") not in (0, _number("SLURM_STEP_NUM_TASKS"))


def _has_terminal() -> bool:
    with contextlib.suppress(OSError), open("/dev/tty"):
        return True
    return False


def child(module: str) -> tuple[list[str], dict[str, str]]:
    """The command and the environment that run a module as no rank, on one thread, with this process's imports."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith((*_SIGNS, *_OF_STEP, "OMPI_"))}
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    return [sys.executable, "-P", "-m", module], kept | dict.fromkeys(THREADS, "1") | {"PYTHONPATH": paths}


@contextlib.contextmanager
def hidden_if_alone() -> Iterator[None]:
    """For starting MPI. A process by itself starts it as if no launcher were there."""
    is_hidden = not is_launched()
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if is_hidden and name.startswith(_OF_STEP)}
    try:
        yield
    finally:
        os.environ.update(hidden)


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
