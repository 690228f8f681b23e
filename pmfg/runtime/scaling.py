"""Timing a solve's iterations on a number of ranks, and counting what each rank sends and holds."""

import statistics
from collections import defaultdict
from collections.abc import Callable
from dataclasses import astuple
from typing import Any, TypeVar

import numpy as np

from pmfg.compiled.clock import Clock, working_time
from pmfg.errors import PmfgError
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.layout import Layout
from pmfg.parallel.slab import Slab
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem
from pmfg.solvers import memory
from pmfg.solvers.method import Method
from pmfg.solvers.methods import choose_method, layout_for, system_for

T = TypeVar("T")
_COUNTS = ("messages", "bytes", "reductions", "state_bytes")


def on_first(everyone: Communicator, ranks: int, action: Callable[[Communicator], T]) -> T:
    """Do something on the first ranks, while the others sleep. All get rank 0's result."""
    group, found = everyone.group(("first", ranks), 0 if everyone.rank < ranks else None), list[T]()
    failure = None
    if everyone.rank < ranks:
        try:
            with Communicator(group) as comm:
                found.append(action(comm))
        except PmfgError as error:
            failure = error
    everyone.sleep_until_all_come()
    with everyone.agree():
        if failure:
            raise failure
    return everyone.from_root(lambda: found[0])


def _state_of(method: Method) -> tuple[tuple[Grid, Layout], int]:
    """Where it is at work, and the bytes that this rank holds of it."""
    (slab, _), *_ = fields = method.state().fields.values()
    return (slab.grid, slab.layout), sum(each.own(field).nbytes for each, field in fields)


def measure(problem: Problem, iterations: int, comm: Communicator) -> list[dict[str, Any]]:
    """One row for each phase of a solve. That of continuation is of the last grid that it reached."""
    layout = layout_for(problem, comm.size)
    room = memory.check(problem, layout, comm)
    system = system_for(problem, Slab(comm, problem.grid, layout), room)
    method = choose_method(system, Clock(), lambda _: None, room)()
    method.start(None)
    samples, last = defaultdict[str, list[Any]](list), dict[str, tuple[Grid, Layout]]()
    for _ in range(iterations):
        where, held = _state_of(method)
        before = np.array([working_time(), *astuple(comm.traffic)])
        report = method.step(lambda: None)
        if last.get(report.phase) != where:
            samples[report.phase], last[report.phase] = [], where
        samples[report.phase].append([*(np.array([working_time(), *astuple(comm.traffic)]) - before), held])
        if report.outcome:
            break
    rows = []
    for phase, values in samples.items():
        by_rank = np.array(comm.collect([statistics.median(column) for column in zip(*values, strict=True)]))
        most, mean = by_rank.max(axis=0).tolist(), by_rank.mean(axis=0).tolist()
        grid, used = last[phase]
        row = {"ranks": comm.size, "layout": list(used.listed), "cells": list(grid.cells), "phase": phase}
        row["steps"] = grid.steps
        counts = {name: {"most": most[i], "mean": mean[i]} for i, name in enumerate(_COUNTS, 1)}
        rows.append(row | {"iterations": len(values), "seconds": most[0]} | counts)
    return rows
