"""The scheme in plain NumPy, from the paper and the manual. It shares no code with pmfg, not even the parser."""

import numpy as np
from scipy.special import erf, erfc

FUNCTIONS = vars(np) | {"min": np.minimum, "max": np.maximum, "erf": erf, "erfc": erfc}


class Scheme:
    """Fields have the axes (time, *space); w has (axis, side, time, *space)."""

    def __init__(self, problem, closes_by_mean=False):
        self.problem, grid, self.closes_by_mean = problem, problem.grid, closes_by_mean
        self.cells, self.walls = grid.cells, [kind == "wall" for kind in grid.boundary]
        self.sides = np.subtract(grid.upper, grid.lower)
        self.h, self.dt, self.nu = self.sides / grid.cells, grid.horizon / grid.steps, problem.game.viscosity
        axes = [
            low + h * (np.arange(n) + wall / 2)
            for low, h, n, wall in zip(grid.lower, self.h, self.cells, self.walls, strict=True)
        ]
        self.x = np.meshgrid(*axes, indexing="ij")
        self.t = (self.dt * np.arange(grid.steps + 1)).reshape(-1, *[1] * len(axes))
        self.step_times = self.t[:-1]

    def formula(self, text, **values):
        names = (
            FUNCTIONS | self.problem.parameters | self.problem.data | dict(zip("xyz", self.x, strict=False)) | values
        )
        with np.errstate(all="ignore"):
            return eval(f"({text.replace('^', '**')})", names) + 0.0

    def neighbour(self, u, axis, step):
        index = np.arange(self.cells[axis]) + step
        return u.take(index, axis - len(self.cells), mode="clip" if self.walls[axis] else "wrap")

    def gradient(self, u):
        return np.array(
            [[(self.neighbour(u, a, 1) - u) / h, (u - self.neighbour(u, a, -1)) / h] for a, h in enumerate(self.h)]
        )

    def laplacian(self, u):
        return sum((forward - backward) / h for (forward, backward), h in zip(self.gradient(u), self.h, strict=True))

    def divergence(self, w):
        """w must vanish towards walls, so that rolling brings nothing round."""
        total = 0
        for axis, (forward, backward) in enumerate(w, -len(w)):
            total += (forward - np.roll(forward, 1, axis) + np.roll(backward, -1, axis) - backward) / self.h[axis]
        return total

    def a(self, rho):
        """For rho with its first slice."""
        return np.diff(rho, axis=0) / self.dt - self.nu * self.laplacian(self.middle(rho))

    def a_adjoint(self, phi):
        """For phi with its last slice."""
        return -np.diff(phi, axis=0) / self.dt - self.nu * self.laplacian(phi[:-1])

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

    def slopes(self, phi):
        return self.gradient(phi)

    def velocity(self, q, c):
        """H and -grad H, which count only the slopes that lead downhill."""
        q, beta = downhill(q), self.problem.hamiltonian.beta
        size = length_of(q)
        return size**beta / (beta * c), -q * np.where(size > 0, size, 1) ** (beta - 2) / c

    def hamiltonian(self, rho, phi):
        """H and the flux, for the carrier and phi[:-1]."""
        h, v = self.velocity(self.slopes(phi), self.congestion(rho))
        return h, rho * v

    def distance_in_slope(self, q, c, v):
        """From q to the slopes that give a velocity."""
        with np.errstate(all="ignore"):
            size = (c * length_of(v)) ** (1 / (self.problem.hamiltonian.beta - 1))
            return length_of(np.where(v != 0, -v / length_of(v) * size, 0) - downhill(q))

    def slope_defect(self, rho, phi, w):
        with np.errstate(all="ignore"):
            return self.distance_in_slope(self.slopes(phi), self.congestion(rho), np.where(w != 0, w / rho, 0))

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
            displacement = {name: d * h for name, d, h in zip("xyz", wrapped, self.h, strict=False)}
            values = values + self.formula(kernel, **displacement) / 2 ** len(self.cells) + 0 * offsets[0]
        index = np.indices(self.cells).reshape(len(self.cells), -1)
        matrix = values[tuple(i[:, None] - i + n - 1 for i, n in zip(index, self.cells, strict=True))]
        return (rho.reshape(-1, index.shape[1]) @ matrix.T).reshape(rho.shape) * self.h.prod()

    def density(self, text):
        """By point samples."""
        values = self.formula(text) + np.zeros(self.cells)
        return values / (values.sum() * self.h.prod()) if self.problem.game.normalize else values

    def local_costs(self, rho):
        """f on each step, with g / dt on the last."""
        costs = self.formula(self.problem.game.running_cost, t=self.step_times, rho=rho) + 0 * rho
        costs[-1] += self.formula(self.problem.game.terminal_cost, rho=rho[-1]) / self.dt
        return costs

    def defects(self, rho, phi, pressure=None, usual_congestion=1):
        """Each condition's defect in every cell."""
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
        if game.final_density is not None:
            hjb = hjb * np.minimum(1, now / (0.01 * rho[0].mean()))
        defects = {"continuity": self.a(rho) + self.divergence(w), "hjb": hjb, "sign": np.minimum(rho, 0)}
        if game.sampling == "point":
            defects["start"] = rho[0] - self.density(game.initial_density)
        if game.final_density is None:
            end = self.formula(game.terminal_cost, rho=rho[-1]) + self.convolution(game.terminal_kernel, rho[-1])
            defects["end"] = phi[-1] - end
        elif game.sampling == "point":
            defects["end"] = (rho[-1] - self.density(game.final_density)) / np.sqrt(len(now))
        if game.max_density is not None:
            defects["complementarity"] = np.minimum(pressure, self.formula(game.max_density, t=self.t[1:]) - rho[1:])
        return defects


