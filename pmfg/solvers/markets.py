"""What is tried when a market has not cleared: its price at each bound, and other first guesses."""

from dataclasses import dataclass, field

import numpy as np

from pmfg.errors import InputError
from pmfg.postprocessing.remarks.walls import held_back
from pmfg.scheme.system.system import System
from pmfg.solvers.answer import Unknowns

SIDES = "lower", "upper"


@dataclass
class Probes:
    """Solves with the doubtful prices fixed at a bound. If an excess has one sign at both, no price clears."""

    doubted: list[list[bool]] = field(default_factory=list)  # by unknown and step
    excesses: dict[str, list[list[float]]] = field(default_factory=dict)  # likewise, at each bound
    walls: dict[str, str] = field(default_factory=dict)  # at a bound: a wall that holds the crowd back

    def doubt(self, system: System, is_pinned: np.ndarray | bool) -> None:
        """After a failure: the prices that it left at a bound, or in a stationary game all that have two."""
        lower, upper = system.equations.bounds
        doubted = is_pinned if np.any(is_pinned) else np.isfinite(upper - lower) & system.grid.is_stationary
        if np.any(doubted) and not self.doubted:
            self.doubted = np.broadcast_to(doubted, (len(lower), system.grid.steps)).tolist()

    def fixed_at(self, system: System, side: str) -> np.ndarray | None:
        """The doubted prices' bounds, and NaN for the other unknowns; None if there is no such probe."""
        if not self.doubted:
            return None
        fixed = np.where(self.doubted, system.equations.bounds[SIDES.index(side)], np.nan)
        return None if np.isinf(fixed).any() else fixed

    def note(self, side: str, found: Unknowns) -> None:
        """A probe's solution. It refuses a market that cannot clear, and is collective."""
        self.excesses[side] = found.system.equations.defects(found.point()).defects.tolist()
        if walls := [each.fact for each in held_back(found.outputs().parts) if each.warning]:
            self.walls[side] = walls[0]
        for index, step in np.argwhere(self.doubted).tolist():
            excesses = {side: values[index][step] for side, values in self.excesses.items()}
            has_all = len(excesses) == np.isfinite(found.system.equations.bounds[:, index]).sum()
            if has_all and len({value > 0 for value in excesses.values()}) == 1:
                raise self._refusal(found.system, index, step, excesses)

    def _refusal(self, system: System, index: int, step: int, excesses: dict[str, float]) -> InputError:
        name, grid = system.equations.named[index], system.grid
        market = system.economy.markets[name]
        when = "" if grid.is_stationary else f" at t = {grid.time_of(step, market.is_of_state):.6g}"
        sides = ", and ".join(
            f"{value:.6g} at the {side} bound, {getattr(market, side):g}" for side, value in excesses.items()
        )
        advice = "Widen"
        for side, fact in self.walls.items():
            advice = (
                f"At the {side} bound {fact}, so the box may be too small. Move that wall outwards first. "
                "If that does not help, widen"
            )
        return InputError(
            f"prices.{name}: no price within its bounds clears the market{when}. The excess is {sides}. "
            f"{advice} the bounds, or check prices.{name}.clears."
        )


def has_unbounded_prices(system: System) -> bool:
    return bool(np.isinf(np.ptp(system.equations.bounds, axis=0)[system.equations.prices]).any())


def other_first_scalars(system: System, factor: float) -> np.ndarray:
    """With each price that lacks a bound at a multiple of its first distance from the other bound, or from 0.

    Far from its solution a supply may not answer to the price at all.
    """
    scalars, prices = system.first_scalars(), system.equations.prices
    lower, upper = system.equations.bounds[:, prices]
    origin = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
    moved = origin + factor * np.where(scalars[prices] == origin, 1.0, scalars[prices] - origin)
    scalars[prices] = np.where(np.isfinite(upper - lower), scalars[prices], moved)
    return scalars
