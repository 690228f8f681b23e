"""What other programs mean by their files: missing values, stored pixels, and variables that are no maps."""

import struct
import zipfile
from pathlib import Path

import h5py
import imagecodecs
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray
from PIL import Image
from test_formats import ROWS, A, problem_with, read, workbook

import pmfg

COUNTS = np.arange(20).reshape(4, 5)  # as it looks


def with_formulas(saved=None, flag=b'fullCalcOnLoad="1"'):
    """The last column is of formulas, each with the `saved` end of its cell's XML."""

    def write(path):
        workbook(path, {"map": [[*row, "=1+1"] for row in ROWS[:, :-1].tolist()]})
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, text in parts.items():
                for empty in (b"><f>1+1</f><v></v>", b"><f>1+1</f><v />", b"><f>1+1</f><v/>") if saved else ():
                    text = text.replace(empty, saved)
                archive.writestr(name, text.replace(b'fullCalcOnLoad="1"', flag))

    return write


@pytest.mark.parametrize("saved", [None, b"><f>1+1</f><v>0</v>"], ids=["openpyxl", "XlsxWriter"])
def test_a_formula_that_was_never_calculated_is_refused(saved, tmp_path):
    with pytest.raises(pmfg.InputError, match="cell E1 holds a formula that was never calculated"):
        read(tmp_path / "m.xlsx", with_formulas(saved))


def test_a_calculated_formula_gives_its_value(tmp_path):
    assert (read(tmp_path / "m.xlsx", with_formulas(b"><f>1+1</f><v>2</v>"))[-1] == 2).all()
    assert (read(tmp_path / "m.xlsx", with_formulas(b"><f>1-1</f><v>0</v>", flag=b""))[-1] == 0).all()
    assert read(tmp_path / "m.xlsx", with_formulas(b' t="str"><f>""</f><v></v>')).shape == (4, 4)


def netcdf(kind, values, form="NETCDF4", **attributes):
    def write(path):
        with netCDF4.Dataset(path, "w", format=form) as file:
            file.createDimension("x", 4)
            variable = file.createVariable("m", kind, ["x"])
            variable.set_auto_maskandscale(False)
            variable.setncatts(attributes)
            variable[: len(values)] = values

    return write


@pytest.mark.parametrize("kind", ["i2", "i4", "i8", "u2", "u4", "u8", "f4", "f8"])
def test_what_netcdf_never_wrote_is_missing(kind, tmp_path):
    assert read(tmp_path / "m.nc", netcdf(kind, [1, 2, 3]), 1, missing=7).tolist() == [1, 2, 3, 7]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    ("kind", "values", "attributes", "wanted"),
    [
        ("f4", [-9, 0.7, 1, 2], {"valid_min": 0.7}, [7, 0.7, 1, 2]),
        ("f4", [0.1, 0, 0, 9], {"valid_range": [0.0, 0.1]}, [0.1, 0, 0, 7]),
        ("i2", [-9, 0, 1, 2], {"valid_min": np.int32(0)}, [7, 0, 1, 2]),
        ("i2", [10, 20, 30, 40], {"valid_max": 4.0, "scale_factor": 0.1}, [1, 2, 3, 4]),
    ],
)
def test_a_valid_range_counts_in_any_type(form, kind, values, attributes, wanted, tmp_path):
    np.testing.assert_allclose(read(tmp_path / "m.nc", netcdf(kind, values, form, **attributes), 1, missing=7), wanted)


@pytest.mark.parametrize("longitudes", [[350, 355, 0, 5, 10], [170, 175, -180, -175, -170]])
def test_longitudes_may_cross_their_seam(longitudes, tmp_path):
    array = xarray.DataArray(A, {"lon": longitudes, "lat": np.arange(4)}, name="m")
    for each in (array, array.sortby("lon")):
        np.testing.assert_array_equal(read(tmp_path / "m.nc", each.to_netcdf), A)
    np.testing.assert_array_equal(problem_with(array.to_dataframe().reset_index()).data["m"], A)
    with pytest.raises(pmfg.InputError, match="not evenly spaced"):
        problem_with(array.assign_coords(lon=[*longitudes[:-1], longitudes[-1] + 20]))


def test_a_compression_filter_that_is_lacking_is_named(tmp_path):
    def write(path):
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset(
                "m", (4, 4), float, chunks=(4, 4), compression=32013, allow_unknown_filter=True
            )
            dataset.id.write_direct_chunk((0, 0), b"packed")

    with pytest.raises(pmfg.InputError, match=r"filter 32013 \(ZFP\).*HDF5_PLUGIN_PATH"):
        read(tmp_path / "m.h5", write)


def palette(path):
    image = Image.fromarray(COUNTS.astype(np.uint8))
    image.putpalette(np.random.default_rng(0).integers(256, size=768).tolist())
    image.save(path, optimize=False)


