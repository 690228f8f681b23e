"""What a crowd pays, in its parts, discounted to time 0. In a stationary game these are rates."""

from collections import defaultdict

import numpy as np

from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.model import Fields
from pmfg.scheme.terms.term import Solved

PARTS = "moving", "running", "terminal", "exits", "pressure"


class CostBreakdown:
    """It is added up step by step. Making it, and `sums`, are collective."""

    def __init__(self, game: DiscreteGame, fields: Fields, solved: Solved) -> None:
        self._game, self._fields, self._sums = game, fields, defaultdict[str, float](float)
        self._masses, self._nonlocal = game.slab.integrals(fields.rho), game.nonlocal_cost(fields.moving)
        at_end = sum(term.terminal_value(solved) for term in game.terms if term.is_nonlocal)
        if game.is_nonlocal and game.slab.is_last:
            self._nonlocal[-2] -= game.discount.later * at_end
        self._multipliers = [term.results(solved)[name] for term in game.terms for name in term.saved_multipliers]

    def _kept(self, steps: int) -> float:
        rate, later, _ = self._game.discount
        return float((later / (later + rate)) ** steps)

    def add_step(self, k: int, work: float, leaving: float) -> None:
        """On slice k, with the cells' sum of rho L, and what is paid at the exits in a unit of time."""
        game, slab, step = self._game, self._game.slab, self._game.slab.times[k - 1]
        weight = 1.0 if game.grid.is_stationary else self._kept(step) / (game.discount.later + game.discount.rate)
        is_closing = game.model.closes_by_mean and step == game.grid.steps - 1
        rho = self._fields.closing.carrier if is_closing else self._fields.moving[k]
        running = game.formulas.evaluate(game.model.costs.running, k, rho)[0]
        running += game.level.running + game.level.running_per_mass * self._masses[step]
        running += self._nonlocal[k] if game.is_nonlocal else 0.0
        self._sums["moving"] += weight * work * game.grid.cell_volume
        self._sums["running"] += weight * self._paid(slab.inner(running), rho)
        self._sums["exits"] += weight * leaving
        self._sums["pressure"] += weight * sum(self._paid(multiplier.at(step), rho) for multiplier in self._multipliers)

    def _paid(self, costs: np.ndarray, rho: np.ndarray) -> float:
        people = self._game.slab.inner(rho)
        paid = np.vdot(np.where(people > 0, costs, 0.0), self._game.slab.weighed(people))
        return float(paid) * self._game.grid.cell_volume

    def sums(self, terminal: np.ndarray) -> dict[str, float]:
        """Given phi at the end. A final density's multiplier is no cost."""
        game, slab = self._game, self._game.slab
        is_charged = not (game.grid.is_stationary or game.problem.game.final_density)
        if is_charged and slab.is_last:
            self._sums["terminal"] = self._kept(game.grid.steps) * self._paid(
                slab.inner(terminal), self._fields.rho[-2]
            )
        sums = dict(zip(PARTS, game.comm.sum([self._sums[name] for name in PARTS]).tolist(), strict=True))
        is_absent = {"terminal": not is_charged, "exits": not game.problem.exits, "pressure": not self._multipliers}
        return {name: value for name, value in sums.items() if not is_absent.get(name)}


def for_each(sums: dict[str, float], people: float) -> dict[str, float]:
    """With the total first."""
    return {
        name: value / people if people else np.nan for name, value in ({"total": sum(sums.values())} | sums).items()
    }
