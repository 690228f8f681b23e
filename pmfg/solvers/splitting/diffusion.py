"""The game in which nobody moves, solved by transforms: a start that is exact in the fine modes.

    A rho = 0,    A* phi = f(rho)

From a cruder start the first iterations empty some cells by mistake, and on a fine grid splitting
needs very many more to fill them again.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from pmfg.parallel.transform import Transform
from pmfg.scheme.game import DiscreteGame

_THINNEST = 1e-6  # of the mean density: no cell starts empty


def stand_still(game: DiscreteGame, rho: np.ndarray, phi: np.ndarray) -> None:
    """Set rho to the heat flow from rho_0, and phi to the local costs that an idle agent would pay in it."""
    slab, dt, nu, costs = game.slab, game.grid.dt, game.model.nu[0], game.model.costs
    transform = Transform(slab)
    if not slab.active:
        return
    physical, spectral = transform.physical, transform.spectral
    decay = np.repeat(1 / (1 + nu * dt * transform.eigenvalues), transform.parts)
    batches = [range(len(slab.times))[k : k + transform.batch] for k in range(0, len(slab.times), transform.batch)]

    def spectra(slices: list[np.ndarray]) -> np.ndarray:
        physical[len(slices) :] = 0
        for target, values in zip(physical, slices, strict=False):
            target[...] = slab.inner(values)
        transform.forward()
        return spectral[: len(slices)] / transform.gain

    def finite_cost(table: np.ndarray, k: int) -> np.ndarray:
        return np.nan_to_num(game.formulas.evaluate(table, k, rho[k])[0], nan=0.0, posinf=0.0, neginf=0.0)

    plane = spectra([game.start.values])[0] * decay**slab.times.start
    for batch in batches:
        spectral[len(batch) :] = 0
        for j in range(len(batch)):
            spectral[j] = plane = plane * decay
        transform.backward()
        np.maximum(physical[: len(batch)], _THINNEST * game.units.density, out=slab.own(rho)[batch.start : batch.stop])

    is_even = game.formulas.names("game.running_cost") <= set(game.problem.parameters)
    even = spectra([finite_cost(costs.running, 1)]) if is_even else None

    def backwards(plane: np.ndarray) -> Iterator[tuple[range, np.ndarray]]:
        """Leave each batch's phi in `spectral`, given phi just after the slab."""
        for batch in reversed(batches):
            paid = spectra([finite_cost(costs.running, k + 1) for k in batch]) if even is None else even
            spectral[len(batch) :] = 0
            for j in reversed(range(len(batch))):
                spectral[j] = plane = (plane + dt * paid[j % len(paid)]) * decay
            yield batch, plane

    # Each slab first sums its own costs, so that passing phi back from slab to slab takes one product each.
    own = 0.0 if slab.is_first else deque(backwards(0 * decay), maxlen=1)[0][1]
    end = spectra([finite_cost(costs.terminal, len(slab.times))])[0]
    for batch, _ in backwards(slab.relay_back(end, lambda later: own + later * decay ** len(slab.times))):
        transform.backward()
        slab.own(phi)[batch.start : batch.stop] = physical[: len(batch)]
