"""HDF5 files, and so netCDF 4."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmfg.errors import InputError
from pmfg.readers.labelled import ENCODINGS, FACES, LIMITS, MARKS, read_data_array
from pmfg.readers.orientation import by_index
from pmfg.readers.reading import Reading, Request, check_size, choose

NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
_FILTERS = {
    4: "szip",
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
}


def open_hdf5(path: Path) -> h5py.File:
    """For reading, without the locks that fail on some cluster file systems.

    HDF5 refuses to open one file both with and without locks through one driver, so this avoids the
    default driver, and the user's own h5py or xarray may have the file open too.
    """
    return h5py.File(path, "r", driver="stdio", locking=False)


def load(dataset: h5py.Dataset) -> np.ndarray:
    if dataset.dtype.kind not in "biuf":  # One such value may be of any size, and its type is refused anyway.
        return np.empty((0,) * dataset.ndim, dataset.dtype.base.kind)
    check_size(dataset.shape)
    try:
        return dataset[()]
    except OSError:
        _check_filters(dataset)
        raise


def _check_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            name = _FILTERS.get(code) or _text(label).split(";")[0] or "an unknown one"
            raise InputError(
                f"{dataset.name.lstrip('/')} is compressed by the filter {code} ({name}), which this HDF5 lacks. Set "
                "HDF5_PLUGIN_PATH to a directory that has it, or save the file with gzip or no compression."
            )


def read(path: Path, request: Request) -> Reading:
    with open_hdf5(path) as file:
        datasets: dict[str, h5py.Dataset] = {}
        file.visititems(lambda name, item: datasets.update({name: item}) if isinstance(item, h5py.Dataset) else None)
        helpers = {
            word for item in datasets.values() for key in ("bounds", "coordinates") for word in _words(item, key)
        }
        maps = [
            name
            for name, item in datasets.items()
            if item.shape and not item.is_scale and name.split("/")[-1] not in helpers
        ]
        name = choose(list(datasets), request.dataset.lstrip("/")) if request.dataset else choose(maps, None)
        return read_dataset(datasets[name], request).noting(f"dataset {name}")


def read_dataset(dataset: h5py.Dataset, request: Request) -> Reading:
    file, is_named = dataset.file, any(len(one) or one.label for one in dataset.dims)
    is_ours = "format_version" in file.attrs and "header_checksum" in file.attrs
    if is_ours and "outcome" not in file.attrs:
        raise InputError("it is a checkpoint of pmfg's, and no solution. Let its run finish, and name its solution.h5.")
    if not (is_named or any(key in dataset.attrs for key in ENCODINGS)):
        return by_index(load(dataset), request)
    array = _data_array(dataset)
    array.attrs |= {key: file.attrs[key] for key in MARKS if is_ours and key in file.attrs}
    reading = read_data_array(array, request)
    if reading.origin and dataset.name == "/phi" and "time_unit" in file.attrs and "rho" in file:
        return reading._replace(origin=reading.origin._replace(steady_density=read_dataset(file["rho"], request)))
    return reading


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _words(dataset: h5py.Dataset, attribute: str) -> list[str]:
    return _text(dataset.attrs.get(attribute, "")).split()


def _variable(dataset: h5py.Dataset, names: list[str]) -> tuple[list[str], np.ndarray, dict[str, Any]]:
    attributes = {key: np.ravel(dataset.attrs[key])[0] for key in ENCODINGS[:3] if key in dataset.attrs}
    attributes |= {key: dataset.attrs[key] for key in ("missing_value", FACES, *LIMITS) if key in dataset.attrs}
    attributes |= {
        key: _text(dataset.attrs[key]) for key in ("_Unsigned", "axis", "standard_name") if key in dataset.attrs
    }
    return names, load(dataset), attributes


def _names(dataset: h5py.Dataset) -> list[str]:
    return [
        one.label or (one[0].name.split("/")[-1] if len(one) else f"axis {index + 1}")
        for index, one in enumerate(dataset.dims)
    ]


def _data_array(dataset: h5py.Dataset) -> Any:
    import xarray

    names = _names(dataset)
    _, values, attributes = _variable(dataset, names)
    scales = {name: (one[0], name) for name, one in zip(names, dataset.dims, strict=True) if len(one)}
    for word in _words(dataset, "coordinates"):
        if word in dataset.parent and dataset.parent[word].ndim == 1 and _names(dataset.parent[word])[0] in names:
            scales[word] = dataset.parent[word], _names(dataset.parent[word])[0]
    coordinates = {
        name: _variable(scale, [along])
        for name, (scale, along) in scales.items()
        if scale.dtype.kind in "iuf" and not _text(scale.attrs.get("NAME", "")).startswith(NO_VARIABLE)
    }
    if "population" in scales and h5py.check_string_dtype(scales["population"][0].dtype):
        coordinates["population"] = ["population"], scales["population"][0].asstr()[()], {}
    return xarray.DataArray(values, coordinates, names, dataset.name.split("/")[-1], attributes)
