"""The discrete game that a solution obeys."""

import numpy as np

from pmfg.parallel.slab import Slab
from pmfg.parallel.team import Team
from pmfg.problem.datasets import aggregate_datasets
from pmfg.problem.model import Problem, at_order, is_joint
from pmfg.scheme.game import DiscreteGame
from pmfg.scheme.society.society import Society
from pmfg.scheme.terms.term import Conventions
from pmfg.solvers.society.station import in_steps
from pmfg.storage.format1 import is_format_1
from pmfg.storage.header import Header


def problem_of(team: Team, header: Header) -> Problem:
    """At the order that was reached, and with its maps on rank 0."""
    problem = at_order(header.problem, header.order)
    with team.agree():
        data = {name: np.asarray(values) if team.is_root else values for name, values in problem.data.items()}
    return problem.model_copy(update={"data": data})


def game_of(problem: Problem, header: Header, slab: Slab) -> DiscreteGame | Society:
    if is_joint(problem):
        return Society(problem, slab)
    return DiscreteGame(problem, slab, conventions=Conventions(not is_format_1(header), header.closes_by_mean))


def numbers_in(society: Society, header: Header) -> np.ndarray:
    """The society's unknown numbers as a solution has them, on any grid. Any that it lacks are first guesses."""
    numbers, results, datasets = society.first_numbers(), header.results, aggregate_datasets(header.problem)
    rows = results["by_step"] if "by_step" in results else [results.get(each, np.nan) for each in datasets.values()]
    for name, values in zip(datasets, rows, strict=True):
        if name in society.accounts.named:
            numbers[society.accounts.named.index(name)] = in_steps(np.reshape(values, (1, -1)), society.grid.steps)
    constants = np.nan_to_num(np.ravel(results.get("ergodic_constant", 0.0)))
    for index, group in society.accounts.ergodic.items():
        numbers[index] = constants[group[0] % len(constants)]
    return numbers
