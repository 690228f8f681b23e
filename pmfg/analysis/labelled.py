"""Solutions as xarray's datasets."""

from typing import Any

import numpy as np
import xarray
from xarray.core import indexing

from pmfg.storage.header import Header
from pmfg.storage.solution_file import coordinates_of, dimensions_of

ENDINGS = "converged", "outcome", "residual", "order", "mass_error", "kinetic_cost", "solve_seconds"


class _Unread(xarray.backends.BackendArray):  # type: ignore[misc]
    def __init__(self, field: Any) -> None:
        self._field, self.shape, self.dtype = field, field.shape, field.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: Any) -> np.ndarray:
        return np.asarray(self._field[key])


def to_dataset(header: Header, arrays: dict[str, Any], costs: dict[str, Any], is_spread: bool) -> xarray.Dataset:
    """`arrays` go by their names in the file. Those that are spread are gathered, since xarray reads when it likes."""

    def data(values: Any) -> Any:
        is_lazy = hasattr(values, "shape") and not (isinstance(values, np.ndarray | np.generic) or is_spread)
        return indexing.LazilyIndexedArray(_Unread(values)) if is_lazy else np.asarray(values)

    dimensions, scales, names = dimensions_of(header.problem), coordinates_of(header), list(header.problem.populations)
    variables = {name: xarray.Variable(dimensions[name], data(values)) for name, values in arrays.items()}
    scales = {name: np.array(scales[name].tolist()) for each in variables.values() for name in each.dims}
    if variables.keys().isdisjoint(["mean_cost", "cost_part"]):
        own = [costs[name] for name in names] or [costs]
        scales["cost_part"] = np.array(parts := list(dict.fromkeys(part for each in own for part in each)))
        table = xarray.Variable(("population", "cost_part"), [[each.get(part, 0.0) for part in parts] for each in own])
        variables["mean_cost"] = table if names else table[0]
    endings = {name: header.attributes[name] for name in ENDINGS if name in header.attributes}
    return xarray.Dataset(variables, scales, endings | {"converged": int(endings["converged"])})


def stacked(datasets: list[xarray.Dataset], name: str, values: list[Any]) -> xarray.Dataset:
    """Along a new dimension. A variable is left out if its own dimensions differ between them."""
    first = datasets[0]
    shared = {
        axis for axis in first.dims if all(axis in each.dims and each[axis].equals(first[axis]) for each in datasets)
    }
    kept = [key for key in first if set(first[key].dims) <= shared and all(key in each for each in datasets)]
    parts = [
        each[kept].drop_attrs().assign(each.attrs | {"converged": bool(each.attrs["converged"])}) for each in datasets
    ]
    is_plain = all(np.ndim(value) == 0 and not isinstance(value, dict) for value in values)
    return xarray.concat(parts, name, data_vars="all").assign_coords(
        {name: values if is_plain else list(map(str, values))}
    )
