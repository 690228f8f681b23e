"""What the launcher says about this process. It can be asked before MPI is loaded."""

import contextlib
import os
from collections.abc import Iterator

_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANKS_ALONE = "PMIX_RANK", "PALS_RANKID", "ALPS_APP_PE"  # These launchers do not tell the size.
_SIGNS = "PMI", "OMPI_COMM_", "MV2_COMM_", "MPI_LOCAL", "FLUX_TASK_", "SLURM_PROCID", "PALS_", "ALPS_"


def may_be_launched() -> bool:
    return any(name.startswith(_SIGNS) for name in os.environ)


def without_launcher() -> dict[str, str]:
    """The environment for a child that is no rank."""
    return {name: value for name, value in os.environ.items() if not name.startswith((*_SIGNS, "OMPI_", "SLURM_"))}


def _is_in_interactive_shell() -> bool:
    """Whether this was typed into a shell from srun --pty, and so has only inherited that step's variables."""
    variables = os.environ
    is_task = variables.get("SLURM_TASK_PID") == str(os.getpid())
    is_pty = any(name.startswith("SLURM_PTY_") for name in variables)
    return is_pty and variables.get("SLURM_PROCID", "0") == "0" and not is_task


def launched_as() -> tuple[int, int]:
    """This process's (rank, size). A batch script's shell, or an interactive one, is no launch and counts as (0, 1)."""
    for rank, size in _VARIABLES:
        if os.environ.get(size, "").isdigit():
            number = int(os.environ[rank]) if os.environ.get(rank, "").isdigit() else 0
            is_inherited = number == 0 and rank in ("PMI_RANK", "SLURM_PROCID") and _is_in_interactive_shell()
            return (0, 1) if is_inherited else (number, int(os.environ[size]))
    number = max(int(text) if (text := os.environ.get(name, "")).isdigit() else 0 for name in _RANKS_ALONE)
    return number, number + 1


def _has_terminal() -> bool:
    with contextlib.suppress(OSError), open("/dev/tty"):
        return True
    return False


@contextlib.contextmanager
def without_inherited_step() -> Iterator[None]:
    """For starting MPI, which in an interactive shell would wait for the step's other tasks, or abort."""
    names = [name for name in os.environ if name.startswith(("SLURM_", "PMI_", "PMIX_"))]
    is_under_mpirun = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALRANKID"))
    # A true step that was started from such a shell inherits its variables, but not its terminal.
    could_be_step = any(name.startswith("PMI") for name in names) and not _has_terminal()
    hides = _is_in_interactive_shell() and not is_under_mpirun and not could_be_step
    hidden = {name: os.environ.pop(name) for name in names if hides}
    try:
        yield
    finally:
        os.environ.update(hidden)