class SecondOrder(Scheme):
    """As the method page states it. `mean` is the mean density."""

    def __init__(self, problem, mean, closes_by_mean=False):
        super().__init__(problem, closes_by_mean)
        self.step_times = self.t[:-1] + self.dt / 2
        is_open = np.array(self.cells) > 1
        length = self.sides[is_open].max()
        fineness = self.h[is_open].min() / length
        crossing = (np.min(self.congestion(mean)) * length / problem.grid.horizon) ** (
            1 / (problem.hamiltonian.beta - 1)
        )
        self.thin, self.smooth = fineness * mean, 4 * fineness * crossing
        self.is_sharp = np.ones_like(self.step_times)
        self.is_sharp[-1] = not closes_by_mean

    def factor(self, own, near, far, weight):
        mean = own + weight * (near - 2 * own + far)
        z = ((own + near) / 2 - mean) / (mean + self.thin)
        return z / (1 + z**2)

    def limited(self, rise, slope):
        return rise / (1 + rise**2 / (self.smooth**2 + slope**2 / 10))

    def middle(self, rho):
        return np.array([*(rho[1:-1] * (1 + self.factor(rho[1:-1], rho[:-2], rho[2:], 1 / 8))), rho[-1]])

    def across(self, phi):
        """By axis, phi's forward difference at the middle of each step."""
        q = self.gradient(phi)[:, 0]
        change, rise = np.diff(q, axis=1), np.zeros_like(q)
        if len(phi) > 1:
            rise[:, 0], rise[:, -1] = change[:, 0] / 2, change[:, -1] / 2
            rise[:, 1:-1] = (3 * change[:, 1:] + change[:, :-1]) / 8
        return q + self.is_sharp * self.limited(rise, q)

    def a_adjoint(self, phi):
        faces = enumerate(self.across(phi[:-1]), -len(self.h))
        return -np.diff(phi, axis=0) / self.dt - self.nu * sum((q - np.roll(q, 1, a)) / self.h[a] for a, q in faces)

    def slopes(self, phi):
        out = []
        for axis, q in enumerate(self.across(phi), -len(self.h)):
            rise = self.is_sharp * self.limited((np.roll(q, -1, axis) - np.roll(q, 1, axis)) / 4, q)
            if self.walls[axis]:
                np.moveaxis(rise, axis, 0)[-1] = 0
            out.append([q - rise, np.roll(q + rise, 1, axis)])
        return np.array(out)

    def faces(self, rho, phi):
        """For each side: its index, and the density, the slopes and c on it."""
        centre, across, slowness = self.slopes(phi), self.across(phi), self.slowness() + 0 * rho
        for axis, back in np.ndindex(len(self.h), 2):

            def beside(u, axis=axis, step=1 - 2 * back):
                return self.neighbour(u, axis, step), self.neighbour(u, axis, -step)

            q = centre + self.limited((beside(centre)[0] - centre) / 2, centre)
            q[axis] = centre[axis]
            q[axis, back] = np.roll(across[axis], back, axis + 1)
            density = rho * (1 + self.is_sharp * self.factor(rho, *beside(rho), 1 / 6))
            a, b = beside(slowness)[0] - slowness, slowness - beside(slowness)[1]
            with np.errstate(all="ignore"):
                there = slowness + np.where(a * b > 0, a * b / (a + b), 0)
            yield (axis, back), density, q, self.congestion(density, there)

    def hamiltonian(self, rho, phi):
        h, w = super().hamiltonian(rho, phi)
        for side, density, q, c in self.faces(rho, phi):
            w[side] = density * self.velocity(q, c)[1][side]
        return h, w

    def slope_defect(self, rho, phi, w):
        squares = 0
        for side, density, q, c in self.faces(rho, phi):
            v = self.velocity(q, c)[1]
            with np.errstate(all="ignore"):
                v[side] = np.where(w[side] != 0, w[side] / density, 0)
            squares += self.distance_in_slope(q, c, v) ** 2
        return np.sqrt(squares)


