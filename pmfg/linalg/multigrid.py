"""An approximate inverse of the forward-backward stencil: multigrid in space, exact in time.

Each level merges pairs of cells, down to a single cell, where one line solve is exact. A fast cycle passes the
right-hand side down to that cell, and smooths only on the way back up, so it needs no residuals. The unit of time is
its whole span.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pmfg.compiled.lanes import zeros_with_slack
from pmfg.linalg.coarsening import Coarsening, along
from pmfg.linalg.cycle import Level, Smoothing
from pmfg.linalg.plan import Plan, merged_grid, owners_of, plan_for
from pmfg.linalg.prolongation import find_slopes, find_weights, keep_monotone
from pmfg.linalg.smoother import Smoother, relax
from pmfg.linalg.stencil import CARRY_DOWN, EDGE, PER_AXIS, RATE_DOWN, Stencil, make_ready, multiply
from pmfg.parallel.layout import Layout, block_layout
from pmfg.parallel.slab import Slab, clear, steps_of
from pmfg.problem.grid import Grid

# Full steps carry values a whole cell downstream, and damped ones smooth diffusion.
FAST = Smoothing((0.75, 1.0) * 3)
# Where coefficients jump, full steps can diverge, and some of the right-hand side must stay in its own cell.
ROBUST = Smoothing((0.6,) * 4, smooths_first=True)

_FEWEST_CELLS_PER_RANK = 4096  # With fewer, a level's messages cost more than its work.
# Where v is held at the end, u is free by a constant. A larger c on the last level would make that one of rounding.
MOST_COUPLING = 1e3


def coarse_layout(finer: Layout, grid: Grid, size: int) -> Layout:
    """For a coarse level of so many cells in space and time. It keeps the finer one's until it needs fewer ranks."""
    ranks = max(1, min(finer.ranks, size // _FEWEST_CELLS_PER_RANK))
    fits = all(count <= cells for count, cells in zip(finer[1:], grid.cells, strict=False))
    return finer if fits and ranks == finer.ranks else block_layout(grid, ranks)


class Design(NamedTuple):
    dtype: type
    smoothing: Smoothing
    is_varied: bool = False  # The viscosity is given for each edge and time, and not for each axis alone.


class Constants(NamedTuple):
    """What a stencil has beside its cells' coefficients."""

    viscosities: np.ndarray | None  # by axis, slice and edge, or 1 long in those two; None if G is set already
    is_lagged: bool = False
    decay: float = 0.0
    loss: float = 0.0


def new_diffusion(slab: Slab, design: Design) -> np.ndarray:
    if design.is_varied:
        return slab.field(slab.grid.dimension, dtype=design.dtype)
    return zeros_with_slack((slab.grid.dimension, 1, slab.size), design.dtype)


def complete(slab: Slab, stencil: Stencil, conductance: np.ndarray, constants: Constants) -> Stencil:
    """Give a stencil its constants, and fill its ghosts. Only an axis's own coefficients are read across its ends."""
    if constants.viscosities is not None:
        np.multiply(constants.viscosities, conductance[:, None], out=stencil.diffusion, casting="same_kind")
    for axis in range(slab.grid.dimension if slab.active else 0):
        slab.fill_along(stencil.coefficients[PER_AXIS * axis : PER_AXIS * (axis + 1)], axis, mirror=False)
        if constants.viscosities is None:
            slab.fill_along(stencil.diffusion[axis], axis, mirror=False)
    return stencil._replace(is_lagged=constants.is_lagged, decay=constants.decay, loss=constants.loss)


class Bare:
    """A grid's stencil, with no coarser levels. Making it is collective.

    `free` is a slice, and `reach` has one for each side of a cell, by which diffusion through it is multiplied.
    """

    def __init__(self, slab: Slab, shape: tuple[np.ndarray, np.ndarray], design: Design) -> None:
        (free, reach), strides, mass = shape, slab.frame.strides, zeros_with_slack((slab.size,), design.dtype)
        slab.inner(mass)[...] = slab.inner(slab.weighed(free)) * slab.grid.steps
        sides = np.zeros((len(strides), 2, 3, slab.size))  # as fields of one step, so that their ghosts can be filled
        slab.inner(sides[:, :, 1])[...] = slab.inner(reach.reshape(-1, 2, slab.size))
        for axis in range(len(strides) if slab.active else 0):
            slab.fill_along(sides[axis], axis, mirror=False)
        edges = np.array(
            [np.maximum(ahead, np.roll(behind, -s)) for (ahead, behind), s in zip(sides[:, :, 1], strides, strict=True)]
        )
        edges *= [slab.areas(axis) * slab.over_gaps(2 * axis) for axis in range(len(strides))]
        self._slab, self._conductance = slab, edges * slab.frame.inverse_h[:, None] ** 2
        coefficients = slab.field(PER_AXIS * len(strides) + 1, dtype=design.dtype)
        self.stencil = Stencil(coefficients, mass, new_diffusion(slab, design), strides)

    def prepare(self, constants: Constants) -> None:
        steps_of(self.stencil.coefficients[EDGE::PER_AXIS])[...] *= self._conductance[:, None] > 0
        self.stencil = complete(self._slab, self.stencil, self._conductance, constants)


class BoxLevel(Level):
    """`sizes` gives the cells' widths along each axis, over the finest level's mean `widths`."""

    def __init__(
        self, slab: Slab, sizes: list[np.ndarray], widths: tuple[float, ...], design: Design, plan: Plan
    ) -> None:
        (dtype, smoothing, self._is_varied), grid = design, slab.grid
        self.slab, self._sizes, self._dtype, self.smoothing = slab, sizes, dtype, smoothing
        self._is_merged = any(size.mean() > 1 + 1e-9 for size in sizes)
        self._spare = slab.field(2, dtype=dtype)  # If another takes its place, this one is never touched.
        self.smoother = Smoother(slab, dtype, smoothing.dampings)
        volume = reduce(np.multiply, [along(slab, axis, size) for axis, size in enumerate(sizes)])
        self._volume: np.ndarray = volume.astype(dtype)
        # 1 over the distance to the next cell; 0 where there is none.
        self._nearness = [2 / (size + np.roll(size, -1)) for size in sizes]
        for axis in grid.graded_axes:  # The finest level's nodes lie off its cells' centres.
            self._nearness[axis] = 1 / grid.spacing(axis).gaps[1:]
        for nearness, wall in zip(self._nearness, grid.walls, strict=True):
            nearness[-1] *= not wall and len(nearness) > 1
        self._conductance = np.array(
            [
                self._volume * along(slab, axis, self._nearness[axis] / sizes[axis]) / h**2
                for axis, h in enumerate(widths)
            ]
        )
        mass = zeros_with_slack((slab.size,), dtype)
        slab.inner(mass)[...] = slab.inner(self._volume) * grid.steps
        coefficients = slab.field(PER_AXIS * grid.dimension + 1, dtype=dtype)
        self.stencil = Stencil(coefficients, mass, new_diffusion(slab, design), slab.frame.strides)

        self.coarser: BoxLevel | None = None
        if plan:
            self._owners = list(map(owners_of, grid.cells, plan[0]))
            merged = list(map(np.bincount, self._owners, sizes))
            coarse = merged_grid(grid, plan[0])
            layout = coarse_layout(slab.layout, coarse, coarse.size)
            self.coarser = BoxLevel(Slab(slab.comm, coarse, layout), merged, widths, design, plan[1:])
            self._coarsening = Coarsening(slab, self.coarser.slab, plan[0], dtype)
            self._coarse_right = self.coarser.slab.field(2, dtype=dtype)
            self._coarse_x: np.ndarray = self.coarser.slab.field(2 + 2 * grid.dimension, dtype=dtype)

    def borrow(self, room: np.ndarray) -> None:
        """Work in a vector that may hold anything."""
        self._spare = room
        # A cycle that smooths only on the way up leaves it free until then. A stationary one's is mostly untouched.
        is_free = self.coarser and not (self.smoothing.smooths_first or self.slab.grid.is_stationary)
        if is_free and self._coarse_x.size <= room.size:
            self._coarse_x = room.reshape(-1)[: self._coarse_x.size].reshape(self._coarse_x.shape)

    def prepare(self, constants: Constants, least_v: float = 0.0) -> None:
        """Complete this level's stencil from its own cells' coefficients, and derive the coarser ones.

        The v of the vector that it works in holds v's typical size.
        """
        slab, coefficients, coarser = self.slab, self.stencil.coefficients, self.coarser
        for axis, nearness in enumerate(self._nearness):
            edges = slab.unfolded(coefficients[PER_AXIS * axis + EDGE, 1:-1]).swapaxes(0, axis + 1)
            edges[0] = 0
            if not nearness[-1] and slab.has_ends(axis)[1]:
                edges[-2] = 0
        self.stencil = complete(slab, self.stencil, self._conductance, constants)
        if coarser is None:
            np.minimum(coefficients[-1], MOST_COUPLING * self.stencil.mass, out=coefficients[-1])
            return
        if self._is_merged and self.smoothing.keeps_monotone:
            keep_monotone(self.stencil)
        self._find_weights(coarser, least_v)
        self.smoother.prepare(self.stencil, self._spare)
        for index, merged in enumerate(coarser.stencil.coefficients):
            axis, kind = divmod(index, PER_AXIS)
            factor = self._crossing(axis, kind) if axis < len(self._sizes) else None
            source = coefficients[index : index + 1]
            if factor is None:
                # c meets the weights twice, in v and in its equation. But a cell whose v is held is in the way of
                # the others too, so a small weight counts only once.
                source = self._spare[:1]
                np.maximum(self._coarsening.weights[1:-1], 1, out=source[0, 1:-1])
                source[0, 1:-1] *= coefficients[index, 1:-1]
            self._coarsening.restrict(source, merged[None], int(kind != EDGE), factor)
        for axis, merged in enumerate(coarser.stencil.diffusion if self._is_varied else ()):
            self._coarsening.restrict(self.stencil.diffusion[axis][None], merged[None], 0, self._crossing(axis, EDGE))
        coarser.prepare(constants._replace(viscosities=None) if self._is_varied else constants)

    def _find_weights(self, coarser: "BoxLevel", least_v: float) -> None:
        """A merged cell's v is shared among its parts by how freely each one's can change.

        Equal shares fail where c or E varies by orders of magnitude.
        """
        find_weights(self.stencil, least_v, self._spare)
        if self.stencil.is_lagged and len(self.slab.times) > 1:
            self._spare[0, -2] = self._spare[0, -3]
        self._coarsening.restrict(self._spare, coarser._spare, 0, self._volume)
        coarser._spare[:, 1:-1] /= coarser._volume
        self._coarsening.weigh(self._spare[0], coarser._spare[:1])

    def _crossing(self, axis: int, kind: int) -> np.ndarray:
        """What of a coefficient crosses a face of the merged cell. An edge's is thinned by the greater distance."""
        assert self.coarser is not None
        owners, nearness = self._owners[axis], self.coarser._nearness[axis]
        if kind in (RATE_DOWN, CARRY_DOWN):
            share = np.diff(owners, prepend=-1) * (nearness[owners - 1] > 0)
        else:
            share = np.diff(owners, append=len(nearness)) * nearness[owners]
            share = share / np.maximum(self._nearness[axis], 1e-30) if kind == EDGE else share > 0
        return along(self.slab, axis, share.astype(self._dtype))

    def clear(self, x: np.ndarray) -> None:
        clear(x)

    def solve(self, right: np.ndarray, x: np.ndarray) -> None:
        self._spare[:] = x[:] = 0
        relax(self.stencil, self.smoother.jacobi._replace(dampings=np.ones(1)), right, self._spare, x)

    def smooth(self, right: np.ndarray, x: np.ndarray) -> None:
        make_ready(self.stencil, self._spare)
        self.smoother.smooth(self.stencil, right, x, self._spare)

    def residual(self, right: np.ndarray, x: np.ndarray) -> np.ndarray:
        multiply(self.stencil, x, self._spare)
        np.subtract(steps_of(right), steps_of(self._spare), out=steps_of(self._spare))
        return self._spare

    def restrict(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._coarsening.restrict(residual, self._coarse_right, 1)
        return self._coarse_right, self._coarse_x[:2]

    def prolong(self, x: np.ndarray, adds: bool) -> None:
        assert self.coarser is not None
        find_slopes(self.coarser.stencil, self._coarse_x)
        self._coarsening.prolong(self._coarse_x, self.smoother.jacobi.wraps, self._spare if adds else x)
        if adds:
            x[:, 1:-1] += steps_of(self._spare)


def finest_level(slab: Slab, design: Design, plan: Plan | None = None) -> BoxLevel:
    sizes = [slab.grid.spacing(axis).widths for axis in range(slab.grid.dimension)]
    return BoxLevel(slab, sizes, slab.grid.widths, design, plan_for(slab.grid) if plan is None else plan)
