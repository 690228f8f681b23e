"""Huggett's economy by the standard method: implicit upwind steps with SciPy's sparse solver, and bisection on r."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

INCOMES, SWITCHING, DISCOUNT = np.array([[0.1], [0.2]]), 1.2, 0.05
STEP, SETTLED = 1000.0, 1e-6


def households(wealth, rate, value):
    """The value, from a guess, and the generator of the best policy."""
    h, count, resources = np.diff(wealth), len(wealth), INCOMES + rate * wealth
    change = np.full(count, SWITCHING)
    while True:
        wanted = np.maximum(np.diff(value, axis=1) / h, 1e-10) ** -0.5
        ahead = np.pad(np.maximum(resources[:, :-1] - wanted, 0), [(0, 0), (0, 1)])
        behind = np.pad(np.maximum(wanted - resources[:, 1:], 0), [(0, 0), (1, 0)]) * (ahead == 0)
        up, down = (ahead / np.append(h, 1)).ravel(), (behind / np.append(1, h)).ravel()
        bands = [change, down[1:], -up - down - SWITCHING, up[:-1], change]
        generator = sparse.diags_array(bands, offsets=[-count, -1, 0, 1, count], format="csc")
        matrix = (1 / STEP + DISCOUNT) * sparse.eye_array(2 * count, format="csc") - generator
        before, value = value, spsolve(matrix, (value / STEP - 1 / (resources - ahead + behind)).ravel()).reshape(2, -1)
        if np.abs(value - before).max() < SETTLED:
            return value, generator


def interest_rate(cells, lower=0.0, upper=0.049, within=1e-6, power=1):
    """Each round starts from the last one's value. The cells are graded as a power."""
    wealth = -0.15 + 5.15 * ((np.arange(cells) + 0.5) / cells) ** power
    value = -1 / (INCOMES + (lower + upper) / 2 * wealth) / DISCOUNT
    pin = sparse.csc_array(([1.0], ([0], [0])), shape=(2 * cells, 2 * cells))
    while upper - lower > within:
        rate = (lower + upper) / 2
        value, generator = households(wealth, rate, value)
        masses = spsolve((generator.T - pin).tocsc(), -np.eye(1, 2 * cells)[0])
        lower, upper = (lower, rate) if (masses.reshape(2, -1) @ wealth).sum() > 0 else (rate, upper)
    return (lower + upper) / 2
