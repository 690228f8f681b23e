"""Arrays that carry names and coordinates: xarray's, and pandas's."""

from typing import Any

import numpy as np

from pmfg.errors import InputError, suggest
from pmfg.outcome import Outcome
from pmfg.readers.long_table import long_table, names_axes
from pmfg.readers.orientation import Dimension, axis_named, by_index, by_names, by_population
from pmfg.readers.reading import Origin, Reading, Request

# The attributes by which netCDF's conventions pack values and mark missing ones.
ENCODINGS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
MARKS = ("outcome", "unique")  # of a solution, which each of its fields carries too
FACES = "faces"  # of the cells, in the coordinate of a graded axis
LIMITS = ("valid_range", "valid_min", "valid_max")
# What netCDF leaves where nothing was written, unless a _FillValue is given.
_UNWRITTEN = {
    "float32": 9.969209968386869e36,
    "float64": 9.969209968386869e36,
    "int16": 1 - 2**15,
    "int32": 1 - 2**31,
    "int64": 2 - 2**63,
    "uint16": 2**16 - 1,
    "uint32": 2**32 - 1,
    "uint64": 2**64 - 2,
}


def read_data_array(array: Any, request: Request) -> Reading:
    import xarray

    if "population" in array.coords and "population" in array.dims:
        return _read_populations(array, request)
    if request.population is not None:
        raise InputError("it has no dimension population. Remove the option population.")
    notes, origin = [f"unpacked by its {name}" for name in ENCODINGS[:2] if name in array.attrs], _origin(array)
    is_invalid = _is_invalid(array.to_numpy(), array.attrs) if array.dtype.kind in "iuf" else np.False_
    array = xarray.decode_cf(array.to_dataset(name="values"), decode_times=False, decode_timedelta=False)["values"]
    values = np.where(is_invalid, np.nan, array.to_numpy()) if is_invalid.any() else array.to_numpy()
    reading = by_names(values, [_dimension(array, name, request.names) for name in array.dims], request).noting(*notes)
    return reading._replace(origin=origin)


def _origin(array: Any) -> Origin | None:
    """pmfg's fields are known by their attributes."""
    outcome = array.attrs.get("outcome", "converged" if isinstance(array.attrs.get("checksum"), np.uint64) else None)
    if outcome not in list(Outcome):
        return None
    flaw = None if array.attrs.get("unique", 1) else "is marked as not unique"
    flaw = flaw if outcome == Outcome.CONVERGED else f"is marked as not converged ({outcome})"
    return Origin(array.name == "rho", flaw)


def _read_populations(array: Any, request: Request) -> Reading:
    """The one that the user named, or else each of the problem's."""
    held = [name.decode() if isinstance(name, bytes) else str(name) for name in array["population"].to_numpy()]
    wanted = request.populations if request.population is None else (request.population,)
    if not wanted:
        raise InputError(f'it has the populations {", ".join(held)}. Name one: {{..., population = "{held[0]}"}}.')
    for name in wanted:
        if name not in held:
            raise InputError(f"it has no population {name}. {suggest(name, held)} The option population names one.")
    readings = [
        read_data_array(array.isel(population=held.index(name), drop=True), request._replace(population=None))
        for name in wanted
    ]
    return by_population(readings) if request.population is None else readings[0].noting(f"population {wanted[0]}")


@np.errstate(over="ignore")
def _is_invalid(stored: np.ndarray, attributes: dict[str, Any]) -> Any:
    """The missing values that xarray does not mask."""
    low, high = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    is_invalid, is_packed = np.False_, any(name in attributes for name in ENCODINGS[:2])
    for limit, is_beyond in ((low, np.less), (high, np.greater)):
        # The limits of packed values are often given unpacked, so they count only if they are of the stored kind.
        if limit is None or "_Unsigned" in attributes or np.asarray(limit).dtype.kind not in "iuf":
            continue
        if not is_packed or (np.asarray(limit).dtype.kind == "f") == (stored.dtype.kind == "f"):
            # A value that was written at a limit such as 0.1 has been rounded, so the limit is rounded alike.
            is_invalid = is_invalid | is_beyond(stored, stored.dtype.type(limit) if stored.dtype.kind == "f" else limit)
    if "_FillValue" not in attributes and stored.dtype.name in _UNWRITTEN:
        is_invalid = is_invalid | (stored == _UNWRITTEN[stored.dtype.name])
    return is_invalid


def _dimension(array: Any, name: str, own: tuple[str, ...]) -> Dimension:
    """A dimension is known by its own name, or by that of a coordinate along it."""
    along = [one for one in array.coords.values() if one.dims == (name,) and one.dtype.kind in "iuf"]
    for one in (one for one in along if FACES in one.attrs and _origin(array)):
        nodes, faces = one.to_numpy(), np.asarray(one.attrs[FACES])
        cells = np.searchsorted(faces, nodes).clip(1, len(faces) - 1)
        if (np.diff(cells) == 1).all():  # It may be a part of the solution.
            return Dimension(str(name), axis_named(name, own), nodes, faces[cells[0] - 1 : cells[-1] + 1])
    for one in sorted(along, key=lambda one: one.name != name):
        hints = (name, one.name, one.attrs.get("axis"), one.attrs.get("standard_name"))
        if axis := next(filter(None, (axis_named(hint, own) for hint in hints)), None):
            return Dimension(str(name), axis, one.to_numpy())
    return Dimension(
        str(name), axis_named(name, own), next((one.to_numpy() for one in along if one.name == name), None)
    )


def read_frame(frame: Any, request: Request) -> Reading:
    """A pandas DataFrame or Series. Without names that say otherwise, it is an array like any other."""
    if frame.ndim == 1 and frame.index.nlevels > 1:
        frame = frame.reset_index()
    if frame.ndim == 2 and names_axes(columns := list(map(str, frame.columns)), request):
        return long_table(frame.to_numpy(float), columns, request)
    if not any(axis_named(labels.name, request.names) for labels in frame.axes):
        return by_index(frame.to_numpy(), request)
    dimensions = [
        Dimension(
            str(labels.name),
            axis_named(labels.name, request.names),
            labels.to_numpy() if labels.dtype.kind in "iuf" else None,
        )
        for labels in frame.axes
    ]
    return by_names(frame.to_numpy(), dimensions, request)
