"""A rank that a lone process has started. It does what `on_ranks.py` orders, and reports back."""

import dataclasses
import logging
import os
import pickle
import sys
import traceback
import warnings
from typing import TYPE_CHECKING, Any

from pmfg.errors import PmfgError, ProblemWarning, RunError
from pmfg.parallel import mpi
from pmfg.parallel.launcher import launch
from pmfg.parallel.spawn import Caller, Ranks
from pmfg.start_up import importing

if TYPE_CHECKING:
    from pmfg.runtime.on_ranks import SolveOrder, SweepOrder


def start_ranks(name: str, count: int) -> Ranks:
    """A context. They load pmfg while the caller goes on."""
    return Ranks(name, count, "pmfg.runtime.rank")


class _Forwarding(logging.Handler):
    def __init__(self, caller: Caller) -> None:
        super().__init__()
        self._caller = caller

    def emit(self, record: logging.LogRecord) -> None:
        self._caller.send(("log", vars(record) | {"msg": record.getMessage(), "args": None}))


def _solve(order: "SolveOrder", caller: Caller) -> Any:
    import numpy as np

    from pmfg.parallel.array import DistributedArray
    from pmfg.parallel.communicator import Communicator
    from pmfg.parallel.maps import share_problem
    from pmfg.runtime.refinement import new_run
    from pmfg.solution import Solution

    comm, files = Communicator(), order.files
    if order.start:
        header, paths = order.start
        fields = {name: path and np.load(path, mmap_mode="r") for name, path in paths.items()}
        files = dataclasses.replace(files, start_from=Solution(header, fields))
    problem = share_problem(comm, lambda: order.problem)  # type: ignore[arg-type, return-value]
    outcome, unwritten = new_run(comm, problem, files, order.limits).execute(order.wants_stopped_fields)
    for name, series in unwritten[1].series().items() if unwritten else ():
        array = DistributedArray(series)
        caller.send(("block", name, array.shape, array.local_index), array.local)
    return outcome, unwritten[0] if unwritten and comm.is_root else None


def _sweep(order: "SweepOrder") -> Any:
    from pmfg.runtime.solving import sweep_on

    group = mpi.world().Split(order.group)
    results = sweep_on(group, order.trials, order.limits, False, order.fields)
    return [] if group.rank else results


def _serve(caller: Caller) -> Any:
    with importing():
        from pmfg.runtime.on_ranks import SolveOrder
        from pmfg.runtime.supervisor import LOGGER

    LOGGER.setLevel(logging.DEBUG)
    LOGGER.addHandler(_Forwarding(caller))
    warnings.simplefilter("ignore")
    warnings.simplefilter("always", ProblemWarning)
    warnings.showwarning = lambda message, *_, **__: caller.send(("warning", str(message)))
    order = pickle.loads(caller.order())
    limits = dataclasses.replace(order.limits, stop=caller.wants_stop.is_set)
    if launch().rank == 0:
        progress, waiting = (lambda value, kind=kind: caller.send((kind, value)) for kind in ("progress", "waiting"))
        limits = dataclasses.replace(limits, progress=progress, waiting=waiting)
    order = order._replace(limits=limits)
    return _solve(order, caller) if isinstance(order, SolveOrder) else _sweep(order)


def _main(address: str) -> None:
    caller = Caller(address)
    try:
        result = _serve(caller)
    except PmfgError as error:
        caller.finish(("error", error))  # Every rank has raised it, so they end in order.
    except Exception as error:
        failure = RunError(f"rank {launch().rank} failed: {type(error).__name__}: {error}")
        failure.add_note(traceback.format_exc())
        caller.send(("error", failure))  # The others may be waiting for this one, and end when the caller hangs up.
        caller.order()
    else:
        caller.finish(("result", result))
        mpi.loaded().Finalize()
        os._exit(0)  # The caller is waiting, and Python's own exit is slow.


if __name__ == "__main__":
    _main(sys.argv[1])
