"""The discrete game that a solution obeys."""

import numpy as np

from pmfg.parallel.slab import Slab
from pmfg.parallel.team import Team
from pmfg.problem.model import Problem, at_order
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.terms.term import Conventions
from pmfg.storage.format1 import is_format_1
from pmfg.storage.header import Header


def problem_of(team: Team, header: Header) -> Problem:
    """At the order that was reached, and with its maps on rank 0."""
    problem = at_order(header.problem, header.order)
    with team.agree():
        data = {name: np.asarray(values) if team.is_root else values for name, values in problem.data.items()}
    return problem.model_copy(update={"data": data})


def game_of(problem: Problem, header: Header, slab: Slab) -> DiscreteGame:
    return DiscreteGame(problem, slab, conventions=Conventions(not is_format_1(header), header.closes_by_mean))
