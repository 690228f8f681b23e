"""The datasets of a solution's file: their dimensions, and the names that the user's own quantities have there."""

from collections.abc import Iterable

from pmfg.problem.dimensions import FIELDS, GROUPS, OF_SYSTEMS, OTHERS, Dimensions
from pmfg.problem.model import Problem, is_joint
from pmfg.problem.populations import control_names


def _datasets(problem: Problem, kind: str, names: Iterable[str]) -> dict[str, str]:
    """Each keeps its own name, unless the file has another use for that."""
    own = FIELDS | OTHERS | (OF_SYSTEMS if is_joint(problem) else {})
    taken = {*own, *GROUPS}.union(*own.values())
    return {name: f"{kind} {name}" if name in taken else name for name in names}


def control_datasets(problem: Problem) -> dict[str, str]:
    return _datasets(problem, "control", control_names(problem))


def aggregate_datasets(problem: Problem) -> dict[str, str]:
    return _datasets(problem, "aggregate", problem.aggregates) | _datasets(problem, "price", problem.prices)


def volume_dataset(problem: Problem) -> str:
    """It gives way to a name of the user's."""
    return "cell volume" if "volume" in {*control_names(problem), *problem.aggregates, *problem.prices} else "volume"


def _fields(problem: Problem) -> Dimensions:
    return FIELDS | dict.fromkeys(control_datasets(problem).values(), ("t_start",))


def time_axes(problem: Problem) -> dict[str, str]:
    """For each field that a solution may have."""
    return {name: axes[-1] for name, axes in _fields(problem).items()}


def _without_absent(problem: Problem, dimensions: Dimensions) -> Dimensions:
    absent = {"t", "t_start", "t_end"} if problem.grid.is_stationary else set()
    absent |= set() if problem.populations else {"population"}
    return {name: tuple(axis for axis in axes if axis not in absent) for name, axes in dimensions.items()}


def result_axes(problem: Problem) -> Dimensions:
    """The dimensions of each small dataset that a system's solution may have."""
    axes: Dimensions = dict.fromkeys(aggregate_datasets(problem).values(), ("t",))
    axes |= OF_SYSTEMS
    if problem.grid.is_stationary:
        del axes["by_step"]
        axes |= {name: OTHERS[name] for name in ("mass", "outflow")}
    return _without_absent(problem, axes) if is_joint(problem) else {}


def dimensions_of(problem: Problem) -> Dimensions:
    """For each dataset that a solution may have."""
    space = problem.grid.axes
    fields = {name: ("population", *axes, *space) for name, axes in _fields(problem).items()}
    timeless = dict.fromkeys(("solid", volume_dataset(problem)), space)
    return _without_absent(problem, fields | OTHERS | timeless) | result_axes(problem)
