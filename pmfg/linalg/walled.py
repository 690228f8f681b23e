"""Multigrid on a grid with closed faces. The finest level is the grid's own stencil, and the others are graphs."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from pmfg.compiled.kernels import inline, kernel
from pmfg.compiled.lanes import LANES, flush_subnormals, load, restore_subnormals, store, zeros_with_slack
from pmfg.compiled.rows import Row, at
from pmfg.linalg import graph_stencil, prolongation
from pmfg.linalg.cycle import Level, Smoothing
from pmfg.linalg.graph import Piece
from pmfg.linalg.multigrid import MOST_COUPLING, Bare, Constants, Design
from pmfg.linalg.smoother import Smoother, passes
from pmfg.linalg.stencil import CARRY_UP, EDGE, PER_AXIS, RATE_UP, multiply
from pmfg.parallel.halo import Halo
from pmfg.parallel.slab import Slab, clear, steps_of

_MORE_PAIRS = 2  # of Jacobi steps, on each level than on the one before
_TILE = 64  # items whose lines of time stay in the first-level cache


def more_smoothing(smoothing: Smoothing, piece: Piece) -> Smoothing:
    """For the graph after a graph. A large node hides where its doors are, and more smoothing makes up for it."""
    return smoothing._replace(dampings=smoothing.dampings + _MORE_PAIRS * piece.is_halved * smoothing.dampings[:2])


class _Route(NamedTuple):
    """From items of one level to those of the next. The arrays of both are flat."""

    places: np.ndarray  # where each item's line of time begins: in the finer array, the weights, and the coarser array
    stride: int  # between steps in the first two
    steps: int
    weights: np.ndarray

    @property
    def variant(self) -> str:
        return self.weights.dtype.char


@kernel
def _gather(route: _Route, is_weighted: bool, fine: np.ndarray, coarse: np.ndarray) -> None:
    before, (places, stride, steps, weights) = flush_subnormals(), route
    for item in range(len(places) if stride == 1 else 0):
        source, weight, target = _lines_of(route, item, fine, coarse)
        for k in range(1, steps + 1, LANES):
            values = load(source, k) * load(weight, k) if is_weighted else load(source, k)
            store(target, k, steps + 1, load(target, k) + values)
    for first in range(0, 0 if stride == 1 else len(places), _TILE):
        for k in range(1, steps + 1):
            for item in range(first, min(first + _TILE, len(places))):
                share = weights[np.uint64(places[item, 1] + k * stride)] if is_weighted else 1.0
                coarse[np.uint64(places[item, 2] + k)] += share * fine[np.uint64(places[item, 0] + k * stride)]
    restore_subnormals(before)


@kernel
def _spread(route: _Route, is_weighted: bool, coarse: np.ndarray, fine: np.ndarray) -> None:
    before, (places, stride, steps, weights) = flush_subnormals(), route
    for item in range(len(places) if stride == 1 else 0):
        target, weight, source = _lines_of(route, item, fine, coarse)
        for k in range(1, steps + 1, LANES):
            store(target, k, steps + 1, load(source, k) * load(weight, k) if is_weighted else load(source, k))
    for first in range(0, 0 if stride == 1 else len(places), _TILE):
        for k in range(1, steps + 1):
            for item in range(first, min(first + _TILE, len(places))):
                share = weights[np.uint64(places[item, 1] + k * stride)] if is_weighted else 1.0
                fine[np.uint64(places[item, 0] + k * stride)] = share * coarse[np.uint64(places[item, 2] + k)]
    restore_subnormals(before)


@inline
def _lines_of(route: _Route, item: int, fine: np.ndarray, coarse: np.ndarray) -> tuple[Row, Row, Row]:
    """Between two graphs each of them is a row."""
    places = route.places
    return at(fine, (places[item, 0],)), at(route.weights, (places[item, 1],)), at(coarse, (places[item, 2],))


class _Level(Level):
    """The transfers to a coarser graph, which the grid and the graphs share. Vectors are 0 outside the free cells."""

    coarser: "_GraphLevel | None"
    volumes: np.ndarray | float = 1.0

    def __init__(self, slab: Slab, spare: np.ndarray, coarser: list[Piece], design: Design) -> None:
        _, smoothing, self._is_varied = design
        self._slab, self._spare, self.smoothing = slab, spare, smoothing
        self._weights = zeros_with_slack(spare.shape[1:], spare.dtype)
        self.coarser = _GraphLevel(slab, coarser, design._replace(smoothing=self._next_smoothing)) if coarser else None

    @property
    def _next_smoothing(self) -> Smoothing:
        return self.smoothing

    def _connect(self, nodes: np.ndarray, links: list[np.ndarray], stride: int) -> None:
        """Given where this level's nodes are in a component, and the crossing links' three coefficients and G."""
        assert self.coarser is not None
        piece, steps = self.coarser.piece, self._slab.grid.steps
        _, sources, _, bundles = piece.crossings

        def route(places: np.ndarray, owners: np.ndarray, targets: np.ndarray) -> _Route:
            return _Route(
                np.column_stack([places, owners, targets * (steps + 2)]), stride, steps, self._weights.ravel()
            )

        self._nodes = route(nodes, nodes, piece.parents)
        self._links = [route(places, nodes[sources], bundles) for places in links]

    def _add_up(self, fine: np.ndarray, coarse: np.ndarray, weighted: int) -> None:
        assert self.coarser is not None
        coarse[:] = 0
        for component, (source, target) in enumerate(zip(fine, coarse, strict=True)):
            _gather(self._nodes, component < weighted, source.ravel(), target.ravel())
        self.coarser.piece.nodes.fold(self._slab.comm, coarse)

    def _merge(self, coefficients: np.ndarray, c: np.ndarray, diffusion: np.ndarray, constants: Constants) -> None:
        """The spare vector holds each node's raw weight and typical v, times its volume."""
        coarser, spare = self.coarser, self._spare
        assert coarser is not None
        self._add_up(spare, coarser._spare, 0)
        coarser._spare /= coarser.volumes
        coarser.piece.nodes.fill(self._slab.comm, coarser._spare)
        _spread(self._nodes, False, coarser._spare[0].ravel(), self._weights.ravel())
        np.divide(spare[0], self._weights * self.volumes, out=self._weights, where=self._weights > 0)
        np.maximum(self._weights, 1, out=spare[0])
        spare[0] *= c
        self._add_up(spare[:1], coarser.graph.c[None], 1)
        merged, (*routes, to_diffusion) = coarser.graph.coefficients, self._links
        merged[:] = 0
        for kind, route in enumerate(routes):
            _gather(route, kind != graph_stencil.EDGE, coefficients.ravel(), merged[kind].ravel())
        coarser.join(merged, merged[graph_stencil.EDGE])
        if self._is_varied:
            coarser.graph.diffusion[:] = 0
            _gather(to_diffusion, False, diffusion.ravel(), coarser.graph.diffusion.ravel())
            coarser.join(coarser.graph.diffusion, coarser.graph.diffusion)
        spare[:] = 0
        coarser.prepare(constants._replace(viscosities=None) if self._is_varied else constants)

    def solve(self, right: np.ndarray, x: np.ndarray) -> None:
        x[:] = 0
        self.smooth(right, x)

    def restrict(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.coarser is not None
        self._add_up(residual, self.coarser.right, 1)
        return self.coarser.right, self.coarser.x

    def prolong(self, x: np.ndarray, adds: bool) -> None:
        assert self.coarser is not None
        spare = self._spare
        if adds:
            spare[:] = 0  # It held the residual, in its ghosts too.
        else:
            self.clear(x)
        self.coarser.piece.nodes.fill(self._slab.comm, self.coarser.x)
        for component in range(2):
            _spread(self._nodes, component == 1, self.coarser.x[component].ravel(), spare[component].ravel())
        self._fill(spare)
        self._add_interpolated(spare, x)

    @abstractmethod
    def _fill(self, x: np.ndarray) -> None: ...

    @abstractmethod
    def _add_interpolated(self, flat: np.ndarray, x: np.ndarray) -> None: ...


class WalledLevel(_Level):
    """The `shape` is as for `Bare`."""

    def __init__(self, slab: Slab, shape: tuple[np.ndarray, np.ndarray], pieces: list[Piece], design: Design) -> None:
        dtype, smoothing, _ = design
        super().__init__(slab, slab.field(2, dtype=dtype), pieces, design)
        self._bare, self.volumes = Bare(slab, shape, design), slab.volumes if slab.is_graded else 1.0
        self.stencil, strides = self._bare.stencil, slab.frame.strides
        self._smoother, self._halo = Smoother(slab, dtype, smoothing.dampings), Halo(slab)

        cells, apart = np.flatnonzero(self.stencil.mass), self._weights.size
        _, sources, sides, _ = pieces[0].crossings
        axes, is_backward = np.divmod(sides, 2)
        places = cells[sources] + PER_AXIS * axes * apart
        rates, carries = (places + (kind + is_backward) * apart for kind in (RATE_UP, CARRY_UP))
        edges = cells[sources] - is_backward * strides[axes]
        links = [rates, carries, edges + (PER_AXIS * axes + EDGE) * apart, edges + axes * apart]
        self._connect(cells, links, slab.size)

    def borrow(self, room: np.ndarray) -> None:
        """Work in a vector that may hold anything."""
        self._spare = room
        clear(room)

    def clear(self, x: np.ndarray) -> None:
        clear(x)

    def prepare(self, constants: Constants, least_v: float = 0.0) -> None:
        """As on a box."""
        slab, spare = self._slab, self._spare
        self._bare.prepare(constants)
        self.stencil = stencil = self._bare.stencil
        self._smoother.prepare(stencil, spare)
        prolongation.find_weights(stencil, least_v, spare)
        if constants.is_lagged and len(slab.times) > 1:
            spare[0, -2] = spare[0, -3]
        if slab.is_graded:
            steps_of(spare)[...] *= slab.volumes
        self._merge(stencil.coefficients, stencil.coefficients[-1], stencil.diffusion, constants)

    def _fill(self, x: np.ndarray) -> None:
        self._halo.fill(x)
        self._wrap(x)

    def _wrap(self, x: np.ndarray) -> None:
        slab = self._slab
        for axis, wall in enumerate(slab.grid.walls if slab.active else ()):
            if not wall and slab.layout[axis + 1] == 1:
                slab.fill_along(x, axis)

    def smooth(self, right: np.ndarray, x: np.ndarray) -> None:
        self._smoother.smooth(self.stencil, right, x, self._spare)

    def residual(self, right: np.ndarray, x: np.ndarray) -> np.ndarray:
        multiply(self.stencil, x, self._spare)
        return np.subtract(right, self._spare, out=self._spare)

    def _add_interpolated(self, flat: np.ndarray, x: np.ndarray) -> None:
        prolongation.add_interpolated(self.stencil, flat, x)
        self._wrap(x)


class _GraphLevel(_Level):
    def __init__(self, slab: Slab, pieces: list[Piece], design: Design) -> None:
        self.piece, length, dtype = pieces[0], slab.grid.steps + 2, design.dtype
        piece, line = self.piece, (self.piece.nodes.size, length)
        with slab.comm.agree():
            spare, self.right, self.x = (zeros_with_slack((2, *line), dtype) for _ in range(3))
            shapes = (
                (3, piece.links.size, length),
                line,
                (len(piece.volumes), 4, length),
                (graph_stencil.LINES, length + LANES),
            )
            links, c, factors, sums = (zeros_with_slack(shape, dtype) for shape in shapes)
            diffusion = zeros_with_slack((piece.links.size, length if design.is_varied else LANES), dtype)
        super().__init__(slab, spare, pieces[1:], design)
        self.volumes = np.append(piece.volumes, np.ones(line[0] - len(piece.volumes))).astype(dtype)[:, None]
        mass = piece.volumes * slab.grid.steps
        self.graph = graph_stencil.GraphStencil(
            piece.offsets, piece.ends, links, diffusion, mass, c, factors, sums, design.is_varied
        )
        if self.coarser:
            crossing = self.coarser.piece.crossings[0] * length
            self._connect(np.arange(len(mass)) * length, [crossing + kind * links[0].size for kind in (0, 1, 2, 0)], 1)

    @property
    def _next_smoothing(self) -> Smoothing:
        return more_smoothing(self.smoothing, self.piece)

    def join(self, sums: np.ndarray, thinned: np.ndarray) -> None:
        """Complete the ranks' sums over the links. Those in the view `thinned` act over a greater distance."""
        self.piece.links.fold(self._slab.comm, sums)
        thinned[: len(self.piece.thinning)] *= self.piece.thinning[:, None]
        self.piece.links.fill(self._slab.comm, sums)

    def prepare(self, constants: Constants) -> None:
        self.graph = own = self.graph._replace(
            is_lagged=constants.is_lagged, decay=constants.decay, loss=constants.loss
        )
        if constants.viscosities is not None:
            axes = self.piece.axes
            own.diffusion[: len(axes)] = constants.viscosities[axes, 0] * self.piece.conductances[:, None]
        spare, pull = self._spare, self.x[0]
        own.factors[:, 0] = 0
        if not self.coarser:
            np.minimum(own.c, MOST_COUPLING * self._slab.grid.steps * self.volumes, out=own.c)
            graph_stencil.factorise(own)
            return
        if self.smoothing.keeps_monotone:
            graph_stencil.keep_monotone(own)
        for first in passes(self._slab.grid.steps, constants.is_lagged):
            graph_stencil.find_pull(own, first, pull)
            self._fill(pull[:, first:])
            graph_stencil.find_least_e(own, first, pull)
        graph_stencil.factorise(own)
        graph_stencil.find_weights(own, spare)
        if constants.is_lagged and self._slab.grid.steps > 1:
            spare[0, :, -2] = spare[0, :, -3]
        spare *= self.volumes
        self._merge(own.coefficients, own.c, own.diffusion, constants)

    def _fill(self, x: np.ndarray) -> None:
        self.piece.neighbours.fill(self._slab.comm, x)

    def smooth(self, right: np.ndarray, x: np.ndarray) -> None:
        # On the last level no node has a neighbour, so one whole step is exact. The other returns it to x.
        spare, dampings = self._spare, np.array(self.smoothing.dampings if self.coarser else (1.0, 0.0))
        if self.piece.neighbours.lends:
            for damping in dampings[:, None]:
                self._fill(x)
                graph_stencil.relax(self.graph, damping, right, x, spare)
                x, spare = spare, x
        else:
            graph_stencil.relax(self.graph, dampings, right, x, spare)

    def residual(self, right: np.ndarray, x: np.ndarray) -> np.ndarray:
        self._fill(x)
        graph_stencil.find_residual(self.graph, right, x, self._spare)
        return self._spare

    def _add_interpolated(self, flat: np.ndarray, x: np.ndarray) -> None:
        graph_stencil.add_interpolated(self.graph, self._slab.grid.dimension, flat, x)
