"""Compile the kernels that a problem needs, so that a job's ranks find them in the cache."""

import argparse

from pmfg.cli.arguments import add_problem, problem_from


def configure(parser: argparse.ArgumentParser) -> None:
    add_problem(parser)


def execute(options: argparse.Namespace) -> int:
    from pmfg.compiled.cache import directory
    from pmfg.parallel.communicator import Communicator
    from pmfg.runtime.compiling import announced, compile_for

    comm = Communicator()
    problem = problem_from(options, comm)
    with announced(problem, comm, lambda topic: print(f"Compiling {topic}", flush=True)):
        compile_for(problem, comm)
    if comm.is_root:
        print(f"The kernels are in {directory()}")
    return 0
