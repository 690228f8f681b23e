"""The stencil on a graph, with its smoother. Each does what its namesake does on a grid.

A vector has the shape (2, nodes, steps + 2), so that here the lanes run along time.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import positive
from pmfg.compiled.kernels import helper, inline, kernel
from pmfg.compiled.lanes import (
    LANES,
    first_lanes,
    flush_subnormals,
    larger,
    load,
    masked,
    next_lanes,
    previous_lanes,
    recur_backward,
    recur_forward,
    restore_subnormals,
    store,
)
from pmfg.compiled.rows import at
from pmfg.linalg.prolongation import trusted_share, weight_of
from pmfg.linalg.smoother import MARGIN

RATE, CARRY, EDGE = range(3)
BACKWARD, FORWARD, OWN = 3, 4, 5  # with those three, the rows of `sums`; the last is the mass plus G
_IS_LAST, LINES = 6, 7  # That row is 1 on the last step.


class GraphStencil(NamedTuple):
    offsets: np.ndarray
    ends: np.ndarray
    coefficients: np.ndarray  # (3, links, steps + 2)
    diffusion: np.ndarray  # G of each link, by time; or LANES times over, if it holds at all times
    mass: np.ndarray  # of each node
    c: np.ndarray
    factors: np.ndarray  # (nodes, 4, steps + 2): the smoother's. Until they are found, the first is the least e.
    sums: np.ndarray  # room for LINES lines, each longer by LANES
    is_varied: bool
    is_lagged: bool = False
    decay: float = 0.0
    loss: float = 0.0

    @property
    def variant(self) -> str:
        return self.c.dtype.char


@helper
def _add_up(graph: GraphStencil, node: int) -> None:
    """Set `sums` to the node's own coefficients."""
    values, mass = graph.coefficients, graph.mass[node]
    for k in range(1, values.shape[2] - 1, LANES):
        carries = edges = first_lanes(load(at(graph.c, (node, 0)), k), 0)
        rates, own = edges + graph.decay * mass, edges + mass * (1.0 + graph.loss)
        for link in range(graph.offsets[node], graph.offsets[node + 1]):
            own += load(at(graph.diffusion, (link, 0)), k * graph.is_varied)
            rates += load(at(values, (RATE, link, 0)), k)
            carries += load(at(values, (CARRY, link, 0)), k)
            edges += load(at(values, (EDGE, link, 0)), k)
        for row, total in ((RATE, rates), (CARRY, carries), (EDGE, edges), (OWN, own)):
            store(at(graph.sums, (row, 0)), k, k + LANES, total)


@inline
def _apply(graph: GraphStencil, node: int, x: np.ndarray) -> None:
    """Set `sums` to the node's two equations, without c v."""
    values, sums, mass, last = graph.coefficients, graph.sums, graph.mass[node], x.shape[2] - 2
    u, v, links = at(x, (0, node, 0)), at(x, (1, node, 0)), range(graph.offsets[node], graph.offsets[node + 1])
    for k in range(1, last + 1, LANES):
        own_u, own_v = load(u, k), load(v, k)
        backward = mass * (own_u - load(u, k + 1) + (graph.decay + graph.loss) * own_u)
        forward = mass * (own_v - load(v, k - 1) + graph.loss * own_v)
        lag, is_lagged = load(at(sums, (_IS_LAST, 0)), k), graph.is_lagged and k + LANES > last
        carried = own_v + masked(load(v, k - 1), lag) - masked(own_v, lag) if is_lagged else own_v
        for link in links:
            other, twin = graph.ends[link, 0], graph.ends[link, 1]
            g, its = load(at(graph.diffusion, (link, 0)), k * graph.is_varied), at(x, (1, other, 0))
            fall, its_v = own_u - load(at(x, (0, other, 0)), k), load(its, k)
            backward += (g + load(at(values, (RATE, link, 0)), k)) * fall
            forward += g * (own_v - its_v) + load(at(values, (EDGE, link, 0)), k) * fall
            if is_lagged:
                its_v += masked(load(its, k - 1), lag) - masked(its_v, lag)
            forward += load(at(values, (CARRY, link, 0)), k) * carried - load(at(values, (CARRY, twin, 0)), k) * its_v
        store(at(sums, (BACKWARD, 0)), k, k + LANES, backward)
        store(at(sums, (FORWARD, 0)), k, k + LANES, forward)
    for link in links if graph.is_lagged else range(0):
        sums[BACKWARD, last - 1] += values[RATE, link, last] * (u[last] - x[0, graph.ends[link, 0], last])


