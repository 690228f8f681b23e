"""A solution's scalar results, extrapolated from several grids."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pmfg.analysis.accuracy import Estimate, Ladder
from pmfg.postprocessing.tallies import MILESTONES, Tallies
from pmfg.problem.datasets import aggregate_datasets
from pmfg.problem.grid import Grid
from pmfg.problem.model import Problem


class Numbers(NamedTuple):
    """Those of one grid."""

    grid: Grid
    kinetic_cost: float
    tallies: Tallies | None
    results: Mapping[str, np.ndarray]


def extrapolated(problem: Problem, rungs: list[Numbers], ladder: Ladder, order: float) -> dict[str, Any]:
    """As the fields of an `Accuracy`. The solution's own numbers come first."""

    def steady(dataset: str, index: Any = ()) -> Estimate:
        return ladder.extrapolate([float(np.asarray(each.results[dataset])[index]) for each in rungs], order)

    found: dict[str, Any] = {"kinetic_cost": ladder.extrapolate([each.kinetic_cost for each in rungs], order)}
    if problem.grid.is_stationary:
        if "ergodic_constant" in rungs[0].results:
            constants = {name: steady("ergodic_constant", p) for p, name in enumerate(problem.populations)}
            found["ergodic_constant"] = constants or steady("ergodic_constant")
        return found | {
            "outflow": {name: steady("outflow", index) for index, name in enumerate(problem.exits)},
            "aggregates": {name: steady(dataset) for name, dataset in aggregate_datasets(problem).items()},
        }
    tallies = [(each.tallies, each.grid.times) for each in rungs if each.tallies and problem.exits]
    times = {
        name: [each.time_to_leave(moments, share) for each, moments in tallies]
        for name, share in (MILESTONES.items() if tallies else ())
    }
    return found | {
        "aggregates": {
            name: ladder.extrapolate_path([each.results[dataset] for each in rungs], order)
            for name, dataset in aggregate_datasets(problem).items()
        },
        "outflow": {
            name: ladder.extrapolate([float(each.outflow[index, -1]) for each, _ in tallies], order)
            for index, name in enumerate(problem.exits)
        },
        "time_to_leave": {
            name: ladder.extrapolate(each, order) for name, each in times.items() if math.isfinite(sum(each))
        },
    }
