"""The stencil on a graph, with its smoother. Each does what its namesake does on a grid.

A vector has the shape (2, nodes, steps + 2), so that here the lanes run along time.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.elementary import positive
from pmfg.compiled.kernels import helper, kernel
from pmfg.compiled.lanes import LANES, flush_subnormals, load, restore_subnormals, store
from pmfg.compiled.rows import at
from pmfg.linalg.prolongation import trusted_share, weight_of
from pmfg.linalg.smoother import MARGIN

RATE, CARRY, EDGE = range(3)
BACKWARD, FORWARD, OWN = 3, 4, 5  # with those three, the rows of `sums`; the last is the mass plus G


class GraphStencil(NamedTuple):
    offsets: np.ndarray
    ends: np.ndarray
    coefficients: np.ndarray  # (3, links, steps + 2)
    diffusion: np.ndarray  # G of each link, by time; or LANES times over, if it holds at all times
    mass: np.ndarray  # of each node
    c: np.ndarray
    least_e: np.ndarray
    sums: np.ndarray  # room for six lines in the vectors' precision
    lines: np.ndarray  # and for four in double
    is_varied: bool
    is_lagged: bool = False
    decay: float = 0.0
    loss: float = 0.0

    @property
    def variant(self) -> str:
        return self.c.dtype.char


@helper
def _apply(graph: GraphStencil, node: int, x: np.ndarray) -> None:
    """Set `sums` to the node's coefficients and its two equations, without c v."""
    values, sums, mass, last = graph.coefficients, graph.sums, graph.mass[node], x.shape[2] - 2
    u, v, links = at(x, (0, node, 0)), at(x, (1, node, 0)), range(graph.offsets[node], graph.offsets[node + 1])
    for k in range(1, last + 1, LANES):
        own_u, own_v = load(u, k), load(v, k)
        backward, forward = mass * (own_u - load(u, k + 1)), mass * (own_v - load(v, k - 1))
        carries = edges = 0.0 * own_u
        rates, own = edges + graph.decay * mass, edges + mass * (1.0 + graph.loss)
        backward += (rates + graph.loss * mass) * own_u
        forward += graph.loss * mass * own_v
        for link in links:
            other, twin, g = (
                graph.ends[link, 0],
                graph.ends[link, 1],
                load(at(graph.diffusion, (link, 0)), k * graph.is_varied),
            )
            own += g
            rate, edge = load(at(values, (RATE, link, 0)), k), load(at(values, (EDGE, link, 0)), k)
            fall, its_v = own_u - load(at(x, (0, other, 0)), k), load(at(x, (1, other, 0)), k)
            backward += g * fall + rate * fall
            forward += g * (own_v - its_v) + edge * fall - load(at(values, (CARRY, twin, 0)), k) * its_v
            rates, carries, edges = rates + rate, carries + load(at(values, (CARRY, link, 0)), k), edges + edge
        for row, total in (
            (RATE, rates),
            (CARRY, carries),
            (EDGE, edges),
            (OWN, own),
            (BACKWARD, backward),
            (FORWARD, forward + carries * own_v),
        ):
            store(at(sums, (row, 0)), k, last + 1, total)
    for link in links if graph.is_lagged else range(0):
        other, twin = graph.ends[link, 0], graph.ends[link, 1]
        sums[FORWARD, last] += values[CARRY, link, last] * (v[last - 1] - v[last])
        sums[FORWARD, last] -= values[CARRY, twin, last] * (x[1, other, last - 1] - x[1, other, last])
        sums[BACKWARD, last - 1] += values[RATE, link, last] * (u[last] - x[0, other, last])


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


@helper
def _step(graph: GraphStencil, damping: float, right: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    sums, lines, last = graph.sums, graph.lines, x.shape[2] - 2
    for node in range(len(graph.mass)):
        _apply(graph, node, x)
        mass = link = graph.mass[node]
        p = q = 0.0
        for k in range(last, 0, -1):
            lag, carry, b = 1.0 * (graph.is_lagged and k == last), sums[CARRY, k], np.float64(sums[OWN, k])
            a, c, e = (
                b + sums[RATE, k],
                positive(np.float64(graph.c[node, k])),
                max(sums[EDGE, k], graph.least_e[node, k]),
            )
            own, earlier = b + (1.0 - lag) * abs(carry), mass - lag * carry
            coupling, forward = c + positive(link * p), right[1, node, k] - sums[FORWARD, k]
            source = right[0, node, k] - sums[BACKWARD, k] + c * x[1, node, k] + link * q
            inverse = 1.0 / (a * own + coupling * e)
            p, q, link = (
                earlier * coupling * inverse,
                (own * source + coupling * forward) * inverse,
                mass - lag * sums[RATE, k],
            )
            lines[k, 0], lines[k, 1] = p, q
            lines[k, 2], lines[k, 3] = earlier * a * inverse, (a * forward - e * source) * inverse
        step = 0.0
        for k in range(1, last + 1):
            out[0, node, k] = x[0, node, k] + damping * (lines[k, 0] * step + lines[k, 1])
            step = lines[k, 2] * step + lines[k, 3]
            out[1, node, k] = x[1, node, k] + damping * step


@kernel
def keep_monotone(graph: GraphStencil) -> None:
    values = graph.coefficients
    for node in range(len(graph.mass)):
        least = graph.lines[:, 0]
        least[:] = 0.0
        for link in range(graph.offsets[node], graph.offsets[node + 1]):
            for k in range(1, len(least) - 1):
                lead, edge = np.float64(values[RATE, link, k] - values[CARRY, link, k]), values[EDGE, link, k]
                least[k] += lead * lead / (4.0 * edge) if edge > 0.0 else 0.0
        for k in range(1, len(least) - 1):
            graph.c[node, k] = min(max(graph.c[node, k], least[k]), 1e30)


@kernel
def find_weights(graph: GraphStencil, x: np.ndarray) -> None:
    """Set u to the prolongation's weight, from the typical size that v holds."""
    before, sums, last = flush_subnormals(), graph.sums, x.shape[2] - 2
    for node in range(len(graph.mass)):
        _apply(graph, node, x)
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
            a, e = mass * (1.0 + graph.loss), graph.least_e[node, k] / MARGIN + mass * mass * pull[node, k - 1]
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
            graph.least_e[node, k] = MARGIN * total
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
