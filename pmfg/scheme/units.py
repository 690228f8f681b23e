"""A game's own units, and the constants in its costs. With them nothing depends on the units that the user chose."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmfg.parallel.slab import Slab

# The unit of cost is at most this share of the cost of crossing the whole box within the horizon.
_CROSSING_SHARE = 1 / 16
_LEAST_SHARE = 1e-3  # of that again, however small the costs are that lie beside a huge price
_MANY = 0.25  # the share of the cells that is taken for typical
_ROUNDING = 1e-12
_LARGE = 100  # A constant this many times a cost's variation takes digits from phi, so it is set aside.


class Units(NamedTuple):
    length: float  # the box's longest side, among those that have more than one cell
    time: float  # the horizon
    density: float  # the mean
    congestion: float  # c at the mean density, on the fastest ground
    cost: float


class Cost(NamedTuple):
    """One of the local costs, to be surveyed."""

    values: Callable[[int, float], np.ndarray]  # on a local slice, at one density
    steps: range | None  # this rank's time steps, or None if it is the same at all times
    is_crowded: bool  # it depends on rho
    duration: float  # for which it is paid: the horizon, or 1 for the terminal cost


def crossing_cost(length: float, time: float, congestion: float, beta: float) -> float:
    """The drop in phi that moves an agent over a length within a time."""
    power = (math.log(congestion) + math.log(length / time)) / (beta - 1)
    return length * math.exp(min(max(power, -300.0), 300.0))


class Stakes(NamedTuple):
    """The largest difference that a cost makes to an agent: among those that count for the unit, and among all."""

    modest: float
    largest: float


class Survey:
    """What is at stake in each cell: how much dearer it is than the cheapest, and how much a crowd changes that."""

    def __init__(self, slab: Slab, cost: Cost, mean_density: float, peak_density: float) -> None:
        self._slab, self._cost, self._mean, self._peak = slab, cost, mean_density, peak_density
        self._steps = range(slab.active) if cost.steps is None else cost.steps
        highest = np.full(1 if cost.steps is None else slab.grid.steps, -np.inf)
        for k, step in enumerate(self._steps, 1):
            values = cost.values(k, mean_density)
            highest[step] = -values.min(initial=np.inf, where=np.isfinite(values))
        self._lowest = np.nan_to_num(-slab.team.max(highest), posinf=0.0)
        self.lowest = float(self._lowest.min())

    def _slices(self) -> Iterator[np.ndarray]:
        cost = self._cost
        for k, step in enumerate(self._steps, 1):
            values = cost.values(k, self._mean)
            others = (self._mean / 2, self._peak) if cost.is_crowded else ()
            changes = [np.nan_to_num(np.abs(cost.values(k, rho) - values), posinf=0.0) for rho in others]
            yield (values - self._lowest[step] + np.max(changes, axis=0, initial=0.0)) * cost.duration

    def survey(self, limit: float, constant: float) -> tuple[Stakes, bool]:
        """The stakes, where those up to `limit` are modest; and whether a constant in the cost dwarfs them."""
        dwarfed = abs(constant) * self._cost.duration / _LARGE
        counts, sizes = np.zeros(3), np.zeros(2)
        for stakes in self._slices():
            counts += stakes.size, (stakes <= limit).sum(), (stakes < dwarfed).sum()
            sizes = np.fmax(sizes, [stakes.max(initial=0.0, where=stakes <= most) for most in (limit, np.inf)])
        (cells, modest, small), (size, largest) = self._slab.team.sum(counts), self._slab.team.max(sizes)
        size = limit if modest < _MANY * cells else size if size > _ROUNDING * largest else 0.0
        return Stakes(float(size), float(largest)), bool(small >= _MANY * cells)


def stake_limit(length: float, time: float, congestion: float, beta: float) -> float:
    return _CROSSING_SHARE * crossing_cost(length, time, congestion, beta)


def cost_unit(limit: float, stakes: Sequence[Stakes]) -> float:
    """The largest modest stake.

    The crowd answers to differences of the size of the limit, so larger ones, such as the price of an obstacle,
    must not loosen the test. Smaller ones must tighten it, or a game with small costs would pass whatever its phi.
    """
    modest, largest = np.max(stakes, axis=0)
    return float(max(modest, _LEAST_SHARE * min(largest, limit)) if modest else limit)


class Level(NamedTuple):
    """The constants that are left out of the costs while solving. They move phi by the same amount everywhere."""

    running: float = 0.0
    terminal: float = 0.0
    running_kernel: float = 0.0
    terminal_kernel: float = 0.0

    def by_time(self, masses: np.ndarray, dt: float) -> np.ndarray:
        """What they add to phi at each time, given the mass at the end of each step."""
        paid = dt * (self.running + self.running_kernel * masses)
        return self.terminal + self.terminal_kernel * masses[-1] + np.append(np.cumsum(paid[::-1])[::-1], 0.0)
