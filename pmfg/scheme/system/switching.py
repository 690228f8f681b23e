"""Agents who change from one population to another, where they stand:

HJB_p gains the cost rate_pq (phi_q - phi_p), and rate_pq rho_p flows from p to q.
"""

from collections.abc import Sequence

import numpy as np

from pmfg.problem.economy import switches
from pmfg.problem.populations import blaming
from pmfg.scheme.game import DiscreteGame


class Switching:
    """Made collectively. `rates` go by the populations from and to which they lead, and broadcast to a field."""

    def __init__(self, members: list[DiscreteGame]) -> None:
        self.rates: dict[tuple[int, int], np.ndarray] = {}
        for (p, q), key in switches([member.problem for member in members]).items():
            with blaming(members[p].problem._among), members[p].comm.agree():
                fault, fix = "the rate is negative or not finite", "Give one that is 0 or more."
                self.rates[p, q] = members[p].formulas.tabulate_rates(key, fault, fix)

    def add_costs(self, phi: Sequence[np.ndarray], out: list[np.ndarray]) -> None:
        """What an agent expects to lose by changing, for each unit of time."""
        for (p, q), rate in self.rates.items():
            out[p] += rate * (phi[q] - phi[p])

    def add_losses(self, rho: Sequence[np.ndarray], out: list[np.ndarray]) -> None:
        for (p, q), rate in self.rates.items():
            flow = rate * rho[p]
            out[p] += flow
            out[q] -= flow
