"""Speed and memory. Each ratio is a median over rounds, and each round takes both of its sides back to back."""

import math
import tempfile
import time
from statistics import median

import numpy as np
from mpi4py_fft import fftw

from benchmarks.tools import table, timed_run

ROUNDS = 5
GRID = (256, 256), 64
GENERAL = {"hamiltonian.beta": 1.5, "hamiltonian.alpha": 0.5, "game.running_cost": "rho^2"}


def fft_pair():
    """Seconds for FFTW's forward and backward spatial real transforms of the whole array."""
    field = fftw.aligned((GRID[1], *GRID[0]), dtype=float)
    forward = fftw.rfftn(field, axes=(1, 2), flags=(fftw.FFTW_ESTIMATE,))
    backward = fftw.irfftn(
        forward.output_array, s=GRID[0], axes=(1, 2), flags=(fftw.FFTW_ESTIMATE,), output_array=field
    )
    times = []
    for _ in range(7):
        field[...] = np.random.default_rng(0).random(GRID[0])
        started = time.perf_counter()
        forward()
        backward()
        times.append(time.perf_counter() - started)
    return median(times)


def cells(grid):
    return math.prod(grid[0]) * grid[1]


def iteration(run):
    return sum(run.phases[name] for name in ("resolvent", "Gram inverse", "halos", "residual")) / run.iterations


def start_up(run):
    return run.phases["start-up"] + run.phases["compiling"]


def one_round():
    pair, one, two = fft_pair(), timed_run(*GRID), timed_run(*GRID, ranks=2)
    # Eight iterations keep this game within splitting; they are its dearest, with the coldest starts.
    general = timed_run(*GRID, GENERAL | {"solver.max_iterations": 8})
    small, large, tiny = ((256, 256), 64), ((640, 640), 104), ((8, 8), 4)
    big = timed_run(*large)
    return {
        "FFT pair, ns a cell": 1e9 * pair / cells(GRID),
        "One iteration at 256²x64, with its share of checks, FFT pairs": one.solve / one.iterations / pair,
        "The same for beta = 1.5, alpha = 0.5, f = rho², FFT pairs": iteration(general) / pair,
        "The whole solve at 256²x64, FFT pairs": one.solve / pair,
        "The whole solve at 256²x64, seconds": one.solve,
        "Two ranks against one": one.solve / two.solve,
        "Time per cell at 640²x104 against 256²x64": big.solve / cells(large) / (one.solve / cells(small)),
        "Peak bytes a cell at 640²x104, interpreter included": big.memory / cells(large),
        "Peak bytes a cell at 256²x64 on 2 ranks, above a tiny run's": (two.memory - timed_run(*tiny, ranks=2).memory)
        / cells(GRID),
        "Start-up, warm, seconds": start_up(one),
    }


def main():
    timed_run((30, 30), 8, GENERAL | {"solver.max_iterations": 8})
    timed_run((30, 30), 8)
    rounds = [one_round() for _ in range(ROUNDS)]
    rows = [
        [key, median(values := [r[key] for r in rounds]), f"{min(values):.3g} to {max(values):.3g}"]
        for key in rounds[0]
    ]
    with tempfile.TemporaryDirectory() as cache:
        rows.append(["Start-up, cold, seconds", start_up(timed_run(*GRID, env={"PMFG_CACHE_DIR": cache})), "once"])
    table(["Measure", "Median", "Range"], rows)
