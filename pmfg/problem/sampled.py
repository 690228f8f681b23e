"""Python functions that stand for maps."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from pmfg.errors import InputError
from pmfg.problem.grid import Grid


class Functions(dict[str, Callable[..., Any]]):
    """A problem's, by name, to be sampled again on another grid. A pickled problem keeps only their values."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Functions, ()


def at_nodes(function: Callable[..., Any], grid: Grid) -> np.ndarray:
    """It gets the axes that it names, or else all of them in order: as arrays, or if need be point by point."""
    nodes = dict(zip(grid.axes, np.meshgrid(*map(grid.nodes, range(grid.dimension)), indexing="ij"), strict=True))
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        names = []
    else:
        kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.POSITIONAL_ONLY
        names = [each.name for each in parameters if each.default is each.empty and each.kind in kinds]
    axes = names if names and set(names) <= set(nodes) else list(nodes)
    if names and (len(names) != len(axes) or {"t", "rho"} & set(names)):
        raise InputError(
            f"the function takes ({', '.join(names)}), but a map is of space alone. Make it take ({', '.join(nodes)})."
        )
    try:
        try:
            values = function(*[nodes[name] for name in axes])
        except (TypeError, ValueError):  # It has an `if`, or uses `math`.
            values = np.vectorize(function, [float])(*[nodes[name] for name in axes])
    except Exception as error:
        raise InputError(f"the function raised {type(error).__name__}: {error}. Mend it.") from error
    return np.full(grid.cells, values) if np.isscalar(values) else values
