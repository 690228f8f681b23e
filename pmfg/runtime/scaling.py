"""Timing a solve's iterations on a number of ranks, and counting what each rank sends and holds."""

import statistics
from collections import defaultdict
from dataclasses import astuple
from typing import Any

import numpy as np

from pmfg.compiled.clock import Clock, working_time
from pmfg.errors import PmfgError
from pmfg.parallel.communicator import Communicator
from pmfg.parallel.slab import Slab
from pmfg.problem.model import Problem
from pmfg.solvers import memory
from pmfg.solvers.methods import choose_method, layout_for, system_for

_COUNTS = ("messages", "bytes", "reductions", "state_bytes")


def measure(problem: Problem, everyone: Communicator, ranks: int, iterations: int) -> list[dict[str, Any]]:
    """One row for each phase of a solve on the first `ranks` ranks. The others sleep meanwhile."""
    group, rows = everyone.group(("first", ranks), 0 if everyone.rank < ranks else None), []
    failure = None
    if everyone.rank < ranks:
        try:
            with Communicator(group) as comm:
                rows = _solve(problem, comm, iterations)
        except PmfgError as error:
            failure = error
    everyone.sleep_until_all_come()
    with everyone.agree():
        if failure:
            raise failure
    return everyone.from_root(lambda: rows)


def _solve(problem: Problem, comm: Communicator, iterations: int) -> list[dict[str, Any]]:
    layout = layout_for(problem, comm.size)
    room = memory.check(problem, layout, comm)
    system = system_for(problem, Slab(comm, problem.grid, layout), room)
    method = choose_method(system, Clock(), lambda _: None, room)()
    method.start(None)
    samples = defaultdict(list)
    for _ in range(iterations):
        before = np.array([working_time(), *astuple(comm.traffic)])
        report = method.step(lambda: None)
        held = sum(slab.own(field).nbytes for slab, field in method.state().fields.values())
        samples[report.phase].append([*(np.array([working_time(), *astuple(comm.traffic)]) - before), held])
        if report.outcome:
            break
    rows = []
    for phase, values in samples.items():
        by_rank = np.array(comm.collect([statistics.median(column) for column in zip(*values, strict=True)]))
        most, mean = by_rank.max(axis=0).tolist(), by_rank.mean(axis=0).tolist()
        row = {"ranks": comm.size, "layout": list(layout.listed), "cells": list(problem.grid.cells), "phase": phase}
        counts = {name: {"most": most[i], "mean": mean[i]} for i, name in enumerate(_COUNTS, 1)}
        rows.append(row | {"iterations": len(values), "seconds": most[0]} | counts)
    return rows
