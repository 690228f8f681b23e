"""From whatever stands under [data] to a checked array: the options, the choice of reader, and missing values."""

import math
import os
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from pmfg.errors import InputError, suggest
from pmfg.readers.labelled import read_data_array, read_frame
from pmfg.readers.orientation import RANKED, by_index
from pmfg.readers.reading import Reading, Request
from pmfg.values import plain

# Each reader is imported at its first use, and its library with it.
_READERS = {
    "npy": (".npy", ".npz"),
    "hdf5": (".h5", ".hdf5", ".hdf"),
    "netcdf": (".nc", ".nc4", ".cdf"),
    "matlab": (".mat",),
    "delimited": (".csv", ".tsv", ".txt", ".dat", ".xyz", ".asc"),
    "xlsx": (".xlsx", ".xlsm"),
    "tiff": (".tif", ".tiff"),
    "picture": (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".gif"),
}
_OPTIONS = ("file", *Request._fields[3:])
_PICTURES = ("tiff", "picture")
_SOLUTION = "solution.h5"  # A run's directory stands for this.


def read_source(source: Any, request: Request) -> Reading:
    """A finite, read-only float64 array with the grid's axes, from an array, a path or a table of options."""
    if isinstance(source, str | os.PathLike):
        source = {"file": source}
    if not isinstance(source, dict):
        return _checked(_read_object(source, request), request)
    request = _with_options(request, {key: plain(value) for key, value in source.items()})
    path = Path(source["file"])
    path = path / _SOLUTION if os.path.isfile(path / _SOLUTION) else path
    kind = path.suffix.lower()
    reader = next((name for name, kinds in _READERS.items() if kind in kinds), None)
    if not os.path.isfile(path):
        raise InputError(f"there is no file {path}. Paths are relative to the problem file.")
    if reader is None:
        known = ", ".join(kind for kinds in _READERS.values() for kind in kinds)
        raise InputError(f"{path} is of no known kind. Save it as one of {known}.")
    is_stray = {"axes": reader in _PICTURES, "raw": reader not in _PICTURES, "population": reader != "hdf5"}
    for option in [option for option, holds in is_stray.items() if holds and getattr(request, option)]:
        raise InputError(f"the option {option} means nothing for a {kind} file. Remove it.")
    read = import_module(f"pmfg.readers.{reader}").read
    try:
        with warnings.catch_warnings(action="ignore"):
            return _checked(read(path, request), request).noting(path.name)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path}: this machine has no room to decode it. Save it with fewer values.") from None
    except ImportError:
        raise
    except Exception as error:  # Each library has its own, for a file that is cut short or is not what its name says.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is not a readable {kind} file ({cause}). Save it again.") from None


def _with_options(request: Request, options: dict[str, Any]) -> Request:
    for key in options:
        if key not in _OPTIONS:
            raise InputError(f"there is no option {key}. {suggest(str(key), _OPTIONS)}")
    if not isinstance(options.pop("file", None), str | os.PathLike):
        raise InputError('no file is named. Add file = "NAME".')
    axes = list(request.names)
    count = (lambda value: type(value) is int and value >= 0, "a whole number, 0 or more")
    rules: dict[str, tuple[Any, str]] = {
        "axes": (
            lambda value: isinstance(value, list | tuple) and sorted(map(str, value)) == sorted(axes),
            f"{axes}, in any order",
        ),
        "missing": (lambda value: type(value) in (int, float) and math.isfinite(value), "a number"),
        "raw": (lambda value: type(value) is bool, "true or false"),
        "decimal": (lambda value: value in (".", ","), '"." or ","'),
        "population": (lambda value: isinstance(value, str), "a name in quotes"),
        "skip_rows": count,
        "skip_columns": count,
    }
    for key, (holds, wanted) in rules.items():
        if options.get(key) is not None and not holds(options[key]):
            raise InputError(f"{key} should be {wanted}. Change the value.")
    request = request._replace(**options)
    dataset = None if request.dataset is None else str(request.dataset)
    return request._replace(
        dataset=dataset, axes=tuple(RANKED[axes.index(name)] for name in request.axes or ()) or None
    )


def _read_object(source: Any, request: Request) -> Reading:
    families = {(kind.__module__.split(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("xarray", "DataArray") in families:
        return read_data_array(source, request)
    if ("h5py", "Dataset") in families and "checksum" in source.attrs and source.ndim <= request.dimension + 1:
        return import_module("pmfg.readers.hdf5").read_dataset(source, request)
    if ("xarray", "Dataset") in families:
        raise InputError(f"it is a Dataset. Give one of its arrays: {', '.join(map(str, source.data_vars))}.")
    if families & {("pandas", "DataFrame"), ("pandas", "Series")}:
        try:
            return read_frame(source, request)
        except (TypeError, ValueError):
            raise InputError("one of its columns does not hold numbers. Leave it out.") from None
    try:
        values = np.asarray(source)
    except ValueError:
        raise InputError("its rows differ in length. Give a rectangular array.") from None
    if np.ma.isMA(source) and values.dtype.kind in "biuf":
        values = np.ma.filled(source.astype(float), np.nan)
    return by_index(values, request)


def _checked(reading: Reading, request: Request) -> Reading:
    values, dimension = np.asarray(reading.values), request.dimension + reading.is_by_population
    if values.dtype.kind not in "biuf":
        raise InputError(f"it holds {values.dtype} values. Give real numbers.")
    if values.ndim > dimension == np.squeeze(values).ndim:
        values = np.squeeze(values)
    if values.ndim != dimension or not values.size:
        fault = f"its shape is {values.shape}, but the grid has {request.dimension} dimension(s)"
        more = ", after one for the populations if they differ" if request.populations else ""
        raise InputError(f"{fault}. Give one axis for each{more}.")
    values, notes = np.array(values, float, order="C"), reading.notes
    if reading.white != 1:
        values /= reading.white
    if request.missing is not None and (gaps := np.isnan(values)).any():
        values[gaps] = request.missing
        notes += (f"{gaps.sum()} missing value(s) taken as {request.missing:g}",)
    if not np.isfinite([values.min(), values.max()]).all():
        bad = ~np.isfinite(values)
        index = [int(i) for i in np.unravel_index(bad.argmax(), bad.shape)]
        raise InputError(
            f"{bad.sum()} value(s) are missing or not finite, the first at index {index}. Fill them in; for a file's "
            'missing values you can give the number to use, as in {file = "...", missing = 0}.'
        )
    values.flags.writeable = False
    checked = Reading(values, notes, coordinates=reading.coordinates, edges=reading.edges)
    return checked._replace(origin=reading.origin and reading.origin._replace(saved=checked, missing=request.missing))
