"""Whether MPI is there. A process by itself does without it, until something asks for it."""

import contextlib
import sys
from functools import cache
from importlib import import_module
from typing import Any

from pmfg.errors import InputError
from pmfg.parallel.launcher import ALONE, hidden_if_alone, launch, speaks_only_pmix

_MODULE = "mpi4py.MPI"
_is_deferred = False


def defer_start() -> None:
    """From now on only `load` starts MPI, and importing mpi4py-fft does not. Open MPI takes 0.3 s to start.

    This is for a lone process that is pmfg's own: a user's code would expect an import of mpi4py to start MPI.
    """
    global _is_deferred
    with contextlib.suppress(ImportError):
        import_module("mpi4py").rc(initialize=False, finalize=True)
        _is_deferred = True


@cache
def _attempt() -> Any:
    """The module, or else why it cannot be loaded."""
    try:
        with hidden_if_alone():
            return _start_under_pmix() if speaks_only_pmix() and _MODULE not in sys.modules else import_module(_MODULE)
    except (ImportError, RuntimeError, OSError) as failure:
        return str(failure).splitlines()[0]


def _start_under_pmix() -> Any:
    """An MPICH without PMIx would abort as it starts, so the library is asked what it is before that."""
    settings = import_module("mpi4py").rc
    starts, ends = settings.initialize, settings.finalize
    settings.initialize, settings.finalize = False, starts if ends is None else ends
    try:
        mpi = import_module(_MODULE)
    finally:
        settings.initialize, settings.finalize = starts, ends
    can_start = mpi.get_vendor()[0] != "MPICH" or "pmix" in mpi.Get_library_version().lower()
    if can_start and not mpi.Is_initialized():
        mpi.Init_thread()
    return mpi


def is_installed() -> bool:
    return not isinstance(_attempt(), str)


def load() -> Any:
    """mpi4py's module, or None."""
    if _is_deferred and is_installed() and not loaded():
        with hidden_if_alone():
            _attempt().Init_thread()
    return loaded() if is_installed() else None


def loaded() -> Any:
    """Likewise, but only if MPI has started already."""
    mpi = sys.modules.get(_MODULE)
    return mpi if mpi and mpi.Is_initialized() else None


def world() -> Any:
    """The communicator of all ranks, or None for a process by itself. Several copies must not each be rank 0."""
    _, size, is_exact, _ = launched = launch()
    mpi: Any = load() if loaded() or launched != ALONE else None
    started = f"the launcher started {size}{'' if is_exact else ' or more'} processes"
    if size > 1 and not is_installed():
        raise InputError(
            f"{started}, but MPI cannot be loaded ({_attempt()}). Load your cluster's MPI module, or set "
            "MPI4PY_LIBMPI to the launcher's libmpi. Or run pmfg without the launcher."
        )
    if size > 1 and world_size() == 1:
        raise InputError(
            f"{started}, but they cannot see each other: it does not match mpi4py's MPI, which is {library()}. Use "
            "that MPI's mpirun (or srun with its --mpi), or set MPI4PY_LIBMPI to the launcher's libmpi, or rebuild "
            "mpi4py for it."
        )
    return mpi.COMM_WORLD if mpi else None


def world_size() -> int:
    """As far as this process can reach the others."""
    return int(mpi.COMM_WORLD.size) if (mpi := loaded()) else 1


def library() -> str:
    """The name and version of the one that is loaded."""
    return " ".join(sys.modules[_MODULE].Get_library_version().strip("\0").splitlines()[0].split(",")[0].split())
