"""The stencil on a graph, with its smoother. Each does what its namesake does on a grid.

A vector has the shape (2, nodes, steps + 2), so that here the lanes run along time.
"""

from typing import NamedTuple

import numpy as np

from pmfg.compiled.cache import helper, kernel
from pmfg.compiled.elementary import positive
from pmfg.compiled.lanes import LANES, flush_subnormals, load, restore_subnormals, store
from pmfg.compiled.rows import at
from pmfg.linalg.merging import freedom_of, trusted_share
from pmfg.linalg.smoother import MARGIN

RATE, CARRY, EDGE = range(3)
BACKWARD, FORWARD, OWN = 3, 4, 5  # with those three, the rows of `sums`; the last is the mass plus G


class Net(NamedTuple):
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
def _apply(net: Net, node: int, x: np.ndarray) -> None:
    """Set `sums` to the node's coefficients and its two equations, without c v."""
    values, sums, mass, last = net.coefficients, net.sums, net.mass[node], x.shape[2] - 2
    u, v, links = at(x, (0, node, 0)), at(x, (1, node, 0)), range(net.offsets[node], net.offsets[node + 1])
    for k in range(1, last + 1, LANES):
        own_u, own_v = load(u, k), load(v, k)
        backward, forward = mass * (own_u - load(u, k + 1)), mass * (own_v - load(v, k - 1))
        carries = edges = 0.0 * own_u
        rates, own = edges + net.decay * mass, edges + mass * (1.0 + net.loss)
        backward += (rates + net.loss * mass) * own_u
        forward += net.loss * mass * own_v
        for link in links:
            other, twin, g = net.ends[link, 0], net.ends[link, 1], load(at(net.diffusion, (link, 0)), k * net.is_varied)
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
    for link in links if net.is_lagged else range(0):
        other, twin = net.ends[link, 0], net.ends[link, 1]
        sums[FORWARD, last] += values[CARRY, link, last] * (v[last - 1] - v[last])
        sums[FORWARD, last] -= values[CARRY, twin, last] * (x[1, other, last - 1] - x[1, other, last])
        sums[BACKWARD, last - 1] += values[RATE, link, last] * (u[last] - x[0, other, last])


@kernel
def find_residual(net: Net, right: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for node in range(len(net.mass)):
        _apply(net, node, x)
        for k in range(1, x.shape[2] - 1):
            out[0, node, k] = right[0, node, k] - net.sums[BACKWARD, k] + net.c[node, k] * x[1, node, k]
            out[1, node, k] = right[1, node, k] - net.sums[FORWARD, k]


@kernel
def relax(net: Net, dampings: np.ndarray, right: np.ndarray, x: np.ndarray, spare: np.ndarray) -> None:
    """Jacobi steps, which alternate between x and spare."""
    before = flush_subnormals()
    for damping in dampings:
        _step(net, damping, right, x, spare)
        x, spare = spare, x
    restore_subnormals(before)


@helper
def _step(net: Net, damping: float, right: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    sums, lines, last = net.sums, net.lines, x.shape[2] - 2
    for node in range(len(net.mass)):
        _apply(net, node, x)
        mass = link = net.mass[node]
        p = q = 0.0
        for k in range(last, 0, -1):
            lag, carry, b = 1.0 * (net.is_lagged and k == last), sums[CARRY, k], np.float64(sums[OWN, k])
            a, c, e = b + sums[RATE, k], positive(np.float64(net.c[node, k])), max(sums[EDGE, k], net.least_e[node, k])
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
def keep_monotone(net: Net) -> None:
    values = net.coefficients
    for node in range(len(net.mass)):
        least = net.lines[:, 0]
        least[:] = 0.0
        for link in range(net.offsets[node], net.offsets[node + 1]):
            for k in range(1, len(least) - 1):
                lead, edge = np.float64(values[RATE, link, k] - values[CARRY, link, k]), values[EDGE, link, k]
                least[k] += lead * lead / (4.0 * edge) if edge > 0.0 else 0.0
        for k in range(1, len(least) - 1):
            net.c[node, k] = min(max(net.c[node, k], least[k]), 1e30)


@kernel
def find_freedom(net: Net, x: np.ndarray) -> None:
    """Set u to the freedom, from the typical size that v holds."""
    before, sums, last = flush_subnormals(), net.sums, x.shape[2] - 2
    for node in range(len(net.mass)):
        _apply(net, node, x)
        for k in range(1, last + 1, LANES):
            b = load(at(sums, (OWN, 0)), k)
            a, c, e = b + load(at(sums, (RATE, 0)), k), load(at(net.c, (node, 0)), k), load(at(sums, (EDGE, 0)), k)
            freedom = freedom_of(load(at(x, (1, node, 0)), k), a, b, load(at(sums, (CARRY, 0)), k), c, e)
            store(at(x, (0, node, 0)), k, last + 1, freedom)
    restore_subnormals(before)


@kernel
def find_pull(net: Net, first: int, pull: np.ndarray) -> None:
    before = flush_subnormals()
    for node in range(len(net.mass)):
        mass = net.mass[node]
        for k in range(first, pull.shape[1] - 1):
            a, e = mass * (1.0 + net.loss), net.least_e[node, k] / MARGIN + mass * mass * pull[node, k - 1]
            for link in range(net.offsets[node], net.offsets[node + 1]):
                a += net.diffusion[link, k * net.is_varied] + net.coefficients[RATE, link, k]
                e += net.coefficients[EDGE, link, k]
            pull[node, k] = e / (a * a + positive(np.float64(net.c[node, k])) * e)
    restore_subnormals(before)


@kernel
def find_least_e(net: Net, first: int, pull: np.ndarray) -> None:
    before, last = flush_subnormals(), pull.shape[1] - 2
    for node in range(len(net.mass)):
        for k in range(first, last + 1):
            total, felt = 0.0, k - (net.is_lagged and k == last)
            for link in range(net.offsets[node], net.offsets[node + 1]):
                rate = net.diffusion[link, k * net.is_varied] + net.coefficients[RATE, net.ends[link, 1], k]
                total += rate * rate * pull[net.ends[link, 0], felt]
            net.least_e[node, k] = MARGIN * total
    restore_subnormals(before)


@kernel
def add_leaning(net: Net, dimension: int, flat: np.ndarray, out: np.ndarray) -> None:
    """out += a vector that is constant on each merged node, with its u leaning towards the neighbours'."""
    before, values, end = flush_subnormals(), net.coefficients, flat.shape[2] - 1
    for node in range(len(net.mass)):
        links, u, v = range(net.offsets[node], net.offsets[node + 1]), at(out, (0, node, 0)), at(out, (1, node, 0))
        for k in range(1, end, LANES):
            own = total = load(at(flat, (0, node, 0)), k)
            e = 1e-30 + 0.0 * own
            for link in links:
                e += load(at(values, (EDGE, link, 0)), k)
            for link in links:
                share = trusted_share(load(at(values, (EDGE, link, 0)), k), e, dimension)
                total += share * (own - load(at(flat, (0, net.ends[link, 0], 0)), k))
            store(u, k, end, load(u, k) + total)
            store(v, k, end, load(v, k) + load(at(flat, (1, node, 0)), k))
    restore_subnormals(before)
