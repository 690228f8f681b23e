"""How far a solution is from the same game's on a coarser grid."""

import math
from typing import NamedTuple

import numpy as np

from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import Window, positions_in, resample
from pmfg.scheme.bounds import EXACT
from pmfg.solvers.answer import Part

_POINTS = 4  # Linear interpolation would add an error as large as the second order's own.


class Distance(NamedTuple):
    """Mean differences: of rho over its mean, and of phi where the crowd is, over phi's own mean deviation there."""

    rho: float
    phi: float


def distance(fine: Part, coarse: Part) -> Distance:
    """It is collective."""
    game, slab = coarse.game, coarse.game.slab
    source, crowd = fine.game.slab, slab.weighed(slab.own(coarse.rho))
    masses = source.weighed(fine.rho)  # They are smooth in the cells' numbers, however those are graded.
    if fine.game.floor:  # A wider rule would reach across walls.
        rho = slab.own(resample(source, masses, slab, 1, fine.game.floor.free)) * slab.inner(game.formulas.free)
        phi = slab.own(resample(source, fine.phi, slab, 0, fine.game.floor.free))
    else:
        rho = _coarse_view(source, masses, slab, 1, averages=game.problem.game.sampling == "average" or slab.is_graded)
        phi = _coarse_view(source, fine.phi, slab, 0, averages=False)

    def mean(values: np.ndarray, weight: np.ndarray | float = crowd) -> float:
        total, mass = game.comm.sum([(weight * values).sum(), crowd.sum()])
        return float(total / mass)

    apart = phi - slab.own(coarse.phi)
    is_ergodic = game.grid.is_stationary and not (game.discount.rate or game.problem.exits)
    if is_ergodic or game.model.bounds.last.kind == EXACT:  # phi is then free by a constant.
        apart -= mean(apart)
    # A phi that is level has no deviation to be measured by.
    deviation = max(mean(np.abs(phi - mean(phi))), 1e-3 * game.units.cost)
    return Distance(mean(np.abs(rho - crowd), 1.0), mean(np.abs(apart)) / deviation)


def _coarse_view(source: Slab, field: np.ndarray, target: Slab, lag: int, averages: bool) -> np.ndarray:
    """A field at the target's own cells. The `averages` of fine cells become those of the coarse ones."""
    old, new, rules = source.grid, target.grid, []
    for axis, positions in enumerate(positions_in(old, target, lag)):
        ratio = old.cells[axis - 1] / new.cells[axis - 1] if axis and averages else 1.0
        # A ghost holds the cell from the far end, but beyond a wall only a mirror image.
        has_ghosts = axis and not old.walls[axis - 1]
        known = range(-has_ghosts, (old.steps, *old.cells)[axis] + has_ghosts)
        rules.append(_rule(positions, math.sqrt((ratio**2 - 1) / 12), known))
    box = tuple(range(nodes.min(), nodes.max() + 1) if nodes.size else range(0) for nodes, _ in rules)
    source.fill(field)
    window = Window(source, box).read(field)
    corner, result = [span.start for span in box], np.zeros((len(target.times), *target.cells))
    for k, (nodes, weights) in enumerate(zip(*rules[0], strict=True)):
        values = np.tensordot(weights, window[nodes - corner[0]], 1)
        for axis, (near, shares) in enumerate(rules[1:]):
            along = np.moveaxis(values, axis, -1)[..., near - corner[axis + 1]]
            values = np.moveaxis((along * shares).sum(axis=-1), -1, axis)
        result[k] = values
    return result


def _rule(positions: np.ndarray, spread: float, known: range) -> tuple[np.ndarray, np.ndarray]:
    """For each position, nodes and Lagrange's weights that give the mean of the values `spread` on either side."""
    count, offsets = min(_POINTS, len(known)), (-spread, spread) if spread else (0.0,)
    nodes, weights = [], []
    for places in (positions + offset for offset in offsets):
        first = np.clip(np.floor(places).astype(int) - 1, known.start, known.stop - count)
        for node in range(count):
            others = [other for other in range(count) if other != node]
            nodes.append(first + node)
            weights.append(math.prod((places - first - other) / (node - other) for other in others) + 0 * places)
    return np.column_stack(nodes), np.column_stack(weights) / len(offsets)
