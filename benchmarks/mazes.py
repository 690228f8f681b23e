"""Transport through seeded random mazes, in steps that cross one to eight cells of the shortest way."""

import warnings

import numpy as np
from scipy import ndimage

import pmfg
from benchmarks.dynamics import report, verdict_on
from benchmarks.rooms import maze

FRESH = range(4000, 4030)  # No setting was chosen with these in view.
MOST_SECONDS = 90


def random_maze(seed, pace=None):
    """From corner to corner: a block for an even seed, and a Gaussian for an odd one. `pace` is in cells a step."""
    rng = np.random.default_rng(seed)
    pitch, corridors = int(rng.integers(4, 9)), int(rng.integers(4, 8))
    cells = (corridors * pitch - 1,) * 2
    solid, w = maze(rng, cells, pitch), (pitch - 1) / cells[0]
    reached, way = np.zeros(cells, bool), 0
    reached[0, 0] = True
    while not reached[-1, -1]:
        reached, way = ndimage.binary_dilation(reached, mask=solid == 0), way + 1
    crowd = "exp(-((x - {0})^2 + (y - {0})^2)/{1}^2)" if seed % 2 else "abs(x - {0}) < {1} and abs(y - {0}) < {1}"
    return pmfg.Problem(
        grid={
            "cells": cells,
            "steps": max(4, int(way / (pace or rng.uniform(1, 8)))),
            "boundary": "wall",
            "solid": "plan",
        },
        data={"plan": solid},
        game={"initial_density": crowd.format(w / 2, w / 2), "final_density": crowd.format(1 - w / 2, w / 2)},
    )


def play(seed):
    with warnings.catch_warnings(action="ignore"):
        solution = pmfg.solve(random_maze(seed), wall_time=MOST_SECONDS)
    return [seed, "Gaussians" if seed % 2 else "blocks", 2, verdict_on(solution), solution.solve_seconds]


def main():
    report(FRESH, play)
