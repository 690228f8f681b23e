"""Compile the kernels that a problem needs, if they were not built with pmfg, so that a job finds them in the cache."""

import argparse

from pmfg.cli.arguments import add_problem, problem_from


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)
    parser.add_argument("--all", action="store_true", help="compile those of every problem, on all cores")


def execute(options: argparse.Namespace) -> int:
    from pmfg.compiled.cache import SUFFIX, readable
    from pmfg.parallel.communicator import Communicator
    from pmfg.runtime.building import fill_cache
    from pmfg.runtime.compiling import announced, compile_for

    comm = Communicator()
    problem = problem_from(options, comm)
    if options.all:
        comm.from_root(fill_cache)
    else:
        with announced(problem, comm, lambda topic: print(f"Compiling {topic}", flush=True)):
            compile_for(problem, comm)
    if comm.is_root:
        places = [str(folder) for folder in readable() if any(folder.glob(f"*{SUFFIX}"))]
        print(f"The kernels are in {' and '.join(places)}" if places else "No cache can be written: set PMFG_CACHE_DIR")
    return 0
