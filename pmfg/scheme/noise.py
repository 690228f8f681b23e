"""The viscosity, by axis, place and time. Noise carries agents out of a cell at that cell's own rate, as Ito has it:

HJB has -nu Laplacian(phi), and continuity -Laplacian(nu rho).
"""

import numpy as np

from pmfg.problem.formula import names_in
from pmfg.problem.keys import keys_by_axis, tree
from pmfg.sampling.faces import beyond
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.resolution import Threshold, warn_of_thin_features

_NOTICEABLE = 1e-3  # nu T / side^2


class Noise:
    """Made collectively. An axis's viscosity is a number in `even`, plus a slice or field in `maps`, if any."""

    name = "a viscosity that varies"

    def __init__(self, formulas: Formulas) -> None:
        problem, slab, grid = formulas.problem, formulas.slab, formulas.slab.grid
        self._formulas, self._keys = formulas, keys_by_axis(problem, "game.viscosity")
        self.even = np.full(grid.dimension, 0.0 if self._keys else problem.game.viscosity)
        varied: dict[int, np.ndarray] = {}
        with slab.comm.agree():
            for axis, key in enumerate(self._keys):
                values = formulas.tabulate_rates(
                    key, "it is negative or not finite", "Use a formula such as max(0, ...)."
                )
                if values.ndim:
                    varied[axis] = values
                else:
                    self.even[axis] = values
            is_timed = any(values.ndim == 2 for values in varied.values())
            maps = np.zeros((grid.dimension * bool(varied), len(slab.times) + 2 if is_timed else 3, slab.size))
        self.least, self.mean = self.even.copy(), self.even.copy()
        for axis, values in varied.items():
            maps[axis] = values
            own = slab.own(maps[axis])[:, slab.inner(formulas.free) > 0]
            total, count = slab.comm.sum([own.sum(), own.size])
            self.least[axis], self.mean[axis] = -slab.comm.max(-own.min(initial=np.inf))[0], total / count
            if slab.active:
                slab.fill_along(maps[axis], axis)
        self.maps = maps if is_timed else maps[:, 1:2].copy()
        self.varies = bool(varied) or np.ptp(self.even) > 0
        # Then two neighbours may send to each other at different rates.
        self.is_uneven = any(names_in(tree(problem, self._keys[a])) & {grid.axes[a], *problem.data} for a in varied)

    def on_slice(self, k: int) -> np.ndarray:
        """A slice for each axis."""
        maps = self.maps[:, k * (self.maps.shape[1] > 1)] if len(self.maps) else np.zeros(self._formulas.slab.size)
        return self.even[:, None] + maps

    def shared(self) -> np.ndarray:
        """Of the maps, the part on the edge towards the next cell that acts both ways."""
        strides, maps = self._formulas.slab.frame.strides, np.where(self._formulas.free, self.maps, np.inf)
        edges = [np.minimum(values, np.roll(values, -s, -1)) for values, s in zip(maps, strides, strict=True)]
        return np.nan_to_num(edges, posinf=0.0)

    def surplus(self, j: int) -> np.ndarray:
        """The rest, as a rate through one side in horizons, times the volume. To multigrid it is a drift."""
        slab, axis = self._formulas.slab, j // 2
        rates = np.maximum(self.maps[axis] - beyond(slab, self.maps[axis], j), 0) * self._formulas.is_open[j]
        rates = rates * slab.areas(axis) * slab.over_gaps(j)
        return slab.inner(rates) * slab.frame.inverse_h[axis] ** 2 * slab.grid.horizon

    def thin_features(self) -> list[str]:
        formulas, grid = self._formulas, self._formulas.slab.grid
        least = _NOTICEABLE * np.square(grid.sides) / grid.horizon
        return [
            text
            for key, size in dict(zip(self._keys, least, strict=False)).items()
            for text in warn_of_thin_features(formulas, key, [tree(formulas.problem, key)], Threshold(size))
        ]
