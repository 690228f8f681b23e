"""The scheme in plain NumPy, written from the paper. It shares no code with pmfg, not even the formula parser."""

import numpy as np
from scipy.special import erf, erfc

FUNCTIONS = vars(np) | {"min": np.minimum, "max": np.maximum, "erf": erf, "erfc": erfc}


class Scheme:
    """Fields have the axes (time, *space); w has (axis, side, time, *space)."""

    def __init__(self, problem):
        self.problem, grid = problem, problem.grid
        self.cells, self.walls = grid.cells, [kind == "wall" for kind in grid.boundary]
        self.sides = np.subtract(grid.upper, grid.lower)
        self.h, self.dt, self.nu = self.sides / grid.cells, grid.horizon / grid.steps, problem.game.viscosity
        axes = [
            low + h * (np.arange(n) + wall / 2)
            for low, h, n, wall in zip(grid.lower, self.h, self.cells, self.walls, strict=True)
        ]
        self.x = np.meshgrid(*axes, indexing="ij")
        self.t = (self.dt * np.arange(grid.steps + 1)).reshape(-1, *[1] * len(axes))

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
        return np.diff(rho, axis=0) / self.dt - self.nu * self.laplacian(rho[1:])

    def a_adjoint(self, phi):
        """For phi with its last slice."""
        return -np.diff(phi, axis=0) / self.dt - self.nu * self.laplacian(phi[:-1])

    def congestion(self, rho):
        law = self.problem.hamiltonian
        c = self.formula(law.congestion, rho=rho) if law.congestion else (rho + law.epsilon) ** law.alpha
        return c / self.formula(law.speed or "1", t=self.t[:-1])

    def hamiltonian(self, rho, phi):
        """H and the flux -rho grad H, for rho[1:] and phi[:-1]."""
        q, beta = self.gradient(phi), self.problem.hamiltonian.beta
        q[:, 0], q[:, 1] = np.minimum(q[:, 0], 0), np.maximum(q[:, 1], 0)
        size, c = np.sqrt((q**2).sum(axis=(0, 1))), self.congestion(rho)
        return size**beta / (beta * c), -rho * q * np.where(size > 0, size, 1) ** (beta - 2) / c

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
        costs = self.formula(self.problem.game.running_cost, t=self.t[:-1], rho=rho) + 0 * rho
        costs[-1] += self.formula(self.problem.game.terminal_cost, rho=rho[-1]) / self.dt
        return costs

    def defects(self, rho, phi, pressure=None, usual_congestion=1):
        """Each condition's defect in every cell."""
        game, now = self.problem.game, rho[1:]
        h, w = self.hamiltonian(now, phi[:-1])
        cost = self.formula(game.running_cost, t=self.t[:-1], rho=now) + self.convolution(game.running_kernel, now)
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
            defects["complementarity"] = np.minimum(pressure, self.formula(game.max_density, t=self.t[1:]) - now)
        return defects


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def residual(solution):
    """The largest root-mean-square defect of a solution."""
    pressure = None if solution.pressure is None else solution.pressure[:]
    defects = Scheme(solution.problem).defects(solution.rho[:], solution.phi[:], pressure)
    return float(np.max([rms(values) for values in defects.values()]))


def relative_residual(solution):
    """The same on the game's own scales, with the most that its unit of cost can be."""
    scheme, rho, phi, problem = Scheme(solution.problem), solution.rho[:], solution.phi[:], solution.problem
    horizon, beta, density, length = problem.grid.horizon, problem.hamiltonian.beta, rho[0].mean(), scheme.sides.max()
    congestion = np.min(scheme.congestion(density))
    cost = length * (congestion * length / horizon) ** (1 / (beta - 1)) / 16
    pressure = None if solution.pressure is None else solution.pressure[:]
    defects = scheme.defects(rho, phi, pressure, congestion)
    stiffness = 1 / scheme.dt + 4 * scheme.nu * (scheme.h**-2.0).sum()
    rate = np.maximum(
        cost / horizon, 1e-7 * (beta * scheme.hamiltonian(rho[1:], phi[:-1])[0] + stiffness * np.abs(phi[:-1]))
    )
    if beta < 2:
        change = np.abs(scheme.local_costs(rho[1:] * (1 + 1e-6)) - scheme.local_costs(rho[1:])) * 1e6
        rate = np.maximum(rate, np.nan_to_num(change) * density / np.maximum(rho[1:], density) / 4)
    units = {"continuity": density / horizon, "hjb": rate, "sign": density, "start": density}
    units["end"] = np.maximum(cost, 1e-7 * np.abs(phi[-1])) if problem.game.final_density is None else density
    if pressure is not None:
        room = scheme.formula(problem.game.max_density, t=scheme.t[1:]) - rho[1:]
        defects["complementarity"], units["complementarity"] = np.minimum(pressure / rate, room / density), 1
    return float(np.max([rms(values / units[name]) for name, values in defects.items()]))