def downhill(q):
    return np.stack([np.minimum(q[:, 0], 0), np.maximum(q[:, 1], 0)], axis=1)


def length_of(sides):
    return np.sqrt((sides**2).sum(axis=(0, 1)))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def scheme_of(solution):
    closes_by_mean = solution._header.attributes.get("closing_step") == "mean"
    if solution.order == 2:
        return SecondOrder(solution.problem, solution.rho[0].mean(), closes_by_mean)
    return Scheme(solution.problem, closes_by_mean)


def residual(solution):
    """The largest root-mean-square defect of a solution."""
    pressure = None if solution.pressure is None else solution.pressure[:]
    defects = scheme_of(solution).defects(solution.rho[:], solution.phi[:], pressure)
    return float(np.max([rms(values) for values in defects.values()]))


def relative_residual(solution, with_flux=False):
    """The same on the game's own scales, with the most that its unit of cost can be.

    `with_flux`, continuity takes the saved flux, which must be near the law's, or be that of slopes near phi's.
    """
    scheme, rho, phi, problem = scheme_of(solution), solution.rho[:], solution.phi[:], solution.problem
    if problem.game.final_density is not None and "phi_relative" in solution._fields:
        relative = solution._fields["phi_relative"][:]  # A constant changes nothing here, but it takes digits.
        levels = (phi - relative).mean(axis=tuple(range(1, phi.ndim)), keepdims=True)
        phi = relative + (levels - levels[-1])
    horizon, beta, density, length = problem.grid.horizon, problem.hamiltonian.beta, rho[0].mean(), scheme.sides.max()
    congestion = np.min(scheme.congestion(density))
    cost = length * (congestion * length / horizon) ** (1 / (beta - 1)) / 16
    pressure = None if solution.pressure is None else solution.pressure[:]
    defects = scheme.defects(rho, phi, pressure, congestion)
    carrier = scheme.carrier(rho)
    stiffness = 1 / scheme.dt + 4 * scheme.nu * (scheme.h**-2.0).sum()
    rate = np.maximum(
        cost / horizon, 1e-7 * (beta * scheme.hamiltonian(carrier, phi[:-1])[0] + stiffness * np.abs(phi[:-1]))
    )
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
        in_slope = scheme.slope_defect(carrier, phi[:-1], w) / np.maximum(
            cost / length, 1e-7 * np.abs(phi[:-1]) / scheme.h.min()
        )
        defects["continuity"] = scheme.a(rho) + scheme.divergence(w)
        defects["law"], units["law"] = np.fmin(length_of(in_flux), in_slope), 1
    return float(np.max([rms(values / units[name]) for name, values in defects.items()]))
