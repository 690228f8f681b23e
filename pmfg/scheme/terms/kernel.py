"""Nonlocal costs, paid along the way or at the end:

(K * rho)(x) = the integral of K(x - y) rho(y) dy,    by the FFT.
"""

import itertools
import math
from functools import partial
from typing import ClassVar

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.convolution import Convolution, ring_of
from pmfg.parallel.slab import Slab
from pmfg.problem.formula import Node, evaluate, split_constant
from pmfg.problem.keys import tree
from pmfg.problem.model import ignores_constants
from pmfg.sampling.resolution import Threshold, warn_of_thin_core
from pmfg.scheme.costs import NOTICEABLE
from pmfg.scheme.laws.law import NOT_ASSURED
from pmfg.scheme.model import Model
from pmfg.scheme.terms.term import AddCost, Setting, Solved, Term
from pmfg.scheme.units import Level, Stakes

_ROUNDING = 1e-9  # A mean that is this share of the kernel's range is 0.
_STAND_IN = 0.1  # of the norm; the best of those tried for Gaussian kernels ten to a hundred times too strong for GMRES
# A coarser grid shows a kernel whose norm there differs by at most the first share, if the second of the modes count.
_ALIKE, _RESOLVED = 0.1, 0.25
_NEGLIGIBLE = 1e-4  # Cutting a kernel's tail off at the box's edge leaves negative parts of about this share.


class Kernel(Term):
    """If the mass is kept, its mean only adds a constant cost, and is taken out if it is large or negative."""

    name = "a kernel"
    is_nonlocal = True
    at_end: ClassVar[bool]  # Then it acts on the last step alone, divided by dt.

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        problem, grid, comm, ring = self.formulas.problem, self.slab.grid, self.slab.comm, ring_of(self.slab)
        self._duration = 1.0 if self.at_end else self.discount.duration
        constant, rest = split_constant(tree(problem, self.key), problem.parameters)
        with comm.agree():
            values = self._sample(self.slab, ring, rest, constant)
        cells, self._step = math.prod(ring.grid.cells), 1 / self.discount.later if self.at_end else 1.0
        mean = float(comm.sum(values.sum() if ring.is_first else 0.0)[0]) / cells
        spread = comm.max([values.max(initial=-np.inf), -values.min(initial=np.inf)]).sum()
        is_odd = not -_ROUNDING * spread <= constant + mean <= spread
        if is_odd and ignores_constants(problem) and problem.game.source is None:
            self.level = Level(**{"terminal_per_mass" if self.at_end else "running_per_mass": constant + mean})
            constant = -mean
        self._rest, self._constant = rest, constant
        self._convolution = Convolution(self.slab, ring, (values + constant) / self._step)
        self.norm, self.rank = self._convolution.norm, self._convolution.rank * (1 if self.at_end else grid.steps)
        self._size = max(self.norm, abs(mean) * cells * grid.cell_volume / self._step)

    def _sample(self, slab: Slab, ring: Slab, formula: Node, constant: float) -> np.ndarray:
        """K at each displacement of the ring. Halfway round a periodic axis, both directions count equally."""
        grid, choices = slab.grid, []
        for axis, (count, h) in enumerate(zip(ring.grid.cells, grid.widths, strict=True)):
            index = np.asarray(ring.spans[axis])
            choices.append([h * np.where(2 * index < count + side, index, index - count) for side in (0, 1)])
        total = np.zeros(ring.cells)
        for points in itertools.product(*choices):
            displacement = dict(zip(grid.axes, np.meshgrid(*points, indexing="ij", sparse=True), strict=True))
            values = np.broadcast_to(evaluate(formula, self.formulas.problem.parameters | displacement), total.shape)
            if len(faults := np.argwhere(~np.isfinite(values + constant))):
                place = ", ".join(
                    f"{name} = {p[i]:.6g}" for name, p, i in zip(grid.axes, points, faults[0], strict=True)
                )
                raise InputError(
                    f"{self.key}: the kernel is not finite at {place}. Soften it there, as in 1/sqrt(x^2 + 0.01)."
                )
            total += values
        return total / 2**grid.dimension

    def stakes(self, limit: float, peak_density: float) -> Stakes:
        size = self.norm * self._step * self._duration * self.mean_density
        return Stakes(min(size, limit), size)

    def add_cost(self, rho: np.ndarray, out: np.ndarray) -> None:
        self._convolution.add(rho, out, self.at_end)

    def stand_in(self) -> np.ndarray | float:
        acts = np.asarray(self.slab.times)[:, None] >= self.at_end * (self.slab.grid.steps - 1)
        return _STAND_IN * self.norm * acts

    def coarse_cost(self, slab: Slab) -> AddCost | None:
        ring = ring_of(slab)
        try:
            with slab.comm.agree():
                values = self._sample(slab, ring, self._rest, self._constant)
        except InputError:
            return None
        convolution = Convolution(slab, ring, (values + self._constant) / self._step)
        is_alike = abs(convolution.norm - self.norm) <= _ALIKE * self.norm
        is_resolved = convolution.rank <= _RESOLVED * math.prod(ring.grid.cells)
        return partial(convolution.add, last_only=self.at_end) if is_alike and is_resolved else None

    def screen(self, defect: np.ndarray, out: np.ndarray) -> None:
        if self.norm:
            self._convolution.screen(_STAND_IN * self.norm, defect, out, self.at_end)

    def crowding(self) -> tuple[float, float]:
        return (0.0, self.norm * self._step) if self.at_end else (self.norm, 0.0)

    def check(self, model: Model) -> list[str]:
        """Between walls a kernel may be monotone although it is not so on the doubled ring."""
        least = -_NEGLIGIBLE * self._size
        if self._convolution.least_real_part >= least or (any(self.slab.grid.walls) and self._lowest_energy() >= least):
            return []
        return [f"{self.key}: its Fourier transform has a negative real part, {NOT_ASSURED}"]

    def _lowest_energy(self) -> float:
        """The least of <v, K v> / <v, v> over the box's lowest cosine modes and some narrow and oscillating ones."""
        slab, grid = self.slab, self.slab.grid
        probe, image = slab.field(), slab.field()
        lowest, first = math.inf, 1 if any(self.level) else 0
        for axis, count in enumerate(grid.cells):
            numbers = {min(m, count - 1) for m in (first, 1, 2, 3, 4, 6, 9, 14, count // 4, count // 2, count)}
            for number in sorted(numbers):
                index = np.asarray(slab.spans[axis])
                wave = np.cos(np.pi * number * (index + 0.5) / count)
                slab.own(probe)[...] = wave.reshape(-1, *[1] * (grid.dimension - axis - 1))
                image[:] = 0
                self.add_cost(probe, image)
                energy, size = slab.comm.sum([probe[-2] @ image[-2], probe[-2] @ probe[-2]] if slab.is_last else [0, 0])
                lowest = min(lowest, energy / size)
        return lowest

    def thin_features(self, model: Model) -> list[str]:
        threshold = Threshold(
            NOTICEABLE * model.units.cost / self._duration / (self.start.mass + np.max(self._arrivals))
        )
        return warn_of_thin_core(self.formulas, self.key, threshold)


class RunningKernel(Kernel):
    key = "game.running_kernel"
    at_end = False


class TerminalKernel(Kernel):
    key = "game.terminal_kernel"
    at_end = True

    def terminal_value(self, solved: Solved) -> np.ndarray:
        cost = self.slab.field()
        self.add_cost(solved.rho, cost)
        return cost[-2] * self._step
