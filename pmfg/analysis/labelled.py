"""Solutions as xarray's datasets."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray
from xarray.core import indexing

from pmfg.problem.datasets import dimensions_of, time_axes
from pmfg.readers.labelled import FACES
from pmfg.storage.header import Header
from pmfg.storage.solution_file import coordinates_of, marks_of

ENDINGS = "converged", "outcome", "residual", "error", "order", "mass_error", "kinetic_cost", "solve_seconds"


class _Unread(xarray.backends.BackendArray):  # type: ignore[misc]
    def __init__(self, field: Any) -> None:
        self._field, self.shape, self.dtype = field, field.shape, field.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: Any) -> np.ndarray:
        return np.asarray(self._field[key])

    def __deepcopy__(self, _: Any) -> Self:
        """Nothing writes to it, so copies share it."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Unread, (np.asarray(self._field),)


class _Selection(indexing.LazilyIndexedArray):  # type: ignore[misc]
    """A pickle has its values, and not the rest of the field or the open file."""

    __slots__ = ()

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Selection, (_Unread(np.asarray(self)),)


def to_dataset(header: Header, arrays: dict[str, Any], costs: dict[str, Any], is_spread: bool) -> xarray.Dataset:
    """`arrays` go by their names in the file. Those that are spread are gathered, since xarray reads when it likes."""

    def data(values: Any) -> Any:
        is_lazy = hasattr(values, "shape") and not (isinstance(values, np.ndarray | np.generic) or is_spread)
        return indexing.CopyOnWriteArray(_Selection(_Unread(values))) if is_lazy else np.asarray(values)

    dimensions, scales, names = dimensions_of(header.problem), coordinates_of(header), list(header.problem.populations)
    variables = {name: xarray.Variable(dimensions[name], data(values)) for name, values in arrays.items()}
    for name in variables.keys() & time_axes(header.problem):
        variables[name].attrs = marks_of(header)
    scales = {name: np.array(scales[name].tolist()) for each in variables.values() for name in each.dims}
    grid = header.problem.grid
    for axis in (axis for axis in grid.graded_axes if grid.axes[axis] in scales):
        name = grid.axes[axis]
        scales[name] = xarray.Variable(name, scales[name], {FACES: grid.spacing(axis).faces.copy()})
    if variables.keys().isdisjoint(["mean_cost", "cost_part"]):
        own = [costs[name] for name in names] or [costs]
        scales["cost_part"] = np.array(parts := list(dict.fromkeys(part for each in own for part in each)))
        table = xarray.Variable(("population", "cost_part"), [[each.get(part, 0.0) for part in parts] for each in own])
        variables["mean_cost"] = table if names else table[0]
    endings = {name: header.attributes[name] for name in ENDINGS if name in header.attributes}
    return xarray.Dataset(variables, scales, endings | {"converged": int(endings["converged"])})


class Swept(NamedTuple):
    """One value of a sweep."""

    value: Any
    dataset: xarray.Dataset | None  # None if the solve was refused, or failed
    ending: dict[str, Any]


def stacked(results: list[Swept], key: str) -> xarray.Dataset:
    """Along a new dimension, with NaN for a value that has no solution.

    A variable is left out if its own dimensions differ between the solves.
    """
    solved = {index: each.dataset for index, each in enumerate(results) if each.dataset is not None}
    endings = dict.fromkeys(name for each in results for name in each.ending)
    first, name = next(iter(solved.values()), xarray.Dataset()), key.rpartition(".")[2]
    name = key if name in first.variables or name in endings else name
    shared = {
        axis
        for axis in first.dims
        if all(axis in each.dims and each[axis].equals(first[axis]) for each in solved.values())
    }
    kept = [key for key in first if set(first[key].dims) <= shared and all(key in each for each in solved.values())]
    whole = xarray.Dataset()
    if solved:
        whole = xarray.concat([each[kept].drop_attrs() for each in solved.values()], name, data_vars="all")
        whole = whole.assign_coords({name: list(solved)}).reindex({name: range(len(results))})
        whole = whole.rename({key: f"aggregate {key}" for key in kept if key in endings})
    values = [each.value for each in results]
    is_plain = all(np.ndim(value) == 0 and not isinstance(value, dict) for value in values)
    whole = whole.assign({key: (name, [each.ending.get(key, np.nan) for each in results]) for key in endings})
    return whole.assign_coords({name: values if is_plain else list(map(str, values))})
