"""From what the user asks for to rows of panels."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps

from pmfg.analysis.solution_data import SolutionData
from pmfg.errors import InputError, suggest
from pmfg.plotting.curves import Curves, SpaceTime
from pmfg.plotting.pictures import Pictures
from pmfg.plotting.planes import Plane
from pmfg.plotting.style import Style

Row = Curves | Pictures

_EMPTY = 0.05  # of the greatest mass
MARGINALS = "marginals"


def _own_fields(solution: SolutionData) -> list[str]:
    return ["rho", "phi", *([] if solution.pressure is None else ["pressure"])]


def _figure_names(solution: SolutionData, kind: str, names: Iterable[str]) -> list[str]:
    """A name of the user's has its kind in front if one of pmfg's figures has that name, as in `aggregate mass`."""
    taken = [*_own_fields(solution), "mass", "history"]
    return [f"{kind} {name}" if name in taken else name for name in names]


def controls_of(solution: SolutionData) -> list[str]:
    return _figure_names(solution, "control", solution.controls)


def aggregates_of(solution: SolutionData) -> list[str]:
    problem = solution.problem
    return _figure_names(solution, "aggregate", problem.aggregates) + _figure_names(solution, "price", problem.prices)


def fields_of(solution: SolutionData) -> list[str]:
    return _own_fields(solution) + controls_of(solution)


def series_of(solution: SolutionData) -> list[str]:
    return [*([] if solution.t is None else [*aggregates_of(solution), "mass"]), "history"]


def check_names(names: Sequence[Any], known: list[str], cmap: Any) -> None:
    for name in names or [""]:
        if name not in known:
            raise InputError(f"field: there is no {name} to draw here. {suggest(str(name), known)}")
    if isinstance(cmap, str) and cmap not in colormaps:
        raise InputError(f"cmap: {cmap} is no colour map. Give one of Matplotlib's, such as viridis, Blues or gray_r.")


def moments_of(solution: SolutionData, times: Any, count: int) -> list[int]:
    """The indices of some times, or by default of so many evenly spaced ones."""
    grid = solution.problem.grid
    if grid.is_stationary:
        if times is not None:
            raise InputError("times: a stationary game has none. Leave them out.")
        return [0]
    if times is None:  # A room that empties early would leave most of the pictures blank.
        last = solution.t[solution.mass > _EMPTY * solution.mass.max()][-1] if solution.outflow else grid.horizon
        times = np.linspace(0, last, count) if count > 1 else last / 2
    given = np.ravel(times)
    if given.dtype.kind not in "iuf" or not (given.size and ((given >= 0) & (given <= grid.horizon * 1.000001)).all()):
        raise InputError(f"times: the game runs from 0 to {grid.horizon:g}. Give numbers in that span.")
    return np.minimum(np.rint(given / grid.dt), grid.steps).astype(int).tolist()


def axes_of(solution: SolutionData, plane: str | None) -> tuple[int, ...]:
    """A plane is named by its two axes, with or without a comma between them."""
    names = solution.problem.grid.axes
    if plane is None:
        return (0, 1)[: len(names)]
    pairs = list(itertools.combinations(range(len(names)), 2)) if len(names) > 2 else []
    planes = {joint.join(names[axis] for axis in pair): pair for joint in ("", ",") for pair in pairs}
    if (given := str(plane).replace(" ", "")) not in planes:
        offered = [name for name in planes if ("," in name) == bool(solution.problem.grid.names)]
        fix = f"Give one of {' or '.join(offered)}, or leave it out." if offered else "Leave it out."
        raise InputError(f"plane: it chooses a view of a game with three or four axes. {fix}")
    return planes[given]


def crowds_with(solution: SolutionData, field: str, population: str | None) -> dict[str, SolutionData]:
    """The populations that have a field, or the one that is named. A lone crowd has the empty name."""
    solution._check_population(population)
    crowds = {name: solution._alone(name) for name in ([population] if population else solution.populations or [""])}
    having = {name: crowd for name, crowd in crowds.items() if field in fields_of(crowd)}
    if not having:
        raise InputError(f"field: {population} has no control {field}. Name another population.")
    return having


def rows_of(
    field: str,
    crowds: dict[str, SolutionData],
    moments: list[int] | None,
    axes: tuple[int, ...],
    style: Style,
    is_film: bool = False,
) -> list[Row]:
    """Without `moments` a field in 1D is drawn whole. Times share a panel where they can, except in a film."""
    if moments is None:
        return [SpaceTime(field, name, crowd, style) for name, crowd in crowds.items()]
    if len(axes) == 2:
        groups = [crowds] if field == "rho" else [{name: crowd} for name, crowd in crowds.items()]
        return [Pictures(field, group, moments, axes, style) for group in groups]
    if len(crowds) > 1 or is_film:
        panels = [{name: Plane(crowd, moment, axes) for name, crowd in crowds.items()} for moment in moments]
        return [Curves(field, panels, False, style)]
    planes = [Plane(crowd, moment, axes) for crowd in crowds.values() for moment in moments]
    return [Curves(field, [{plane.title: plane for plane in planes}], len(planes) > 1, style)]
