"""Saving over a life, and Aiyagari's transition, in the usual way: implicit upwind steps by SciPy's solver."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

DISCOUNT, SETTLED = 0.05, 1e-7


def best_policy(value, resources, h, incomes):
    """The utility and the generator. Fields go by income and then wealth. `incomes` generates the first."""
    wanted = np.maximum(np.diff(value, axis=1) / h, 1e-20) ** -0.5
    ahead = np.pad(np.maximum(resources[:, :-1] - wanted, 0), [(0, 0), (0, 1)])
    behind = np.pad(np.maximum(wanted - resources[:, 1:], 0), [(0, 0), (1, 0)]) * (ahead == 0)
    up, down = ahead.ravel() / h, behind.ravel() / h
    saving = sparse.diags_array([down[1:], -up - down, up[:-1]], offsets=[-1, 0, 1], format="csc")
    return -1 / (resources - ahead + behind), saving + incomes


def step_back(later, utility, generator, dt):
    matrix = (1 / dt + DISCOUNT) * sparse.eye_array(later.size, format="csc") - generator
    return spsolve(matrix, (utility + later / dt).ravel()).reshape(later.shape)


def step_forward(density, generator, dt):
    matrix = sparse.eye_array(density.size, format="csc") - dt * generator.T
    return spsolve(matrix.tocsc(), density.ravel()).reshape(density.shape)


def mean_wealth(cells=300, levels=15, years=75):
    """At the end of each year of a life. Each step back is repeated until its policy has settled."""
    h, k = 100 / cells, 1.75 / levels
    wealth, income = h * (np.arange(cells) + 0.5), 0.75 + k * (np.arange(levels) + 0.5)
    drift, noise = income * (0.32 - 0.9 * np.log(income)) / k, 0.32 * (income / k) ** 2
    up, down = (np.maximum(drift, 0) + noise)[:-1], (np.maximum(-drift, 0) + noise)[1:]
    moves = sparse.diags_array([down, -np.append(up, 0) - np.append(0, down), up], offsets=[-1, 0, 1])
    incomes, resources = sparse.kron(moves, sparse.eye_array(cells), "csc"), income[:, None] + 0.035 * wealth
    later, generators = -1e-8 / (1e-8 + wealth) + 0 * resources, []
    value = later - 1 / resources
    for _ in range(years):
        change = np.inf
        while change > SETTLED:
            utility, generator = best_policy(value, resources, h, incomes)
            before, value = value, step_back(later, utility, generator, 1.0)
            change = np.abs(value - before).max()
        later = value
        generators.append(generator)
    density, means = np.eye(1, cells) / levels + 0 * resources, []
    for generator in reversed(generators):
        density = step_forward(density, generator, 1.0)
        means.append(density.sum(axis=0) @ wealth)
    return np.array(means)


def path_of_rates(steady_density, steady_value, years=150, damping=0.3):
    """The interest rate in each year, by damped iteration on the path of capital; and the rounds that it took."""
    cells = steady_value.shape[1]
    h, skills = 40 / cells, np.array([[0.5], [1.25]])
    wealth, productivity = h * (np.arange(cells) + 0.5), 1 - 0.05 * np.exp(-np.arange(1, years + 1) / 10)
    incomes = sparse.kron([[-0.2, 0.2], [0.1, -0.1]], sparse.eye_array(cells), "csc")
    capital, rounds = np.full(years, h * steady_density.sum(axis=0) @ wealth), 0
    while True:
        rates, wages = 0.33 * productivity * capital**-0.67 - 0.05, 0.67 * productivity * capital**0.33
        value, generators, density, saved = steady_value, [], steady_density, []
        for rate, wage in zip(rates[::-1], wages[::-1], strict=True):
            utility, generator = best_policy(value, wage * skills + rate * wealth, h, incomes)
            value = step_back(value, utility, generator, 1.0)
            generators.append(generator)
        for generator in reversed(generators):
            density = step_forward(density, generator, 1.0)
            saved.append(h * density.sum(axis=0) @ wealth)
        excess, rounds = saved - capital, rounds + 1
        if not 1e-6 < np.abs(excess / capital).max() < 1:
            return rates, rounds
        capital += damping * excess
