"""The names that the user's controls, aggregates and prices have in a solution's file."""

from collections.abc import Iterable

from pmfg.problem.model import Problem, is_joint
from pmfg.problem.populations import control_names

_TAKEN = {"phi", "phi_relative", "flux", "velocity", "pressure", "solid", "mass", "outflow", "residuals", "phase"}
_TAKEN |= {"t_start", "t_end", "direction", "axis", "exit", "iteration", "equation", "data", "mesh"}
_TAKEN_IF_JOINT = {"population", "population_mass", "ergodic_constant", "by_step", "quantity"}


def _datasets(problem: Problem, kind: str, names: Iterable[str]) -> dict[str, str]:
    """Each keeps its own, unless the file has another use for that."""
    taken = _TAKEN | _TAKEN_IF_JOINT if is_joint(problem) else _TAKEN
    return {name: f"{kind} {name}" if name in taken else name for name in names}


def control_datasets(problem: Problem) -> dict[str, str]:
    return _datasets(problem, "control", control_names(problem))


def result_axes(problem: Problem) -> dict[str, tuple[str, ...]]:
    """The dimensions of each small dataset that a society's solution may have."""
    time, each = () if problem.grid.is_stationary else ("t",), ("population",) if problem.populations else ()
    axes: dict[str, tuple[str, ...]] = dict.fromkeys(aggregate_datasets(problem).values(), time)
    axes |= {"population_mass": (*each, *time), "ergodic_constant": each}
    axes |= {"by_step": ("quantity", "t_start")} if time else {"mass": (), "outflow": ("exit",)}
    return axes if is_joint(problem) else {}


def aggregate_datasets(problem: Problem) -> dict[str, str]:
    return _datasets(problem, "aggregate", problem.aggregates) | _datasets(problem, "price", problem.prices)
