"""A game's own units, and the constants in its costs. With them nothing depends on the units that the user chose."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmfg.parallel.communicator import Communicator
from pmfg.sampling.formulas import Formulas
from pmfg.scheme.discount import Discount

# The unit of cost is at most this share of the cost of crossing the whole box within the horizon.
CROSSING_SHARE = 1 / 16
_LEAST_SHARE = 1e-3  # of that again, however small the costs are that lie beside a huge cost
_MANY = 0.25  # the share of the cells that is taken for typical
_ROUNDING = 1e-12  # of the largest stake
HUGE = 2000  # A stake this many times the ordinary ones is a barrier, which the crowd avoids.
_FEW = 0.05  # the share of the cells in which a crowd may be taken to fit
_OCTAVES = 2200  # which span all doubles
_LARGE = 100  # A constant this many times a cost's variation takes digits from phi, so it is set aside.


# In the game's units, this stands for 0 wherever a law or its derivative may be singular there.
TINY = 1e-100


class Units(NamedTuple):
    length: float  # the box's longest side, among those that have more than one cell
    time: float  # the horizon
    density: float  # the mean
    cost: float


class Stakes(NamedTuple):
    """The largest difference that a cost makes to an agent: among those that count for the unit, and among all."""

    modest: float = 0.0
    largest: float = 0.0
    are_mostly_modest: bool = False


def lowest_by_step(formulas: Formulas, key: str, table: np.ndarray, rho: float) -> np.ndarray:
    """The least finite value over the box of a key's formula: for each step, or once if it has no t."""
    slab, is_timed = formulas.slab, "t" in formulas.names(key)
    highest = np.full(slab.grid.steps if is_timed else 1, -np.inf)
    for k in formulas.slices_of(key):
        values = slab.inner(formulas.evaluate(table, k, rho)[0])
        highest[slab.times[k - 1] * is_timed] = -values.min(initial=np.inf, where=np.isfinite(values))
    return np.nan_to_num(-slab.comm.max(highest), posinf=0.0)


class Spectrum:
    """How many cells have stakes of each size, in octaves below the largest. Making it is collective."""

    def __init__(self, comm: Communicator, slices: Callable[[], Iterable[np.ndarray]]) -> None:
        def finite() -> Iterator[np.ndarray]:
            return (stakes[np.isfinite(stakes)] for stakes in slices())

        self.largest = float(comm.max(max((stakes.max(initial=0.0) for stakes in finite()), default=0.0))[0])
        counts = np.zeros(_OCTAVES)
        for stakes in finite():
            with np.errstate(all="ignore"):
                octaves = np.nan_to_num(np.log2(self.largest) - np.log2(stakes), nan=_OCTAVES).clip(0, _OCTAVES - 1)
            counts += np.bincount(octaves.astype(int), minlength=_OCTAVES)
        counts = comm.sum(counts)
        self._shares = counts[counts > 0] / (counts.sum() or 1.0)
        self.sizes = np.ldexp(self.largest, -np.flatnonzero(counts))  # the top of each octave that has any, falling

    def share(self, above: float, most: float) -> float:
        return float(self._shares[(above < self.sizes) & (self.sizes <= most)].sum())

    def low(self) -> float:
        """The stake below which a few of the cells lie."""
        return min((size for size in self.sizes.tolist() if self.share(-1.0, size) >= _FEW), default=0.0)


def largest_ordinary(spectra: Sequence[Spectrum], others: Sequence[float]) -> float:
    """The largest stake of some costs and of `others`, barriers apart.

    Barriers lie above a huge gap in the sizes. Many cells have stakes just below that gap, and no cost is a barrier
    nearly everywhere.
    """
    sizes = sorted({*others, *[size for each in spectra for size in each.sizes.tolist()]})
    for size, following in itertools.pairwise(sizes):
        is_common = any(each.share(size / HUGE, size) >= _MANY for each in spectra)
        if following > HUGE * size > 0 and is_common and all(each.share(-1.0, size) >= _MANY for each in spectra):
            return size
    return sizes[-1]


class Survey:
    """What is at stake in each cell: how much dearer it is than the cheapest, and how much a crowd changes that."""

    def __init__(self, formulas: Formulas, key: str, table: np.ndarray, densities: tuple[float, float]) -> None:
        """`densities` are the mean and the peak."""
        self._formulas, self._key, self._table, self._densities = formulas, key, table, densities
        self._lowest = lowest_by_step(formulas, key, table, densities[0])
        self.lowest = float(self._lowest.min())

    def _slices(self) -> Iterator[np.ndarray]:
        formulas, slab, (mean, peak) = self._formulas, self._formulas.slab, self._densities
        densities = (mean, mean / 2, peak) if "rho" in formulas.names(self._key) else (mean,)
        for k in formulas.slices_of(self._key):
            values, *others = [slab.inner(formulas.evaluate(self._table, k, rho)[0]) for rho in densities]
            changes = [np.nan_to_num(np.abs(other - values), posinf=0.0) for other in others]
            yield values - self._lowest[slab.times[k - 1] % len(self._lowest)] + np.max(changes, axis=0, initial=0.0)

    def spectrum(self, duration: float, everywhere: float) -> Spectrum:
        return Spectrum(self._formulas.slab.comm, lambda: (duration * rates + everywhere for rates in self._slices()))

    def stakes(self, duration: float, limit: float, constant: float) -> tuple[Stakes, bool]:
        """The stakes of a cost that is paid for a duration, and whether a constant in it dwarfs them.

        Those up to `limit` are modest.
        """
        comm, dwarfed = self._formulas.slab.comm, abs(constant) * duration / _LARGE
        counts, sizes = np.zeros(3), np.zeros(2)
        for stakes in (duration * rates for rates in self._slices()):
            counts += stakes.size, (stakes <= limit).sum(), (stakes < dwarfed).sum()
            sizes = np.fmax(sizes, [stakes.max(initial=0.0, where=stakes <= most) for most in (limit, np.inf)])
        (cells, modest, small), (size, largest) = comm.sum(counts), comm.max(sizes)
        size = limit if modest < _MANY * cells else size if size > _ROUNDING * largest else 0.0
        return Stakes(float(size), float(largest), bool(modest >= _MANY * cells)), bool(small >= _MANY * cells)


def cost_unit(limit: float, stakes: Sequence[Stakes]) -> float:
    """The largest modest stake.

    The crowd answers to differences of the size of the limit, so larger ones, such as the cost of an obstacle,
    must not loosen the test. Smaller ones must tighten it, or a game with small costs would pass whatever its phi.
    """
    modest, largest, _ = np.max(stakes, axis=0)
    return float(max(modest, _LEAST_SHARE * min(largest, limit)) if modest else limit)


class Level(NamedTuple):
    """The constants that are left out of the costs while solving. They move phi by the same amount everywhere."""

    running: float = 0.0
    terminal: float = 0.0
    running_per_mass: float = 0.0
    terminal_per_mass: float = 0.0

    def by_time(self, masses: np.ndarray, discount: Discount) -> np.ndarray:
        """What they add to phi at each time, given the mass at the end of each step."""
        if not any(self):
            return np.zeros(len(masses) + 1)
        levels, whole = [self.terminal + self.terminal_per_mass * masses[-1]], discount.later + discount.rate
        for paid in (self.running + self.running_per_mass * masses)[::-1]:
            levels.append(levels[-1] * (discount.later / whole) + paid / whole)
        return np.array(levels[::-1])
