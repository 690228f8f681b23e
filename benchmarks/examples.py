"""Every built-in example as it ships, on two ranks."""

from benchmarks.tools import RESULTS, table, timed_run
from pmfg.problem.file import examples


def main():
    runs = ((name, timed_run(None, None, ranks=2, problem=name, keep=RESULTS / name)) for name in examples())
    table(
        ["Example", "Converged", "Iterations", "Process, s"],
        ([n, r.converged, r.iterations, r.process] for n, r in runs),
    )
