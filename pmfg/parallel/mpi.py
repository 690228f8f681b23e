"""Whether MPI is there. A process that no launcher started does without it, until something asks for it."""

import sys
from functools import cache
from importlib import import_module
from typing import Any

from pmfg.errors import InputError
from pmfg.parallel.launcher import launched_as, may_be_launched, without_inherited_step

_MODULE = "mpi4py.MPI"


@cache
def _attempt() -> Any:
    """The module, or else why it cannot be loaded."""
    try:
        with without_inherited_step():
            return import_module(_MODULE)
    except (ImportError, RuntimeError, OSError) as failure:
        return str(failure).splitlines()[0]


def load() -> Any:
    """mpi4py's module, or None."""
    return None if isinstance(found := _attempt(), str) else found


def loaded() -> Any:
    """Likewise, but only if it is loaded already."""
    return sys.modules.get(_MODULE)


def world() -> Any:
    """The communicator of all ranks, or None for a process by itself. Several copies must not each be rank 0."""
    mpi: Any = load() if loaded() or may_be_launched() else None
    size = launched_as()[1]
    if size > 1 and not mpi:
        raise InputError(
            f"the launcher started {size} processes, but MPI cannot be loaded ({_attempt()}). Load your cluster's MPI "
            "module, or set MPI4PY_LIBMPI to the launcher's libmpi. Or run pmfg without the launcher."
        )
    if size > 1 and mpi.COMM_WORLD.size == 1:
        raise InputError(
            f"the launcher started {size} processes, but they cannot see each other: it does not match mpi4py's MPI, "
            f"which is {library()}. Use that MPI's mpirun (or srun --mpi=pmix), or set MPI4PY_LIBMPI to the "
            "launcher's libmpi, or rebuild mpi4py for it."
        )
    return mpi.COMM_WORLD if mpi else None


def world_size() -> int:
    """As far as this process can reach the others."""
    return int(mpi.COMM_WORLD.size) if (mpi := loaded()) else 1


def library() -> str:
    """The name and version of the one that is loaded."""
    return " ".join(loaded().Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())