def pgm(greatest, rows):
    values = rows.astype(">u2" if greatest > 255 else "u1").tobytes()
    return lambda path: path.write_bytes(b"P5\n# 1 2 3\n5 4\n%d\n" % greatest + values)


DEEP = (COUNTS * 3001).astype(np.uint16)
DEEP_COLOUR = np.stack([DEEP] * 3, axis=-1)
STORED = {
    "palette.png": (palette, COUNTS),
    "palette.gif": (palette, COUNTS),
    "palette.bmp": (palette, COUNTS),
    "palette.tif": (palette, COUNTS),
    "bits.png": (Image.fromarray(COUNTS % 3 == 0).save, COUNTS % 3 == 0),
    "bits.bmp": (Image.fromarray(COUNTS % 3 == 0).save, COUNTS % 3 == 0),
    "deep.png": (lambda path: path.write_bytes(imagecodecs.png_encode(DEEP_COLOUR)), DEEP),
    "deep.tif": (lambda path: tifffile.imwrite(path, DEEP_COLOUR, photometric="rgb"), DEEP),
    "small.pgm": (pgm(19, COUNTS), COUNTS),
    "large.pgm": (pgm(1000, 51 * COUNTS), 51 * COUNTS),
    "text.pgm": ("P2 5 4 100\n" + " ".join(map(str, COUNTS.flat)), COUNTS),
    "white.tif": (lambda path: tifffile.imwrite(path, COUNTS.astype(np.uint8), photometric="miniswhite"), COUNTS),
    "keyed.png": (lambda path: Image.fromarray(DEEP).save(path, transparency=3001), DEEP),
}


@pytest.mark.parametrize("name", STORED)
def test_raw_pixels_are_the_stored_ones(name, tmp_path):
    write, rows = STORED[name]
    np.testing.assert_array_equal(read(tmp_path / name, write, raw=True), rows[::-1].T)


def test_what_is_transparent_in_deep_grey_is_white(tmp_path):
    found = read(tmp_path / "m.png", STORED["keyed.png"][0])
    np.testing.assert_array_equal(found, np.where(DEEP == 3001, 1, DEEP / 65535)[::-1].T)


def element(kind, payload):
    return struct.pack("<II", kind, len(payload)) + payload + bytes(-len(payload) % 8)


def classic_with_table(variables):
    """MATLAB saves a table as an opaque variable that points into a last one without a name."""

    def matrix(kind, stored, payload, count):
        flags, shape = element(6, struct.pack("<II", kind, 0)), element(5, struct.pack("<ii", count, 1))
        return element(14, flags + shape + element(1, b"") + element(stored, payload))

    def write(path):
        scipy.io.savemat(path, variables)
        names = b"".join(element(1, word) for word in (b"people", b"MCOS", b"table"))
        table = element(14, element(6, struct.pack("<II", 17, 0)) + names + matrix(13, 6, bytes(24), 6))
        path.write_bytes(path.read_bytes() + table + matrix(9, 2, bytes(16), 16))

    return write


def recent(**variables):
    """In version 7.3. Each variable is its values, or a dict of them, and its attributes."""

    def write(path):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, (values, attributes) in variables.items():
                for part, each in values.items() if isinstance(values, dict) else [("", values)]:
                    file[f"{name}/{part}".strip("/")] = each
                for key, value in attributes.items():
                    file[name].attrs[f"MATLAB_{key}"] = np.bytes_(value) if isinstance(value, str) else value

    return write


SPARSE = scipy.sparse.csc_array(A * (A > 5))
TABLE = np.uint32([[3707764736, 2, 1, 1, 1, 1]]), {"class": "table", "object_decode": 3}
EMPTY = np.uint64([0, 3]), {"class": "double", "empty": 1}


@pytest.mark.parametrize(
    "write",
    [
        classic_with_table({}),
        lambda path: scipy.io.savemat(path, {"none": np.zeros((0, 3))}),
        lambda path: path.write_bytes((Path(scipy.io.matlab.__file__).parent / "tests/data/sqr.mat").read_bytes()),
        recent(people=TABLE),
        recent(none=EMPTY),
    ],
    ids=["table", "empty", "function", "table 7.3", "empty 7.3"],
)
def test_matlabs_other_variables_are_no_maps(write, tmp_path):
    with pytest.raises(pmfg.InputError, match=r"is empty|of the class"):
        read(tmp_path / "m.mat", write, 1)


def test_the_map_is_found_among_them(tmp_path):
    np.testing.assert_array_equal(read(tmp_path / "m.mat", classic_with_table({"m": A, "none": np.zeros((0, 0))})), A)
    parts = {"data": SPARSE.data, "ir": np.uint64(SPARSE.indices), "jc": np.uint64(SPARSE.indptr)}
    write = recent(people=TABLE, none=EMPTY, m=(parts, {"class": "double", "sparse": np.uint64(5)}))
    np.testing.assert_array_equal(read(tmp_path / "m.mat", write), SPARSE.toarray())
