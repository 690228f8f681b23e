"""A path that ends far from the steady state whose phi is its terminal cost.

That cost is right only for agents who live on in the steady state, so the path must have come near it by then.
"""

import contextlib

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.maps import on_cells
from pmfg.postprocessing.population import PopulationOutputs
from pmfg.postprocessing.remark import Remark
from pmfg.problem.data import Map, cell_averages
from pmfg.problem.model import Problem
from pmfg.problem.placing import placed

_FAR = 0.2  # of the path's greatest distance from it
_NEAR = 1e-4  # of the crowd


def distance_from_steady_state(populations: list[PopulationOutputs]) -> list[Remark]:
    """The distance between two densities is the share of the crowd that would have to move."""
    game = populations[0].game
    slab, grid = game.slab, game.grid
    names = {name for each in populations for name in each.game.formulas.names("game.terminal_cost")}
    with game.comm.agree():
        name, steady = _steady_density(game.problem, names if game.comm.is_root else set())
    name, (count, *shape), faces = game.comm.from_root(lambda: (name, steady.values.shape, steady.faces))
    if not count:
        return []
    densities = steady.values if game.comm.is_root else np.broadcast_to(0.0, (count, *shape))
    targets = slab.weighed(np.array([on_cells(slab, Map(values, faces), cell_averages) for values in densities]))
    total, sums = game.comm.sum(targets.sum() * slab.is_first)[0], np.zeros(grid.steps)
    masses = np.sum([each.mass[1:] for each in populations], axis=0) / grid.cell_volume
    for k, step in enumerate(slab.times, 1):
        rho = np.array([slab.weighed(slab.inner(each.rho[k])) for each in populations])
        rho = rho if count == len(rho) else rho.sum(axis=0, keepdims=True)
        sums[step] = np.abs(rho / (masses[step] or 1.0) - targets / total).sum() / 2
    distances = game.comm.sum(sums)
    if not distances[-1] > max(_FAR * distances.max(), _NEAR):
        return []
    fact = f"{100 * distances[-1]:.2g}% of the crowd is not where the steady state of data.{name} has it"
    warning = (
        f"grid.horizon: at the end {fact}, though that gives the terminal cost, so the horizon decides this answer. "
        "Lengthen it, and see that the steady state is this economy's own, on the same cells."
    )
    return [Remark("at the end", fact, warning)]


def _steady_density(problem: Problem, names: set[str]) -> tuple[str, Map]:
    """The first map among some names that has one, and that density by population, or for all together."""
    for name in sorted(names & set(problem._origins)):
        if (density := problem._origins[name].steady_density) and density.origin:
            with contextlib.suppress(InputError):  # Some of it lies outside this box.
                found = placed(density.origin._replace(saved=density), problem.grid)
                return name, Map(found.values if density.is_by_population else found.values[None], found.faces)
    return "", Map(np.zeros(0))
