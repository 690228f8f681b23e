"""Agents who change from one population to another, where they stand."""

from collections.abc import Sequence

import numpy as np

from pmfg.problem.economy import switches
from pmfg.problem.keys import tree
from pmfg.problem.populations import blaming
from pmfg.scheme.game import DiscreteGame


class Switching:
    """Made collectively. `rates` go by the populations from and to which they lead, and broadcast to a field."""

    def __init__(self, members: list[DiscreteGame]) -> None:
        self.rates: dict[tuple[int, int], np.ndarray] = {}
        for (p, q), key in switches([member.problem for member in members]).items():
            formulas, slab = members[p].formulas, members[p].slab
            with blaming(formulas.problem._among), slab.team.agree():
                self.rates[p, q] = rates = formulas.tabulate(tree(formulas.problem, key))
                for k in formulas.slices_of(key):
                    now = rates[k] if rates.ndim == 2 else rates + np.zeros(slab.size)
                    fault = f"the rate is negative or not finite{formulas.when(key, k)}"
                    formulas.require(np.isfinite(now) & (now >= 0), key, fault, "Give one that is 0 or more.")

    def add_costs(self, phi: Sequence[np.ndarray], out: list[np.ndarray]) -> None:
        """What an agent expects to lose by changing, for each unit of time."""
        for (p, q), rate in self.rates.items():
            out[p] += rate * (phi[q] - phi[p])

    def add_losses(self, rho: Sequence[np.ndarray], out: list[np.ndarray]) -> None:
        for (p, q), rate in self.rates.items():
            flow = rate * rho[p]
            out[p] += flow
            out[q] -= flow
