"""Measure how a problem scales on 1, 2, 4, ... of the running ranks."""

import argparse
import json
from typing import Any

from pmfg.cli.arguments import add_problem, count, problem_from
from pmfg.errors import InputError

_HEADING = "ranks   layout  cells            phase          s/iteration  efficiency  messages   MiB sent  MiB state"


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    add = parser.add_argument
    add("--ranks", type=count, nargs="+", metavar="N", help="the counts to try (default: powers of 2, and all)")
    add("--iterations", type=count, default=20, metavar="N", help="the most for each count (default: %(default)s)")
    add("--weak", action="store_true", help="grow the cells along x in step with the ranks")
    add("--json", action="store_true", help="print one JSON object a line")


def execute(options: argparse.Namespace) -> int:
    from pmfg.parallel.communicator import Communicator
    from pmfg.runtime.scaling import measure

    comm = Communicator()
    problem = problem_from(options, comm)
    counts = sorted(set(options.ranks or [2**k for k in range(comm.size.bit_length())] + [comm.size]))
    if counts[-1] > comm.size:
        raise InputError(
            f"--ranks: {counts[-1]} is more than the {comm.size} running. Launch with mpirun -n {counts[-1]}."
        )
    if comm.is_root and not options.json:
        print(_HEADING, flush=True)
    first: dict[str, Any] = {}
    for ranks in counts:
        growth = ranks / counts[0] if options.weak else 1
        grid = problem.grid.model_copy(
            update={"cells": (round(problem.grid.cells[0] * growth), *problem.grid.cells[1:])}
        )
        for row in measure(problem.model_copy(update={"grid": grid}), comm, ranks, options.iterations):
            cost = row["seconds"] * ranks / grid.size
            row["efficiency"] = first.setdefault(row["phase"], cost) / cost
            if comm.is_root:
                print(json.dumps(row) if options.json else _line(row), flush=True)
    return 0


def _line(row: dict[str, Any]) -> str:
    layout, cells = ("x".join(map(str, row[key])) for key in ("layout", "cells"))
    messages, sent, held = row["messages"]["most"], row["bytes"]["most"] / 2**20, row["state_bytes"]["most"] / 2**20
    timing = f"{row['seconds']:11.4f} {row['efficiency']:11.2f}"
    case = f"{row['ranks']:5d} {layout:>8}  {cells:<16} {row['phase']:<14}"
    return f"{case} {timing} {messages:9.0f} {sent:10.2f} {held:10.1f}"
