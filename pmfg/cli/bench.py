"""Measure how a problem scales on 1, 2, 4, ... of the running ranks."""

import argparse
import json
import math
from functools import partial
from typing import TYPE_CHECKING, Any

from pmfg.cli.arguments import add_problem, count, problem_from
from pmfg.errors import InputError

if TYPE_CHECKING:
    from pmfg.parallel.communicator import Communicator
    from pmfg.parallel.network import Network
    from pmfg.problem.model import Problem

_MODEL_HEADING = """
A model of Newton's linear solver, with the busiest rank's traffic in a multigrid cycle:
ranks     layout  efficiency  messages   MiB sent   counted  MiB, counted"""
_HEADING = "ranks   layout  cells            phase          s/iteration  efficiency  messages   MiB sent  MiB state"


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add = parser.add_argument
    add("--ranks", type=count, nargs="+", metavar="N", help="the counts to try (default: powers of 2, and all)")
    add("--iterations", type=count, default=20, metavar="N", help="the most for each count (default: %(default)s)")
    add("--weak", action="store_true", help="grow the cells along x in step with the ranks")
    add("--model", type=count, nargs="+", metavar="N", help="also model Newton's efficiency on these many ranks")
    add("--json", action="store_true", help="print one JSON object a line")


def execute(options: argparse.Namespace) -> int:
    from pmfg.parallel.communicator import Communicator
    from pmfg.parallel.network import fit_network
    from pmfg.runtime.scaling import measure, on_first

    comm = Communicator()
    problem = problem_from(options, comm)
    counts = sorted(set(options.ranks or [2**k for k in range(comm.size.bit_length())] + [comm.size]))
    if counts[-1] > comm.size:
        raise InputError(
            f"--ranks: {counts[-1]} is more than the {comm.size} running. Launch with mpirun -n {counts[-1]}."
        )
    if options.model and comm.size == 1:
        raise InputError("--model: it needs two ranks or more, to measure the network. Launch with mpirun -n 2.")
    network = fit_network(comm) if comm.size > 1 else None
    if comm.is_root and not options.json:
        print(_HEADING, flush=True)
    first: dict[str, Any] = {}
    for ranks in counts:
        growth = ranks / counts[0] if options.weak else 1
        grid = problem.grid.model_copy(
            update={"cells": (round(problem.grid.cells[0] * growth), *problem.grid.cells[1:])}
        )
        sized = problem.model_copy(update={"grid": grid})
        for row in on_first(comm, ranks, partial(measure, sized, options.iterations)):
            cost = row["seconds"] * ranks / (math.prod(row["cells"]) * row["steps"])
            row |= network._asdict() if network else {}
            row["efficiency"] = first.setdefault(row["phase"], cost) / cost
            if comm.is_root:
                print(json.dumps(row) if options.json else _line(row), flush=True)
    if network and comm.is_root and not options.json:
        print(f"\nThe network takes {network}.", flush=True)
    if network and options.model:
        _model(problem, comm, counts, network, options)
    return 0


def _model(
    problem: "Problem", comm: "Communicator", counts: list[int], network: "Network", options: argparse.Namespace
) -> None:
    from pmfg.parallel.layout import block_layout
    from pmfg.runtime.forecast import Forecast, count_cycle
    from pmfg.runtime.scaling import on_first

    counted = {ranks: on_first(comm, ranks, partial(count_cycle, problem)) for ranks in counts if ranks > 1}

    def rows(_: "Communicator") -> list[dict[str, Any]]:
        forecast = Forecast(problem)
        return [
            {
                "phase": "modelled cycle",
                "ranks": ranks,
                "layout": list(block_layout(problem.grid, ranks).listed),
                "efficiency": forecast.efficiency(ranks, network),
                "modelled": forecast.counts(ranks),
                "counted": counted.get(ranks),
            }
            for ranks in sorted({*counted, *options.model})
        ]

    found = on_first(comm, 1, rows)
    if comm.is_root:
        print(*(map(json.dumps, found) if options.json else [_MODEL_HEADING, *map(_modelled_line, found)]), sep="\n")


def _modelled_line(row: dict[str, Any]) -> str:
    counts = "".join(f"{each[0]:10.0f} {each[1] / 2**20:10.2f}" for each in (row["modelled"], row["counted"]) if each)
    return f"{row['ranks']:5d} {'x'.join(map(str, row['layout'])):>10} {row['efficiency']:11.2f}{counts}"


def _line(row: dict[str, Any]) -> str:
    layout, cells = ("x".join(map(str, row[key])) for key in ("layout", "cells"))
    messages, sent, held = row["messages"]["most"], row["bytes"]["most"] / 2**20, row["state_bytes"]["most"] / 2**20
    timing = f"{row['seconds']:11.4f} {row['efficiency']:11.2f}"
    case = f"{row['ranks']:5d} {layout:>8}  {cells:<16} {row['phase']:<14}"
    return f"{case} {timing} {messages:9.0f} {sent:10.2f} {held:10.1f}"
