"""The scheme's own diffusion, measured in a solution.

Let r be the density at a step's middle and v the velocity. Through each face the scheme's flux differs from the centred
one, the mean of v r in the two cells, by some F. An upwind implicit step has F = -(|v| h + v^2 dt) / 2 * grad r, as a
viscosity would. At either order F is weighed in two ways:

    the integral of -F grad r / r     the entropy that it makes, beside the viscosity's own nu |grad r|^2 / r
    the integral of F grad phi        what it adds to the crowd's cost

The first counts only as far as the crowd ends wider than it began, since agents may press together as fast.
"""

import math
from typing import NamedTuple

import numpy as np

from pmfg.postprocessing.population import PopulationOutputs
from pmfg.postprocessing.remark import Remark
from pmfg.sampling.faces import beyond
from pmfg.scheme.scales import estimate

_DOUBLING = math.log(2)  # The entropy of each agent grows by this when a crowd's width doubles.
_OUTWEIGHS = 2.0  # times the entropy that the game's own viscosity makes
_MINOR = 1 / 3  # of the other: the part of the cells, or of the steps, that is not worth refining
_COSTS = 1 / 3  # of the costs of moving and of crowding, or of phi's spread in the crowd if that is more
_NO_STAKE = 1e-3  # of the unit of cost
_THIN = 1e-3  # of the mean density


class _Crowd(NamedTuple):
    density: float  # around the average agent
    spread: float  # phi's standard deviation
    widening: float  # the growth of an agent's entropy over the horizon


def numerical_diffusion(populations: list[PopulationOutputs]) -> list[Remark]:
    """Of the first population in which it decides the answer."""
    return [remark for each in populations for remark in _of_population(each)][:1]


@np.errstate(all="ignore")
def _of_population(outputs: PopulationOutputs) -> list[Remark]:
    game, grid = outputs.game, outputs.game.grid
    (entropy, own, cost, in_space, in_time), crowd = _integrals(outputs)
    people = max(game.total, outputs.mass.max())
    crowding = estimate(game).aversion * crowd.density * game.discount.duration
    crowding += outputs.paid.get("pressure", 0.0) * (grid.horizon if grid.is_stationary else 1.0) / people
    stake = max(abs(outputs.kinetic_cost) / people + crowding, crowd.spread, _NO_STAKE * game.units.cost)
    is_costly = abs(cost.sum()) / people > _COSTS * stake
    widening = 0.0 if game.problem.game.final_density else crowd.widening  # A given end is as wide on any grid.
    is_smeared = (entropy > _OUTWEIGHS * own) & (np.minimum(entropy / people, widening) > _DOUBLING)
    if not (is_costly or is_smeared.any()):
        return []
    axis = int(np.argmax(np.abs(cost) if is_costly else entropy * is_smeared))
    facts = [f"is {entropy[axis] / own[axis]:.2g} times the game's"] if entropy[axis] > own[axis] > 0 else []
    change = abs(cost.sum()) / people / (grid.horizon if grid.is_stationary else 1.0)
    facts += [f"changes the cost by about {change:.2g}"] if is_costly else ["more than doubles the crowd's width"]
    fact = f"along {grid.axes[axis]} the scheme's own diffusion {', and '.join(facts)}"
    keys = [f"grid.cells along {grid.axes[axis]}"] * bool(in_space[axis] > _MINOR * in_time[axis])
    keys += ["grid.steps"] * bool(in_time[axis] > _MINOR * in_space[axis])
    fix = f"{' and '.join(keys)}{', or set grid.order = 2' if grid.order == 1 else ''}"
    return [Remark("diffusion", fact, f"grid.cells: {fact}, so the grid decides this answer. Raise {fix}.", True)]


def _integrals(outputs: PopulationOutputs) -> tuple[np.ndarray, _Crowd]:
    """Over space and time, by axis: the two entropies, the cost, and the parts of an upwind step's viscosity."""
    game, slab, grid = outputs.game, outputs.game.slab, outputs.game.grid
    sums, moments, before = np.zeros((5, grid.dimension)), np.zeros((5, grid.steps)), slab.before(outputs.rho)
    for step in [step for step in outputs.sampled_steps if step in slab.times]:
        k = step - slab.times.start + 1
        earlier = outputs.rho[k - 1] if k > 1 else game.start.values if before is None else before
        rho, phi = outputs.rho[k] if grid.is_stationary else (outputs.rho[k] + earlier) / 2, outputs.phi[k]
        (velocity, flux), noise, inside = outputs.motion(k), game.noise.on_slice(k), slab.inner(rho)
        people = slab.weighed(inside)
        moments[:3, step] = [(people * slab.inner(phi) ** power).sum() for power in range(3)]
        moments[3:, step] = np.nansum(people * np.log(inside)), (people * inside).sum()
        for axis in range(grid.dimension):
            over_gaps = slab.over_gaps(2 * axis)
            inverse_h, around_face = slab.frame.inverse_h[axis] * over_gaps, slab.areas(axis) / over_gaps
            carried = np.where(rho > 0, velocity[axis] * rho, 0.0)
            here = np.zeros((4, 3, slab.size))
            here[:, 1] = rho, phi, carried, flux[2 * axis + 1]
            slab.fill_along(here, axis)
            next_rho, next_phi, next_carried, returning = beyond(slab, here[:, 1], 2 * axis)
            excess = flux[2 * axis] + returning - (carried + next_carried) / 2
            rise, mean = (next_rho - rho) * inverse_h, (next_rho + rho) / 2 + _THIN * game.units.density
            # At a barrier, where the density falls to nothing within a cell, phi's slope is not the crowd's.
            slope = np.nan_to_num(4 * rho * next_rho / (rho + next_rho) ** 2) * (next_phi - phi) * inverse_h
            terms = [-excess * rise / mean, noise[axis] * rise**2 / mean, excess * slope]
            terms += [
                np.abs(carried) * grid.widths[axis] / over_gaps,
                carried * velocity[axis] * grid.dt * (not grid.is_stationary),
            ]
            sums[:, axis] += [
                slab.inner(np.where(game.formulas.is_open[2 * axis], each * around_face, 0.0)).sum() for each in terms
            ]
    masses, firsts, seconds, logarithms, squares = game.comm.sum(moments)
    variance = np.nansum(seconds - firsts**2 / masses) / masses.sum()
    entropies = (np.log(masses) - logarithms / masses)[masses > 0]
    crowd = _Crowd(squares.sum() / masses.sum(), np.sqrt(max(variance, 0.0)), np.diff(entropies).sum())
    return game.comm.sum(sums) * grid.cell_volume * grid.horizon / len(outputs.sampled_steps), crowd
