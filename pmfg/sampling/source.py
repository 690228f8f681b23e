"""Arrivals: a term of the continuity equation alone, averaged over each cell and each time step."""

import numpy as np

from pmfg.problem.keys import tree
from pmfg.sampling.density import LEAST_PEAK, left_out
from pmfg.sampling.formulas import Formulas
from pmfg.sampling.resolution import Threshold, warn_of_thin_features

_KEY = "game.source"


class Source:
    """Made collectively. `arrivals` is each step's mass, and `total` the density of all in this slab's steps."""

    name = "a source"

    def __init__(self, formulas: Formulas, may_average: bool) -> None:
        self._formulas, slab, self._node = formulas, formulas.slab, tree(formulas.problem, _KEY)
        grid, arrivals, self.total, dropped, peak = slab.grid, np.zeros(slab.grid.steps), np.zeros(slab.size), 0.0, 0.0
        self._rates = slab.field() if "t" in formulas.names(_KEY) else np.zeros((2, slab.size))
        self._is_averaged = may_average and formulas.problem.game.sampling == "average"
        averages = formulas.averages(self._node) if self._is_averaged else None
        with slab.comm.agree():
            for k in formulas.slices_of(_KEY):
                rates, when = formulas.slice_at(self._node, grid.time_of(slab.times[k - 1])), formulas.when(_KEY, k)
                _require_sound(formulas, rates, when)
                if averages:
                    slab.inner(rates)[...] = averages.at(slab.times[k - 1])
                    _require_sound(formulas, rates, when.replace("when", "in the step from"))
                self._rates[k] = np.where(formulas.free, rates, 0.0)
                lost = np.nansum(slab.weighed(np.abs(rates - self._rates[k])))
                dropped += lost * len(slab.times) / len(formulas.slices_of(_KEY))
            for k, step in enumerate(slab.times, 1):
                arrivals[step], peak = slab.weighed(self.rate(k)).sum(), max(peak, self.rate(k).max())
                self.total += grid.dt * self.rate(k)
        self.arrivals = slab.comm.sum(arrivals) * grid.dt * grid.cell_volume
        self._peak = float(slab.comm.max(peak)[0])
        self._dropped = float(slab.comm.sum(dropped)[0]) * grid.dt * grid.cell_volume

    def rate(self, k: int) -> np.ndarray:
        """On a local slice."""
        return self._rates[k if len(self._rates) > 2 else 1]

    def check(self) -> list[str]:
        return left_out(_KEY, self._dropped, float(self.arrivals.sum()))

    def thin_features(self) -> list[str]:
        threshold = Threshold(LEAST_PEAK * self._peak, is_integrated=self._is_averaged)
        return warn_of_thin_features(self._formulas, _KEY, [self._node], threshold)


def _require_sound(formulas: Formulas, rates: np.ndarray, when: str) -> None:
    fix = "Use a formula that is nowhere below 0, such as max(0, ...); people leave by [exits]."
    formulas.require(np.isfinite(rates) & (rates >= 0), _KEY, f"it is negative or not finite{when}", fix)
