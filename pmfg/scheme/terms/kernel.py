"""Nonlocal costs: (K * rho)(x) = the sum over cells y of K(x - y) rho(y) times a cell's volume, by FFT.

An axis with walls is doubled with empty cells, so that nothing wraps.
"""

import itertools
import math
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.parallel.layout import most_along_x
from pmfg.parallel.slab import Slab
from pmfg.parallel.transfer import Window
from pmfg.parallel.transform import Transform
from pmfg.problem.formula import Node, evaluate, split_constant
from pmfg.problem.model import Problem, tree

# Cutting a kernel's tail off at the box's edge leaves negative parts of about this share.
_NEGLIGIBLE = 1e-4


class Convolution:
    """The running kernel acts on every slice; the terminal one on the last, divided by dt.

    A kernel that is mostly a constant has its mean, the `level`, taken out: that part only adds a constant cost.
    """

    def __init__(self, problem: Problem, slab: Slab, key: str, level: float | None = None) -> None:
        grid, team = slab.grid, slab.team
        self._slab, self._terminal = slab, key == "terminal_kernel"
        cells = tuple(count * (2 if wall else 1) for count, wall in zip(grid.cells, grid.walls, strict=True))
        ring = grid.model_copy(update={"cells": cells, "boundary": ("periodic",) * grid.dimension})
        self._ring = Slab(team, ring, slab.layout._replace(x=min(slab.layout.x, most_along_x(ring))))
        self._transform = transform = Transform(self._ring)
        # The ring's x is shared out differently if it is doubled, or has too few modes for all the slab's ranks.
        self._window = None
        if (grid.walls[0] and slab.layout.x > 1) or self._ring.layout != slab.layout:
            xs = self._ring.xs
            self._window = Window(
                slab, (self._ring.times, range(min(xs.start, grid.cells[0]), min(xs.stop, grid.cells[0])))
            )

        constant, formula = split_constant(tree(problem, f"game.{key}"), problem.parameters)
        with team.agree():
            values = self._sample(formula, problem.parameters, f"game.{key}", constant)
        mean = float(team.sum(values.sum() if self._ring.is_first else 0.0)[0]) / math.prod(cells)
        spread = team.max([values.max(initial=-np.inf), -values.min(initial=np.inf)]).sum()
        is_level = abs(constant + mean) > spread if level is None else level != 0
        self.level = constant + mean if is_level else 0.0
        transform.physical[0] = (values - mean if is_level else values + constant) * grid.cell_volume
        transform.forward()
        symbol = transform.spectral[0].view(complex).copy()
        self._symbol = symbol / transform.gain / (grid.dt if self._terminal else 1.0)
        largest, lowest = team.max([np.abs(symbol).max(initial=0), (-symbol.real).max(initial=0)])
        self.norm = float(largest) / (grid.dt if self._terminal else 1.0)
        # Between walls a kernel may be monotone although its doubled circulant is not.
        size = max(largest, abs(mean) * grid.cell_volume * math.prod(cells))
        self.is_monotone = bool(lowest <= _NEGLIGIBLE * size)
        if any(grid.walls) and not self.is_monotone:
            self.is_monotone = self._lowest_energy() >= -_NEGLIGIBLE * size / (grid.dt if self._terminal else 1.0)

    def _sample(self, formula: Node, parameters: dict[str, float], key: str, constant: float) -> np.ndarray:
        """K at each displacement of the ring. Halfway round a periodic axis, both directions count equally."""
        grid, cells = self._slab.grid, self._ring.grid.cells
        choices = []
        for axis, (count, h) in enumerate(zip(cells, grid.widths, strict=True)):
            index = np.asarray(self._ring.xs if axis == 0 else range(count))
            choices.append([h * np.where(2 * index < count + side, index, index - count) for side in (0, 1)])
        total = np.zeros(self._ring.cells)
        for points in itertools.product(*choices):
            displacement = dict(zip(grid.axes, np.meshgrid(*points, indexing="ij", sparse=True), strict=True))
            values = np.broadcast_to(evaluate(formula, parameters | displacement), total.shape)
            if not np.isfinite(values + constant).all():
                index = np.argwhere(~np.isfinite(values + constant))[0]
                place = ", ".join(f"{name} = {p[i]:.6g}" for name, p, i in zip(grid.axes, points, index, strict=True))
                raise InputError(
                    f"{key}: the kernel is not finite at {place}. Soften it there, as in 1/sqrt(x^2 + 0.01)."
                )
            total += values
        return total / 2**grid.dimension

    def add(self, rho: np.ndarray, out: np.ndarray) -> None:
        """out += the cost of rho."""
        slab, transform = self._slab, self._transform
        if self._window is None:
            source, target = slab.own(rho), slab.own(out)
        else:
            window = self._window.read(rho)
            result = np.zeros_like(window)
            inside: Any = (..., *[slice(1, -1)] * (len(slab.padded) - 1))
            source, target = (a.reshape(*a.shape[:2], *slab.padded[1:])[inside] for a in (window, result))
        if self._terminal:
            source, target = (view[len(view) - self._ring.is_last :] for view in (source, target))
        for first in range(0, len(source), transform.batch):
            block = source[first : first + transform.batch]
            part = tuple(slice(count) for count in block.shape)
            transform.physical[...] = 0
            transform.physical[part] = block
            transform.forward()
            transform.spectral.view(complex)[...] *= self._symbol
            transform.backward()
            target[first : first + len(block)] += transform.physical[part]
        if self._window is not None:
            self._window.add(result, out)

    def _lowest_energy(self) -> float:
        """The least of <v, K v> / <v, v> over the box's lowest cosine modes and some narrow and oscillating ones."""
        slab, grid = self._slab, self._slab.grid
        probe, image = slab.field(), slab.field()
        lowest = math.inf
        numbers = [
            sorted({min(m, count - 1) for m in (1, 2, 3, 4, 6, 9, 14, count // 4, count // 2, count)})
            for count in grid.cells
        ]
        for axis, count in enumerate(grid.cells):
            for number in [0] * (not self.level) + numbers[axis]:
                index = np.asarray(slab.xs if axis == 0 else range(count))
                wave = np.cos(np.pi * number * (index + 0.5) / count)
                slab.own(probe)[...] = wave.reshape(-1, *[1] * (grid.dimension - axis - 1))
                image[:] = 0
                self.add(probe, image)
                energy, size = slab.team.sum([probe[-2] @ image[-2], probe[-2] @ probe[-2]] if slab.is_last else [0, 0])
                lowest = min(lowest, energy / size)
        return lowest
