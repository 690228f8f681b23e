"""The scheme in plain NumPy, from the paper and the manual. It shares no code with pmfg, not even the parser."""

import numpy as np
import reference_controls
from scipy.special import erf, erfc

FUNCTIONS = vars(np) | {"min": np.minimum, "max": np.maximum, "erf": erf, "erfc": erfc}


class Scheme:
    """Fields have the axes (time, *space); w has (axis, side, time, *space)."""

    def __init__(self, problem, closes_by_mean=False):
        self.problem, grid, self.closes_by_mean = problem, problem.grid, closes_by_mean
        self.cells, self.walls = grid.cells, [kind == "wall" for kind in grid.boundary]
        self.sides = np.subtract(grid.upper, grid.lower)
        self.h, self.dt, self.nu = self.sides / grid.cells, grid.horizon / grid.steps, problem.game.viscosity
        self.names, axes = grid.names or "xyz"[: len(grid.cells)], range(len(grid.cells))
        self.x = np.array([self.at(axis, 0) for axis in axes])
        self.to_face, self.to_next = (
            np.array([[self.at(axis, sign * way) - self.x[axis] for sign in (1, -1)] for axis in axes])
            for way in (0.5, 1)
        )
        self.gap, self.width = np.abs(self.to_next), self.to_face[:, 0] - self.to_face[:, 1]
        self.volume = self.width.prod(axis=0)
        self.t = (self.dt * np.arange(grid.steps + 1)).reshape(-1, *[1] * len(axes))
        self.step_times, self.later = self.t[:-1], 1 / self.dt
        self.data = {name: self.averaged(values, problem._faces.get(name, {})) for name, values in problem.data.items()}
        self.kind = self.kind_at(self.x)
        self.free, self.reach = self.kind == "free", np.zeros((len(axes), 2, *self.cells))
        self.exit_costs = np.zeros((len(axes), 2, grid.steps, *self.cells))
        for axis, back in np.ndindex(len(axes), 2):
            along = np.eye(len(axes))[axis].reshape(-1, *[1] * len(axes))
            beyond = np.roll(self.kind, 2 * back - 1, axis)
            if self.walls[axis]:
                outside = self.kind_at(self.x + along * self.to_next[axis, back]).take(back - 1, axis)
                np.moveaxis(beyond, axis, 0)[back - 1] = np.where(outside == "free", "solid", outside)
            self.reach[axis, back] = self.free * np.select([beyond == "free", beyond == "solid"], [1, 0], 2)
            face = dict(zip(self.names, self.x + along * self.to_face[axis, back], strict=True))
            for name, keys in problem.exits.items():
                self.exit_costs[axis, back] += np.where(
                    beyond == name, self.formula(keys.cost, t=self.t[:-1], **face), 0
                )
        open_axes = [a for a in range(len(axes)) if self.cells[a] > 1]
        self.length = max(
            [sum(dict(zip(self.x[a][self.free], self.width[a][self.free], strict=True)).values()) for a in open_axes]
            or self.sides
        )

    def at(self, axis, offset):
        """In every cell, the coordinate so many cells on from its node. A wall is a mirror."""
        grid = self.problem.grid
        position = np.indices(self.cells)[axis] + self.walls[axis] / 2 + offset
        s = position / self.cells[axis]
        if grid.grading and self.walls[axis]:
            text, inside = grid.grading[axis].replace("^", "**"), 1 - np.abs(1 - np.abs(s))
            share = eval(text, FUNCTIONS | self.problem.parameters | {"s": inside})
            return grid.lower[axis] + self.sides[axis] * np.select([s < 0, s > 1], [-share, 2 - share], share)
        return grid.lower[axis] + self.h[axis] * position

    def averaged(self, pixels, faces):
        """A map's means over the cells, on a graded grid. Its pixels are even, unless it has `faces`."""
        for axis in range(len(self.cells) if self.problem.grid.grading else 0):
            if self.walls[axis]:
                edges = np.array(faces.get(axis, np.linspace(0, 1, pixels.shape[axis] + 1)))
                edges = self.problem.grid.lower[axis] + self.sides[axis] * edges
                line = tuple(slice(None) if each == axis else 0 for each in range(len(self.cells)))
                high, low = (self.at(axis, way)[line][:, None] for way in (0.5, -0.5))
                shares = (np.minimum(high, edges[1:]) - np.maximum(low, edges[:-1])).clip(0) / (high - low)
                pixels = np.moveaxis(np.tensordot(shares, pixels, (1, axis)), 0, axis)
        return pixels

    def mean(self, values):
        """Over the free cells, by their volumes."""
        return np.average((values + 0 * self.volume)[..., self.free], -1, self.volume[self.free])

    def as_mass(self, density):
        """Times each cell's volume over the free cells' mean."""
        return density * self.volume / self.volume[self.free].mean()

    def kind_at(self, x):
        """ "free", "solid", or an exit's name."""
        kind, place = np.full(self.cells, "free", object), dict(zip(self.names, x, strict=True))
        for name, pixels in self.problem.data.items() if self.problem.grid.grading else ():
            shares = [(own - low) / side for own, low, side in zip(x, self.problem.grid.lower, self.sides, strict=True)]
            index = [(own * count + 1e-9).astype(int) for own, count in zip(shares, pixels.shape, strict=True)]
            place[name] = pixels.take(np.ravel_multi_index(index, pixels.shape, "clip"))
        conditions = {name: keys.where for name, keys in self.problem.exits.items()} | {
            "solid": self.problem.grid.solid
        }
        for name, text in reversed(conditions.items()):
            kind[self.formula(text or "0", **place) + np.zeros(self.cells) != 0] = name
        return kind

    def values(self, **values):
        return self.problem.parameters | self.data | dict(zip(self.names, self.x, strict=True)) | values

    def formula(self, text, **values):
        with np.errstate(all="ignore"):
            return eval(f"({text.replace('^', '**')})", FUNCTIONS | self.values(**values)) + 0.0

    def by_axis(self, texts, place):
        texts = texts if isinstance(texts, tuple) else [texts] * len(self.h)
        return [self.formula(str(text), t=self.step_times, **place) + 0 * self.step_times * self.x[0] for text in texts]

    def drift(self, place):
        return self.by_axis(self.problem.game.drift or 0, place)

    def neighbour(self, u, axis, step):
        """A cell stands in for one that is not free."""
        return np.where(self.reach[axis, int(step < 0)] == 1, np.roll(u, -step, axis - len(self.cells)), u)

    def gradient(self, u):
        return np.array(
            [
                [(self.neighbour(u, a, 1 - 2 * back) - u) / ways[back] for back in (0, 1)]
                for a, ways in enumerate(self.to_next)
            ]
        )

    def phi_gradient(self, phi):
        """An exit is half a cell away, and its value is its cost."""
        q = self.gradient(phi)
        for axis, back in np.ndindex(len(self.h), 2) if self.problem.exits else ():
            rise = (1 - 2 * back) * (self.exit_costs[axis, back] - phi) / (self.gap[axis, back] / 2)
            q[axis, back] += np.where(self.reach[axis, back] == 2, rise, 0)
        return q

    def divergence(self, w):
        """Of each cell's own flux through each of its sides."""
        total = 0
        for axis, (forward, backward) in enumerate(w):
            from_behind = np.roll(forward, 1, axis - len(w)) * (self.reach[axis, 1] == 1)
            from_ahead = np.roll(backward, -1, axis - len(w)) * (self.reach[axis, 0] == 1)
            total += (forward - from_behind + from_ahead - backward) / self.width[axis]
        return total

    def a(self, rho):
        """For rho with its first slice."""
        spreads = np.array(self.by_axis(self.nu, {})) * self.middle(rho)
        w = spreads[:, None] * (self.reach / self.to_next)[:, :, None]
        return np.diff(rho, axis=0) / self.dt + self.divergence(w)

    def a_adjoint(self, phi):
        """For phi with its last slice."""
        bends = [
            (forward - backward) / h for (forward, backward), h in zip(self.across(phi[:-1]), self.width, strict=True)
        ]
        noise = sum(nu * bend for nu, bend in zip(self.by_axis(self.nu, {}), bends, strict=True))
        return -np.diff(phi, axis=0) * self.later + self.problem.game.discount * phi[:-1] - noise

    def stiffness(self):
        """What noise multiplies a rounding of phi by."""
        rates = 2 * (1 / self.gap).sum(axis=1) / self.width
        noise = [nu if self.problem.grid.grading else nu.min() for nu in self.by_axis(self.nu, {})]
        return sum(nu * rate for nu, rate in zip(noise, rates, strict=True))

    def rate_of_leaving(self, rho, w):
        outflow = (np.abs(w).sum(axis=1) / self.width[:, None]).sum(axis=0)
        return np.divide(outflow, rho, out=np.zeros_like(outflow), where=rho > 0)

    def slowness(self):
        return 1 / self.formula(self.problem.hamiltonian.speed or "1", t=self.step_times)

    def congestion(self, rho, slowness=None):
        law = self.problem.hamiltonian
        c = self.formula(law.congestion, rho=rho) if law.congestion else (rho + law.epsilon) ** law.alpha
        return c * (self.slowness() if slowness is None else slowness)

    def middle(self, rho):
        """The density that stands for each step."""
        return rho[1:]

    def carrier(self, rho):
        """The density that moves in each step."""
        return np.array([*self.middle(rho)[:-1], (rho[-2] + rho[-1]) / 2 if self.closes_by_mean else rho[-1]])

    def across(self, phi):
        return self.phi_gradient(phi)

    def slopes(self, phi):
        return self.across(phi)

    def velocity(self, q, c):
        """H and -grad H, which count only the slopes that lead downhill."""
        q, beta = downhill(q), self.problem.hamiltonian.beta
        size = length_of(q)
        return size**beta / (beta * c), -q * np.where(size > 0, size, 1) ** (beta - 2) / c

    def face(self, axis, back):
        """What the names of space stand for there."""
        x = self.x[axis] + (self.reach[axis, back] == 1) * self.to_face[axis, back]
        place = {self.names[axis]: x + self.sides[axis] * (x < self.problem.grid.lower[axis])}
        return place | {name: self.moved(values, axis, back) for name, values in self.data.items()}

    @np.errstate(all="ignore")
    def moved(self, u, axis, back):
        """By van Leer's limiter."""
        a, b = self.neighbour(u, axis, 1 - 2 * back) - u, u - self.neighbour(u, axis, 2 * back - 1)
        return u + np.where(a * b > 0, a * b / (a + b), 0)

    def drift_by_side(self, place):
        """As a quadratic cost meets it."""
        return np.array([[self.drift(self.face(axis, back))[axis] for back in (0, 1)] for axis in range(len(self.h))])

    def drifting(self, place):
        """The drift, upwinded by itself."""
        drift = np.array(self.drift(place))
        return np.stack([np.maximum(drift, 0), np.minimum(drift, 0)], axis=1) * (self.reach[:, :, None] > 0)

    def motion(self, q, rho, c, place):
        """H and the velocity through each side, under any law."""
        if self.problem.controls:
            return reference_controls.motion(self, q, rho, place)
        if self.problem.game.drift and self.problem.hamiltonian.beta == 2:
            drift = self.drift_by_side(place)
            h, v = self.velocity(q - c * drift, c)
            return h - self.velocity(-c * drift, c)[0], v * (self.reach[:, :, None] > 0)
        (h, v), drift = self.velocity(q, c), self.drifting(place)
        return h - (drift * q).sum(axis=(0, 1)), v + drift

    def scales(self, mean):
        """The least c, and what each axis is stretched by. Controls are taken for quadratic ones."""
        if not self.problem.controls:
            return np.min((self.congestion(mean) + 0 * self.x[0])[..., self.free]), np.ones(len(self.h))
        rho, stretch = mean + 0 * self.step_times * self.x[0], self.sides / self.sides[np.array(self.cells) > 1].max()
        controls = [reference_controls.Control(self, name, rho, {}) for name in self.problem.controls]
        bends = {each.axis: each.curvature() for each in controls if each.curvature()}
        c = max((bend * stretch[axis] ** 2 for axis, bend in bends.items()), default=0.0)
        stretch[list(bends)] = np.sqrt(c / np.array(list(bends.values())))
        return c, stretch

    def gaps(self, rho, phi, w):
        """What the agents lose by moving with a given flux."""
        total = 0
        for side, density, q, _, place in self.faces(rho, phi):
            for name in self.problem.controls:
                control = reference_controls.Control(self, name, density, place)
                v = np.where(w[side] != 0, w[side] / density / self.flux_factor[side], 0)
                total = total + (control.gap(q[side], v, side[1]) if control.axis == side[0] else 0)
        return total

    @property
    def flux_factor(self):
        return self.reach * self.width[:, None] / self.gap

    def faces(self, rho, phi):
        return [(side, rho, self.slopes(phi), None, {}) for side in np.ndindex(len(self.h), 2)]

    def hamiltonian(self, rho, phi):
        """H and the flux, for the carrier and phi[:-1]."""
        h, v = self.motion(self.slopes(phi), rho, self.congestion(rho), {})
        return h, rho * v * self.flux_factor[:, :, None]

    def distance_in_slope(self, q, c, v):
        """From q to the slopes that give a velocity."""
        with np.errstate(all="ignore"):
            size = (c * length_of(v)) ** (1 / (self.problem.hamiltonian.beta - 1))
            return length_of(np.where(v != 0, -v / length_of(v) * size, 0) - downhill(q))

    def slope_defect(self, rho, phi, w):
        with np.errstate(all="ignore"):
            v = np.where(w != 0, w / rho / self.flux_factor[:, :, None], 0)
            return self.distance_in_slope(self.slopes(phi), self.congestion(rho), v - self.drifting({}))

    def convolution(self, kernel, rho):
        """By a dense matrix."""
        if kernel is None:
            return 0.0
        offsets, values = np.meshgrid(*[np.arange(1 - n, n) for n in self.cells], indexing="ij"), 0.0
        for ties in np.ndindex(*[2] * len(self.cells)):
            wrapped = [
                d if wall else (d + (n - tie) // 2) % n - (n - tie) // 2
                for d, n, wall, tie in zip(offsets, self.cells, self.walls, ties, strict=True)
            ]
            displacement = {name: d * h for name, d, h in zip(self.names, wrapped, self.h, strict=True)}
            values = values + self.formula(kernel, **displacement) / 2 ** len(self.cells) + 0 * offsets[0]
        index = np.indices(self.cells).reshape(len(self.cells), -1)
        matrix = values[tuple(i[:, None] - i + n - 1 for i, n in zip(index, self.cells, strict=True))]
        return (rho.reshape(-1, index.shape[1]) @ matrix.T).reshape(rho.shape) * self.h.prod()

    def density(self, text):
        """By point samples."""
        values = np.where(self.free, self.formula(text), 0)
        return values / ((values * self.volume).sum() or 1) if self.problem.game.normalize else values

    def local_costs(self, rho):
        """f on each step, with g / dt on the last."""
        costs = self.formula(self.problem.game.running_cost, t=self.step_times, rho=rho) + 0 * rho
        costs[-1] += self.formula(self.problem.game.terminal_cost, rho=rho[-1]) / self.dt
        return costs

    def continuity(self, rho, w):
        arrivals = self.formula(self.problem.game.source or "0", t=self.step_times)
        return self.as_mass(self.a(rho) + self.divergence(w) - arrivals)

    def defects(self, rho, phi, pressure=None, usual_congestion=1):
        """Each condition's defect in every cell. Outside the free ones it is rho."""
        game, now = self.problem.game, self.carrier(rho)
        h, w = self.hamiltonian(now, phi[:-1])
        if self.closes_by_mean:
            h[-1] /= 2
            h[-2:-1] += h[-1]
        cost = self.formula(game.running_cost, t=self.step_times, rho=now)
        cost = cost + self.convolution(game.running_kernel, self.middle(rho))
        hjb = self.a_adjoint(phi) + h - cost - (0 if pressure is None else pressure)
        if not np.all(self.congestion(0 * now) > 0):
            hjb = hjb * np.minimum(1, self.congestion(now) / usual_congestion)
        for name in self.problem.controls:
            hjb = hjb * reference_controls.weight(self, name, now, self.mean(rho[0]))
        if game.final_density is not None:
            hjb = hjb * np.minimum(1, now / (0.01 * self.mean(rho[0])))
        defects = {"continuity": self.continuity(rho, w), "hjb": hjb, "sign": np.minimum(rho, 0)}
        if game.sampling == "point":
            defects["start"] = rho[0] - self.density(game.initial_density)
        if game.final_density is None:
            end = self.formula(game.terminal_cost, rho=rho[-1]) + self.convolution(game.terminal_kernel, rho[-1])
            defects["end"] = phi[-1] - end
        elif game.sampling == "point":
            defects["end"] = (rho[-1] - self.density(game.final_density)) / np.sqrt(len(now))
        if game.max_density is not None:
            defects["complementarity"] = np.minimum(pressure, self.formula(game.max_density, t=self.t[1:]) - rho[1:])
        return {name: np.where(self.free, values, np.abs(rho).max(axis=0)) for name, values in defects.items()}


class SecondOrder(Scheme):
    """As the method page states it. `mean` is the mean density."""

    def __init__(self, problem, mean, closes_by_mean=False):
        super().__init__(problem, closes_by_mean)
        self.step_times = self.t[:-1] + self.dt / 2
        rate = problem.game.discount
        self.later = rate / np.expm1(rate * self.dt) if rate else self.later
        c, stretch = self.scales(mean)
        fineness = (self.h / stretch)[np.array(self.cells) > 1].min() / self.length
        crossing = (c * self.length / problem.grid.horizon) ** (1 / (problem.hamiltonian.beta - 1))
        self.thin, self.smooth = (
            fineness * mean,
            (4 * fineness * crossing / stretch).reshape(-1, 1, 1, *self.t.shape[1:]),
        )
        self.is_sharp = np.ones_like(self.step_times)
        self.is_sharp[-1] = not closes_by_mean

    def factor(self, own, near, far, weight):
        mean = own + weight * (near - 2 * own + far)
        z = ((own + near) / 2 - mean) / (mean + self.thin)
        return z / (1 + z**2)

    @property
    def flux_factor(self):
        return np.ones_like(self.reach)

    def drift_by_side(self, place):
        return np.stack([self.drift(place)] * 2, axis=1)

    def limited(self, rise, slope, side=...):
        return rise / (1 + rise**2 / (self.smooth[side] ** 2 + slope**2 / 10))

    def middle(self, rho):
        return np.array([*(rho[1:-1] * (1 + self.factor(rho[1:-1], rho[:-2], rho[2:], 1 / 8))), rho[-1]])

    def across(self, phi):
        """phi's differences across the faces, at the middle of each step."""
        q = self.phi_gradient(phi)
        change, rise = np.diff(q, axis=2), np.zeros_like(q)
        if len(phi) > 1:
            rise[:, :, 0], rise[:, :, -1] = change[:, :, 0] / 2, change[:, :, -1] / 2
            rise[:, :, 1:-1] = (3 * change[:, :, 1:] + change[:, :, :-1]) / 8
        return q + self.is_sharp * self.limited(rise, q)

    def slopes(self, phi):
        q = self.across(phi)
        out = q.copy()
        for axis, back in np.ndindex(len(self.h), 2):
            rise = (q[axis, 1 - back] - self.neighbour(q[axis, back], axis, 1 - 2 * back)) / 4
            out[axis, back] += (
                self.is_sharp * (self.reach[axis, back] == 1) * self.limited(rise, q[axis, back], (axis, 0))
            )
        return out

    def faces(self, rho, phi):
        """For each side: its index, and the density, the slopes, c and the place on it."""
        centre, across, slowness = self.slopes(phi), self.across(phi), self.slowness() + 0 * rho
        for axis, back in np.ndindex(len(self.h), 2):

            def beside(u, axis=axis, step=1 - 2 * back):
                return self.neighbour(u, axis, step), self.neighbour(u, axis, -step)

            q = centre + self.limited((beside(centre)[0] - centre) / 2, centre)
            q[axis] = centre[axis]
            q[axis, back] = across[axis, back]
            density = rho * (1 + self.is_sharp * self.factor(rho, *beside(rho), 1 / 6))
            yield (
                (axis, back),
                density,
                q,
                self.congestion(density, self.moved(slowness, axis, back)),
                self.face(axis, back),
            )

    def hamiltonian(self, rho, phi):
        h, w = super().hamiltonian(rho, phi)
        for side, density, q, c, place in self.faces(rho, phi):
            w[side] = density * self.motion(q, density, c, place)[1][side]
        return h, w

    def slope_defect(self, rho, phi, w):
        squares = 0
        for side, density, q, c, place in self.faces(rho, phi):
            v = self.velocity(q, c)[1]
            with np.errstate(all="ignore"):
                v[side] = np.where(w[side] != 0, w[side] / density, 0) - self.drifting(place)[side]
            squares += self.distance_in_slope(q, c, v) ** 2
        return np.sqrt(squares)


def downhill(q):
    return np.stack([np.minimum(q[:, 0], 0), np.maximum(q[:, 1], 0)], axis=1)


def length_of(sides):
    return np.sqrt((sides**2).sum(axis=(0, 1)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def mean_density(solution):
    """Of all who take part, over the free cells."""
    scheme, times = Scheme(solution.problem), solution.t[:-1] + (solution.order - 1) * solution.t[1] / 2
    rates = [scheme.formula(solution.problem.game.source or "0", t=t) for t in times]
    return scheme.mean(solution.rho[0] + sum(rates) * scheme.dt)


def scheme_of(solution):
    closes_by_mean = solution._header.attributes.get("closing_step") == "mean"
    if solution.order == 2:
        return SecondOrder(solution.problem, mean_density(solution), closes_by_mean)
    return Scheme(solution.problem, closes_by_mean)


def finite_phi(solution):
    return np.where(solution.solid, 0, solution.phi[:])


@np.errstate(all="ignore")
def residual(solution):
    """The largest root-mean-square defect of a solution."""
    pressure = None if solution.pressure is None else solution.pressure[:]
    defects = scheme_of(solution).defects(solution.rho[:], finite_phi(solution), pressure)
    defects["continuity"] /= max(1, mean_density(solution))  # Walls and arrivals raise the tolerance's unit above 1.
    return float(np.max([rms(values) for values in defects.values()]))


@np.errstate(all="ignore")
def relative_residual(solution, with_flux=False):
    """The same on the game's own scales, with the most that its unit of cost can be.

    `with_flux`, continuity takes the saved flux, which must be near the law's, or be that of slopes near phi's.
    """
    scheme, rho, phi, problem = scheme_of(solution), solution.rho[:], finite_phi(solution), solution.problem
    if problem.game.final_density is not None and "phi_relative" in solution._fields:
        relative = np.where(
            solution.solid, 0, solution._fields["phi_relative"][:]
        )  # A constant changes nothing here, but it takes digits.
        levels = (phi - relative)[:, scheme.free].mean(axis=1).reshape(scheme.t.shape)
        phi = relative + (levels - levels[-1])
    horizon, beta, density, length = (
        problem.grid.horizon,
        problem.hamiltonian.beta,
        mean_density(solution),
        scheme.length,
    )
    congestion, stretch = scheme.scales(density)
    cost = length * (congestion * length / horizon) ** (1 / (beta - 1)) / 16 or np.ptp(phi)
    pressure = None if solution.pressure is None else solution.pressure[:]
    defects = scheme.defects(rho, phi, pressure, congestion)
    carrier = scheme.carrier(rho)
    hamiltonian, flux = scheme.hamiltonian(carrier, phi[:-1])
    stiffness = 1 / scheme.dt + scheme.stiffness() + scheme.rate_of_leaving(carrier, flux)
    rate = np.maximum(cost / horizon, 1e-7 * (beta * np.abs(hamiltonian) + stiffness * np.abs(phi[:-1])))
    if beta < 2:
        change = np.abs(scheme.local_costs(carrier * (1 + 1e-6)) - scheme.local_costs(carrier)) * 1e6
        rate = np.maximum(rate, np.nan_to_num(change) * density / np.maximum(carrier, density) / 4)
    units = {"continuity": density / horizon, "hjb": rate, "sign": density, "start": density}
    units["end"] = np.maximum(cost, 1e-7 * np.abs(phi[-1])) if problem.game.final_density is None else density
    if pressure is not None:
        room = scheme.formula(problem.game.max_density, t=scheme.t[1:]) - rho[1:]
        defects["complementarity"], units["complementarity"] = np.minimum(pressure / rate, room / density), 1
    if with_flux:
        w = solution.flux[:].reshape(-1, 2, *carrier.shape)
        in_flux = (w - scheme.hamiltonian(carrier, phi[:-1])[1]) * horizon / (density * length)
        in_flux /= stretch.reshape(-1, *[1] * (w.ndim - 1))
        if problem.controls:
            in_slope = np.abs(scheme.gaps(carrier, phi[:-1], w)) / rate
        else:
            rounding = 1e-7 * np.abs(phi[:-1]) / scheme.width.min(axis=0)
            in_slope = scheme.slope_defect(carrier, phi[:-1], w) / np.maximum(cost / length, rounding)
        defects["continuity"] = scheme.continuity(rho, w) * scheme.free
        defects["law"], units["law"] = np.fmin(length_of(in_flux), in_slope), 1
    return float(np.max([rms((values / units[name])[..., scheme.free]) for name, values in defects.items()]))