@kernel
def find_residual(graph: GraphStencil, right: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for node in range(len(graph.mass)):
        _apply(graph, node, x)
        for k in range(1, x.shape[2] - 1):
            out[0, node, k] = right[0, node, k] - graph.sums[BACKWARD, k] + graph.c[node, k] * x[1, node, k]
            out[1, node, k] = right[1, node, k] - graph.sums[FORWARD, k]


@kernel
def relax(graph: GraphStencil, dampings: np.ndarray, right: np.ndarray, x: np.ndarray, spare: np.ndarray) -> None:
    """Jacobi steps, which alternate between x and spare."""
    before = flush_subnormals()
    for damping in dampings:
        _step(graph, damping, right, x, spare)
        x, spare = spare, x
    restore_subnormals(before)


@kernel
def factorise(graph: GraphStencil) -> None:
    """Riccati's method, as on a grid. With four factors F for each step, the correction for a residual (r_0, r_1) is

        t = r_0 + link (F_0 t + F_1 r_1)_later,    y = r_1 + earlier v_earlier,
        u = F_0 t + F_1 y,                         v = F_2 y - F_3 t.

    `link` and `earlier` are the mass, less a lagged step's rate and carry. Those two are kept in the factors' ghosts.
    """
    before, sums, last = flush_subnormals(), graph.sums, graph.c.shape[1] - 2
    sums[_IS_LAST, last] = 1.0
    for node in range(len(graph.mass)):
        _add_up(graph, node)
        factors, mass, p = graph.factors[node], graph.mass[node], 0.0
        factors[0, 0], factors[1, 0] = graph.is_lagged * sums[RATE, last], graph.is_lagged * sums[CARRY, last]
        for k in range(last, 0, -1):
            lag, carry, b = 1.0 * (graph.is_lagged and k == last), sums[CARRY, k], np.float64(sums[OWN, k])
            a, e, own = b + sums[RATE, k], max(sums[EDGE, k], factors[0, k]), b + (1.0 - lag) * abs(carry)
            coupling = positive(np.float64(graph.c[node, k])) + positive(p)
            inverse = 1.0 / (a * own + coupling * e)
            factors[0, k], factors[1, k], factors[2, k] = own * inverse, coupling * inverse, a * inverse
            factors[3, k], p = e * inverse, (mass - lag * sums[RATE, k]) * (mass - lag * carry) * coupling * inverse
    restore_subnormals(before)


@helper
def _step(graph: GraphStencil, damping: float, right: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    sums, end, length = graph.sums, x.shape[2] - 1, x.shape[2]
    ts, rests, is_last = at(sums, (BACKWARD, 0)), at(sums, (FORWARD, 0)), at(sums, (_IS_LAST, 0))
    for node in range(len(graph.mass)):
        _apply(graph, node, x)
        f, mass, u, v = at(graph.factors, (node, 0, 0)), graph.mass[node], at(x, (0, node, 0)), at(x, (1, node, 0))
        t = step = later = first_lanes(load(u, 0), 0)
        for k in range(1 + (end - 2) // LANES * LANES, 0, -LANES):
            r_0 = (
                load(at(right, (0, node, 0)), k)
                - load(ts, k)
                + larger(load(at(graph.c, (node, 0)), k), 0.0) * load(v, k)
            )
            r_1 = load(at(right, (1, node, 0)), k) - load(rests, k)
            link, pushed = mass - f[0] * load(is_last, k + 1), first_lanes(load(f, length + k) * r_1, end - k)
            factor = first_lanes(link * load(f, k + 1), end - k - 1)
            t, later = recur_backward(factor, first_lanes(r_0, end - k) + link * next_lanes(pushed, later), t), pushed
            store(ts, k, k + LANES, t)
            store(rests, k, k + LANES, r_1)
        for k in range(1, end, LANES):
            earlier, t, r_1 = mass - f[length] * load(is_last, k), load(ts, k), load(rests, k)
            own, before = load(f, 2 * length + k), step
            step = recur_forward(earlier * own, own * r_1 - load(f, 3 * length + k) * t, before)
            y = r_1 + earlier * previous_lanes(step, before)
            store(at(out, (0, node, 0)), k, end, load(u, k) + damping * (load(f, k) * t + load(f, length + k) * y))
            store(at(out, (1, node, 0)), k, end, load(v, k) + damping * step)


@kernel
def keep_monotone(graph: GraphStencil) -> None:
    values = graph.coefficients
    for node in range(len(graph.mass)):
        least = graph.sums[OWN, : values.shape[2]]
        least[:] = 0.0
        for link in range(graph.offsets[node], graph.offsets[node + 1]):
            for k in range(1, len(least) - 1):
                lead, edge = np.float64(values[RATE, link, k] - values[CARRY, link, k]), values[EDGE, link, k]
                least[k] += min(lead * lead / (4.0 * edge), 1e30) if edge > 0.0 else 0.0
        for k in range(1, len(least) - 1):
            graph.c[node, k] = min(max(graph.c[node, k], least[k]), 1e30)


@kernel
def find_weights(graph: GraphStencil, x: np.ndarray) -> None:
    """Set u to the prolongation's weight, from the typical size that v holds."""
    before, sums, last = flush_subnormals(), graph.sums, x.shape[2] - 2
    for node in range(len(graph.mass)):
        _add_up(graph, node)
        for k in range(1, last + 1, LANES):
            b = load(at(sums, (OWN, 0)), k)
            a, c, e = b + load(at(sums, (RATE, 0)), k), load(at(graph.c, (node, 0)), k), load(at(sums, (EDGE, 0)), k)
            raw_weight = weight_of(load(at(x, (1, node, 0)), k), a, b, load(at(sums, (CARRY, 0)), k), c, e)
            store(at(x, (0, node, 0)), k, last + 1, raw_weight)
    restore_subnormals(before)


@kernel
def find_pull(graph: GraphStencil, first: int, pull: np.ndarray) -> None:
    before = flush_subnormals()
    for node in range(len(graph.mass)):
        mass = graph.mass[node]
        for k in range(first, pull.shape[1] - 1):
            a, e = mass * (1.0 + graph.loss), graph.factors[node, 0, k] / MARGIN + mass * mass * pull[node, k - 1]
            for link in range(graph.offsets[node], graph.offsets[node + 1]):
                a += graph.diffusion[link, k * graph.is_varied] + graph.coefficients[RATE, link, k]
                e += graph.coefficients[EDGE, link, k]
            pull[node, k] = e / (a * a + positive(np.float64(graph.c[node, k])) * e)
    restore_subnormals(before)


@kernel
def find_least_e(graph: GraphStencil, first: int, pull: np.ndarray) -> None:
    before, last = flush_subnormals(), pull.shape[1] - 2
    for node in range(len(graph.mass)):
        for k in range(first, last + 1):
            total, felt = 0.0, k - (graph.is_lagged and k == last)
            for link in range(graph.offsets[node], graph.offsets[node + 1]):
                rate = graph.diffusion[link, k * graph.is_varied] + graph.coefficients[RATE, graph.ends[link, 1], k]
                total += rate * rate * pull[graph.ends[link, 0], felt]
            graph.factors[node, 0, k] = MARGIN * total
    restore_subnormals(before)


@kernel
def add_interpolated(graph: GraphStencil, dimension: int, flat: np.ndarray, out: np.ndarray) -> None:
    """out += a vector that is constant on each merged node, with its u interpolated towards the neighbours'."""
    before, values, end = flush_subnormals(), graph.coefficients, flat.shape[2] - 1
    for node in range(len(graph.mass)):
        links, u, v = range(graph.offsets[node], graph.offsets[node + 1]), at(out, (0, node, 0)), at(out, (1, node, 0))
        for k in range(1, end, LANES):
            own = total = load(at(flat, (0, node, 0)), k)
            e = 1e-30 + 0.0 * own
            for link in links:
                e += load(at(values, (EDGE, link, 0)), k)
            for link in links:
                share = trusted_share(load(at(values, (EDGE, link, 0)), k), e, dimension)
                total += share * (own - load(at(flat, (0, graph.ends[link, 0], 0)), k))
            store(u, k, end, load(u, k) + total)
            store(v, k, end, load(v, k) + load(at(flat, (1, node, 0)), k))
    restore_subnormals(before)
