"""netCDF files. Version 4 is HDF5; version 3 is read through SciPy."""

from pathlib import Path

import h5py

from pmfg.errors import InputError
from pmfg.readers import hdf5
from pmfg.readers.labelled import read_data_array
from pmfg.readers.reading import Reading, Request, check_size, choose


def read(path: Path, request: Request) -> Reading:
    with open(path, "rb") as file:
        signature = file.read(4)
    if signature == b"CDF\x05":
        raise InputError("it is in netCDF's CDF-5 form. Convert it with: nccopy -k netCDF-4 OLD.nc NEW.nc.")
    if not signature.startswith(b"CDF") and h5py.is_hdf5(path):
        return hdf5.read(path, request)
    import xarray

    # The file is mapped, not read, until a variable is loaded.
    with xarray.open_dataset(
        path, engine="scipy", mask_and_scale=False, decode_times=False, decode_coords="all", decode_timedelta=False
    ) as file:
        names = [name for name, variable in file.data_vars.items() if variable.ndim]
        name = choose(list(file.variables) if request.dataset else names, request.dataset)
        check_size(file[name].shape)
        return read_data_array(file[name].load(), request).noting(f"dataset {name}")
