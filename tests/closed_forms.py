"""Games whose crowd stays Gaussian, far from the walls, so that the true answer is known."""

from typing import NamedTuple

import numpy as np
from reference import Scheme
from scipy.integrate import quad
from scipy.special import ndtr

import pmfg


class Errors(NamedTuple):
    """As `pmfg.accuracy` defines them."""

    rho: float
    phi: float
    kinetic_cost: float


class GaussianCrowd:
    """A subclass gives the game's keys, each axis's mean and variance, phi, and the rate of the kinetic cost."""

    def __init__(self, dimension, viscosity):
        self.axes, self.nu = range(dimension), viscosity

    def problem(self, cells, steps, order, **more):
        grid = {"cells": [cells] * len(self.axes), "steps": steps, "boundary": "wall", "order": order} | more
        squares = " + ".join(f"({'xyz'[a]} - {self.mean(a, 0)})^2/{self.variance(a, 0)}" for a in self.axes)
        hamiltonian, game = self.keys()
        game |= {"viscosity": self.nu, "initial_density": f"exp(-({squares})/2)"}
        return pmfg.Problem(grid=grid, hamiltonian=hamiltonian, game=game)

    def places(self, solution):
        t, *x = np.meshgrid(solution.t, *[solution.x, solution.y][: len(self.axes)], indexing="ij", sparse=True)
        return t, x

    def rho(self, solution):
        """Means over the cells."""
        scheme, rho = Scheme(solution.problem), 1
        for a in self.axes:
            faces = scheme.x[a] + scheme.to_face[a][:, None]
            upper, lower = ndtr((faces - self.mean(a, scheme.t)) / self.variance(a, scheme.t) ** 0.5)
            rho = rho * (upper - lower) / scheme.width[a]
        return rho

    def errors(self, solution):
        rho, phi = self.rho(solution), self.phi(*self.places(solution))[:-1]

        def in_crowd(values):
            return np.average(values, weights=rho[1:] * solution.volume)

        return Errors(
            (np.abs(solution.rho[1:] - rho[1:]) * solution.volume).sum() / (rho[1:] * solution.volume).sum(),
            in_crowd(np.abs(solution.phi[:-1] - phi)) / in_crowd(np.abs(phi - in_crowd(phi))),
            abs(solution.kinetic_cost - quad(self.effort, 0, 1)[0]),
        )


class Quadratic(GaussianCrowd):
    """H = |q|^2 / 2, and a terminal cost of pull (x - goal)^2 along each axis."""

    goal = 0.75, 0.3

    def __init__(self, dimension, viscosity, pull=(4, 1), start=(0.25, 0.6), deviation=(0.04, 0.07)):
        super().__init__(dimension, viscosity)
        self.pull, self.start, self.deviation = pull, start, deviation

    def keys(self):
        return {}, {"terminal_cost": " + ".join(f"{self.pull[a]}*({'xy'[a]} - {self.goal[a]})^2" for a in self.axes)}

    def _u(self, a, t):
        return 1 + 2 * self.pull[a] * (1 - t)

    def mean(self, a, t):
        return self.goal[a] + (self.start[a] - self.goal[a]) * self._u(a, t) / self._u(a, 0)

    def variance(self, a, t):
        u, first = self._u(a, t), self._u(a, 0)
        return u**2 * ((self.deviation[a] / first) ** 2 + self.nu / self.pull[a] * (1 / u - 1 / first))

    def phi(self, t, x):
        return sum(
            self.pull[a] * (x[a] - self.goal[a]) ** 2 / self._u(a, t) + self.nu * np.log(self._u(a, t))
            for a in self.axes
        )

    def effort(self, t):
        return sum(
            2 * (self.pull[a] / self._u(a, t)) ** 2 * ((self.mean(a, t) - self.goal[a]) ** 2 + self.variance(a, t))
            for a in self.axes
        )


class Manufactured(GaussianCrowd):
    """A congested crowd with beta = 1.6 that drifts and swells, at the velocity v = -grad phi.

    The ground's speed and the running cost are whatever makes that the equilibrium.
    """

    beta, drift, swell, start, first_variance = 1.6, (0.3, 0.2), 0.2, (0.3, 0.35), 0.003

    def keys(self):
        offsets = [f"({'xy'[a]} - {self.start[a]} - {self.drift[a]}*t)" for a in self.axes]
        v = [f"({self.drift[a]} + {self.swell}*{offsets[a]})" for a in self.axes]
        variance = f"({self.first_variance + self.nu / self.swell}*exp({2 * self.swell}*t) - {self.nu / self.swell})"
        radius, square = (f"({' + '.join(f'{each}^2' for each in parts)})" for parts in (offsets, v))
        rho = f"exp(-{radius}/(2*{variance}))/(2*pi*{variance})^{len(v) / 2}"
        along = [" + ".join(f"{self.drift[a]}*{parts[a]}" for a in self.axes) for parts in (v, offsets)]
        speed = f"{square}^{1 - self.beta / 2}*({rho} + 2)^0.5"
        cost = f"{square}/{self.beta} - ({along[0]}) + {self.nu * self.swell * len(v)} + 0.001*(rho - {rho})"
        end = f"-({along[1]}) - {self.swell / 2}*{radius}".replace("*t)", ")")
        law = {"beta": self.beta, "alpha": 0.5, "epsilon": 2, "speed": speed}
        return law, {"running_cost": cost, "terminal_cost": end}

    def mean(self, a, t):
        return self.start[a] + self.drift[a] * t

    def variance(self, a, t):
        return (self.first_variance + self.nu / self.swell) * np.exp(2 * self.swell * t) - self.nu / self.swell

    def phi(self, t, x):
        offsets = [x[a] - self.mean(a, t) for a in self.axes]
        return -sum(self.drift[a] * offsets[a] + self.swell / 2 * offsets[a] ** 2 for a in self.axes)

    def effort(self, t):
        squares = sum(self.drift[a] ** 2 + self.swell**2 * self.variance(a, t) for a in self.axes)
        return (1 - 1 / self.beta) * squares


GAMES = {
    "1D, viscous": Quadratic(1, 0.005),
    "1D, inviscid": Quadratic(1, 0),
    "2D, viscous": Quadratic(2, 0.005),
    "2D, inviscid": Quadratic(2, 0, pull=(0.5, 0.25), start=(0.4, 0.6), deviation=(0.08, 0.07)),
    "1D, congested": Manufactured(1, 0.0005),
    "2D, congested": Manufactured(2, 0.0005),
}
