"""A cold cache, with and without a second core; and SciPy's transforms against mpi4py-fft's."""

import tempfile
from statistics import median

from benchmarks.tools import RESULTS, table, timed_run

ONE_CORE = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
PLAIN = "import sys; sys.modules['mpi4py_fft'] = None"


def cold(name, prelude):
    with tempfile.TemporaryDirectory(dir=RESULTS) as cache:
        return timed_run(None, None, problem=name, env={"PMFG_CACHE_DIR": cache}, prelude=prelude).process


def by_scipy(ranks):
    rounds = [[timed_run([256, 256], 64, ranks=ranks, prelude=each).solve for each in (None, PLAIN)] for _ in range(3)]
    return [ranks, median(plain / extra for extra, plain in rounds)]


def main():
    rows = ([name, cold(name, ONE_CORE), cold(name, None)] for name in ("paper", "hall"))
    table(["Cold start", "One core, s", "Two cores, s"], rows)
    table(["Ranks", "The easy game by SciPy, against mpi4py-fft"], map(by_scipy, (1, 2)))
