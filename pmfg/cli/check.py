"""Try the installation, validate a problem and size its job, without solving."""

import argparse
import tempfile
from pathlib import Path

from pmfg.cli.arguments import add_problem, count, problem_from


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument("-n", "--ranks", type=count, metavar="N", help="the ranks to plan for (default: those running)")


def execute(options: argparse.Namespace) -> int:
    from pmfg.parallel import mpi
    from pmfg.parallel.communicator import Communicator
    from pmfg.problem.model import describe_maps
    from pmfg.runtime.diagnosis import examine, try_fft, try_hdf5
    from pmfg.solvers import memory
    from pmfg.solvers.methods import describe_layouts, layout_for

    comm = Communicator()

    def show(name: str, text: str) -> None:
        if comm.is_root:
            print(f"{name:<9}{text}", flush=True)

    problem = problem_from(options, comm)
    ranks = options.ranks or comm.size
    layout = layout_for(problem, ranks, problem.solver.layout)
    if options.ranks is None:
        memory.check(problem, layout, comm)
    show("MPI", f"ok: {mpi.library()}, {comm.size} rank(s)" if mpi.load() else "none, so pmfg runs in one process")
    show("FFT", f"ok: {try_fft(comm)}")
    show("HDF5", f"ok: {try_hdf5(comm, [Path.cwd(), Path(tempfile.gettempdir())])}")
    grid, widths, warnings = examine(problem, comm)
    show("Problem", f"ok: {problem.grid}" + ("" if grid == problem.grid else f"; formulas tried on {grid}"))
    for text in describe_maps(problem) if comm.is_root else ():
        show("Map", text)
    for text in widths:
        show("Width", text)
    for text in warnings:
        show("Warning", text)
    idle = f"; {ranks - layout.ranks} would stay idle" if layout.ranks < ranks else ""
    show("Layout", f"{ranks} rank(s) as {describe_layouts(problem, ranks)}{idle}")
    need = memory.needed(problem, layout, ranks)
    may_grow = problem.solver.method == "auto" and need.newton != need.splitting
    newton = f", {memory.describe(need.newton)} if Newton's method is needed" if may_grow else ""
    maps = f"; {memory.describe(need.maps)} more on rank 0 for the maps" if need.maps >= 2**20 else ""
    room = memory.describe(memory.available())
    show("Memory", f"{memory.describe(need.splitting)} per rank{newton}{maps}; this node has {room}")
    return 0
