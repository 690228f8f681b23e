"""Walls of the box that hold back a crowd which drifts against them.

On level ground, where phi is flat, drifts and controls still move agents: they are blown along, or spend their wealth.
A wall at that end of an axis is a constraint of the model, such as a borrowing limit. If a control's other end holds
them back too, they would have gone further, and the box is too small.
"""

import numpy as np

from pmfg.postprocessing.population import PopulationOutputs
from pmfg.postprocessing.remark import Remark
from pmfg.problem.model import has_own_motion
from pmfg.problem.spacing import Spacing

_NOTABLE = 1e-3  # of the crowd
_LAYER = 3.0  # With noise the pile has the thickness viscosity / speed, and is counted to so many times that.


def held_back(populations: list[PopulationOutputs]) -> list[Remark]:
    grid, remarks = populations[0].game.grid, []
    moved = [each for each in populations if has_own_motion(each.game.problem)]
    masses = np.sum([each.mass[1:] for each in populations], axis=0)
    everybody = np.array([masses[populations[0].sampled_steps].mean(), masses.max()])
    profiles = [_profiles(each) for each in moved] if any(grid.walls) else []
    for axis in [axis for axis in range(grid.dimension) if grid.walls[axis] and grid.cells[axis] > 2 and moved]:
        for is_lower in (False, True):
            piles = np.array([_piles(each[axis], is_lower, grid.spacing(axis)) for each in profiles])
            shares = (piles.sum(axis=0) / everybody[:, None]).max(axis=0)
            if shares.max() >= _NOTABLE:
                remarks += _remark(moved[int(piles.max(axis=(1, 2)).argmax())], axis, is_lower, shares)
    return remarks


def _profiles(outputs: PopulationOutputs) -> list[np.ndarray]:
    """For each axis: the mass, its speed forward and backward, and its viscosity, summed over the other axes.

    Each is given for the mean over time, and for the last step.
    """
    game, slab, grid = outputs.game, outputs.game.slab, outputs.game.grid
    sums = [np.zeros((2, 4, count)) for count in grid.cells]
    for step in [step for step in outputs.sampled_steps if step in slab.times]:
        k = step - slab.times.start + 1
        rho, (_, flux), noise = outputs.rho[k], outputs.motion(k), game.noise.on_slice(k)
        weights = np.array([1 / len(outputs.sampled_steps), step == grid.steps - 1])[:, None, None]
        for axis, total in enumerate(sums):
            values = slab.inner(slab.weighed(np.array([rho, flux[2 * axis], -flux[2 * axis + 1], noise[axis] * rho])))
            along = values.sum(axis=tuple(1 + other for other in range(grid.dimension) if other != axis))
            total[..., slab.index[axis]] += weights * along * grid.cell_volume
    return [game.comm.sum(total) for total in sums]


def _piles(profiles: np.ndarray, is_lower: bool, spacing: Spacing) -> list[tuple[float, float]]:
    """For each profile, the pile against a wall, and the one that stands off it by a boundary layer.

    With noise, phi is level at a wall. So near it agents move as they would on level ground, which may be away from it.
    """
    piles, widths = [], (spacing.widths * spacing.mean_width)[:: 1 if is_lower else -1]
    for mass, forward, backward, noise in profiles if is_lower else profiles[..., ::-1]:
        towards, away = (backward, forward) if is_lower else (forward, backward)
        nearing, leaving = (
            np.divide(flux * widths, noise, out=np.full_like(flux, np.inf), where=noise > 0) for flux in (towards, away)
        )
        layer = _leading((towards <= away)[1:-1] & (np.cumsum(leaving[1:-1]) < _LAYER))
        piles.append((_pile(mass, widths, towards, nearing, 1), _pile(mass, widths, towards, nearing, 1 + layer)))
    return piles


def _pile(mass: np.ndarray, widths: np.ndarray, towards: np.ndarray, peclet: np.ndarray, first: int) -> float:
    """The mass beyond what would be there at the density further in. From the `first` cell on, agents make for it."""
    passed = np.append(0.0 if np.isfinite(peclet[first]) else np.inf, np.cumsum(peclet[first:-1]))[:-1]
    is_in_pile = (towards[first:-1] > 0) & (passed < _LAYER) & (np.diff((mass / widths)[first:]) < 0)
    inner = first + _leading(is_in_pile)
    excess = mass[:inner] - mass[inner] * (widths[:inner] / widths[inner])
    return float(excess.clip(0).sum()) if towards[first] > 0 else 0.0


def _leading(conditions: np.ndarray) -> int:
    return int(np.append(conditions, False).argmin())


def _remark(outputs: PopulationOutputs, axis: int, is_lower: bool, shares: np.ndarray) -> list[Remark]:
    game, grid = outputs.game, outputs.game.grid
    name, is_steered = grid.axes[axis], any(keys.axis == grid.axes[axis] for keys in game.problem.controls.values())
    lean = _lean(outputs, axis, 1 if is_lower else grid.cells[axis] - 2) * (-1 if is_lower else 1)
    place, share = (grid.lower if is_lower else grid.upper)[axis], shares[0] if lean > 0 else shares.max()
    fact = f"the wall at {name} = {place:g} holds back {100 * share:.3g}% of the crowd"
    if lean > 0 and share >= _NOTABLE:
        return [Remark("at a wall", fact)]
    if lean >= 0 or not is_steered:
        return []
    warning = (
        f"grid.{'lower' if is_lower else 'upper'}: {fact}, who would go further, so the box decides this answer. "
        "Move that wall outwards, unless it is meant."
    )
    return [Remark("at a wall", fact, warning)]


def _lean(outputs: PopulationOutputs, axis: int, plane: int) -> float:
    """The crowd's flux along an axis, in one plane across it, if phi were level."""
    game, slab, total = outputs.game, outputs.game.slab, 0.0
    index = plane - slab.spans[axis].start
    for k, velocity in outputs.velocities_on_level_ground():
        if 0 <= index < slab.cells[axis]:
            total += np.nansum(slab.inner(velocity[axis] * slab.weighed(outputs.rho[k])).take(index, axis))
    return float(game.comm.sum(total)[0])
