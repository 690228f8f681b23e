"""One map, as common tools save it."""

import io
import struct
import sys
import zipfile
import zlib
from functools import partial

import h5py
import netCDF4
import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray
from commands import run
from PIL import Image

import pmfg
from pmfg.problem.model import describe_maps

X, Y = np.linspace(0.1, 0.9, 5), np.linspace(0.125, 0.875, 4)
A = 1.25 + 2 * np.arange(5)[:, None] + np.arange(4) / 2
ROWS = A.T[::-1]  # as it looks
VOLUME = np.stack([A + 100 * k for k in range(6)], axis=2)
ARRAY = xarray.DataArray(A, {"x": X, "y": Y}, name="m")
FRAME = pandas.DataFrame(ROWS)
LONG = ARRAY.to_dataframe().reset_index().sample(frac=1, random_state=0)
GEO = [(33550, "d", 3, (0.2, 0.25, 0)), (42113, "s", 0, "255")]


def problem_with(source, dimension=2):
    return pmfg.Problem(grid={"cells": [3] * dimension, "steps": 1}, game={"initial_density": 1}, data={"m": source})


def read(path, write, dimension=2, **options):
    path.write_text(write) if isinstance(write, str) else write(path)
    return problem_with({"file": path, **options}, dimension).data["m"]


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def esri(rows, size=(5, 4)):
    header = f"NCOLS {size[0]}\nnrows {size[1]}\nxllcorner 0\nyllcenter 0\ncellsize 0.2\nNODATA_value -1\n"
    return header + lines(rows, " ")


def workbook(path, sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(list(row))
    book.save(path)


def matlab_73(path, values=None, **options):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("A", data=values, **options).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("note", data=[[104]]).attrs["MATLAB_class"] = np.bytes_("char")


def climate(path):
    """With a single time, bounds and a scalar beside the map, and latitude from the north."""
    array = ARRAY.rename(x="lon", y="lat").T[::-1].expand_dims(time=[0.0])
    data = array.to_dataset().assign(crs=0, lat_bnds=(("lat", "nv"), np.zeros((4, 2))))
    data.lat.attrs["bounds"] = "lat_bnds"
    return data.to_netcdf(path, format="NETCDF3_CLASSIC" if "3" in path.stem else "NETCDF4")


def pillow_pages(path):
    first, *rest = [Image.fromarray(page.astype("f4")) for page in VOLUME.T[:, ::-1]]
    first.save(path, save_all=True, append_images=rest)


def page_by_page(path):
    for page in VOLUME.T[:, ::-1]:
        tifffile.imwrite(path, page, append=True)


PACKED = {"m": {"dtype": "int16", "scale_factor": 0.25, "add_offset": 1.0, "_FillValue": -999}}
SAVED = {
    "r-write-csv.csv": lines(
        [['""', *[f'"V{i}"' for i in range(5)]], *[[f'"{i + 1}"', *r] for i, r in enumerate(ROWS)]]
    ),
    "r-write-table.txt": lines([[f'"V{i}"' for i in range(5)], *[[f'"{i + 1}"', *r] for i, r in enumerate(ROWS)]], " "),
    "r-write-csv2.csv": FRAME.set_axis(list("abcde"), axis=1).to_csv(sep=";", decimal=","),
    "r-checked-names.csv": FRAME.set_axis([f"X{x:.1f}" for x in X], axis=1).to_csv(),
    "pandas-default.csv": FRAME.to_csv(),
    "pandas-default.tsv": FRAME.to_csv(sep="\t"),
    "pandas-printed.txt": FRAME.to_string(),
    "pandas-any-index-name.csv": FRAME.to_csv(index_label="name"),
    "pandas-named-everything.csv": pandas.DataFrame(ROWS, list("nesw"), list("abcde")).to_csv(index_label="side"),
    "pandas-named-rows.csv": pandas.DataFrame(ROWS, list("nesw"), list("abcde")).to_csv(),
    "pandas-index-label.csv": FRAME.to_csv(index_label="index"),
    "pandas-coordinates.csv": pandas.DataFrame(ROWS, Y[::-1], X).to_csv(),
    "pandas-rising.csv": pandas.DataFrame(A.T, Y, X).to_csv(),
    "pandas-pivot-y.csv": LONG.pivot(index="y", columns="x", values="m").to_csv(),
    "pandas-pivot-x.csv": ARRAY.to_pandas().to_csv(),
    "long.csv": LONG.to_csv(index=False),
    "long-indexed.csv": LONG[["m", "y", "x"]].to_csv(),
    "long-geographic.csv": LONG.set_axis(["Lon", "Lat", "z"], axis=1).to_csv(index=False),
    "long-with-remarks.csv": LONG.assign(remark="checked", blank=None).to_csv(index=False),
    "long-with-units.csv": LONG.to_csv(index=False).replace("\n", "\nm,m,people\n", 1),
    "long-savetxt.dat": lambda path: np.savetxt(path, LONG[["y", "x", "m"]], header="y x value"),
    "savetxt.dat": lambda path: np.savetxt(path, ROWS),
    "esri.asc": esri(ROWS),
    "esri-wrapped.txt": esri(ROWS.reshape(10, 2)),
    "sheet.xlsx": lambda path: workbook(path, {"map": [["A title"], [], *[[None, *row] for row in ROWS]]}),
    "pandas.xlsx": FRAME.to_excel,
    "long.xlsx": lambda path: LONG.to_excel(path, index=False),
    "one.npz": lambda path: np.savez_compressed(path, A),
    "matlab.mat": lambda path: scipy.io.savemat(path, {"A": A, "note": "text"}, do_compression=True),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"A": scipy.sparse.csc_matrix(A)}),
    "matlab-7.3.mat": lambda path: matlab_73(path, A.T),
    "xy.nc": ARRAY.to_netcdf,
    "yx.nc": ARRAY.T.to_netcdf,
    "yx.h5": lambda path: ARRAY.T.to_netcdf(path, engine="h5netcdf"),
    "no-coordinates.nc": ARRAY.drop_vars(["x", "y"]).T.to_netcdf,
    "y-descending.nc": ARRAY[:, ::-1].to_netcdf,
    "other-names.nc": xarray.DataArray(A.T, {"x": ("i", X), "y": ("j", Y)}, ("j", "i"), "m").to_netcdf,
    "packed.nc": lambda path: ARRAY.to_netcdf(path, encoding=PACKED),
    "packed-3.nc": lambda path: ARRAY.T.to_netcdf(path, encoding=PACKED, engine="scipy"),
    "climate-3.nc": climate,
    "climate.nc": climate,
    "float64.tif": lambda path: tifffile.imwrite(path, ROWS),
    "lzw.tif": lambda path: tifffile.imwrite(path, ROWS.astype("f4"), compression="lzw", predictor=True),
    "turned.tif": lambda path: tifffile.imwrite(path, np.rot90(ROWS), extratags=[(274, "H", 1, 6)]),
}


@pytest.mark.parametrize("name", SAVED)
def test_the_map_is_read_rightly(name, tmp_path):
    np.testing.assert_array_equal(read(tmp_path / name, SAVED[name]), A)


@pytest.mark.parametrize(
    "source",
    [
        ARRAY.T,
        ARRAY[::-1, [2, 0, 1, 3]],
        xarray.DataArray(A),
        ARRAY.T.to_pandas(),
        ARRAY.to_series(),
        LONG,
        pandas.DataFrame(A),
    ],
    ids=range(7),
)
def test_objects_go_by_their_names_if_they_have_any(source):
    np.testing.assert_array_equal(problem_with(source).data["m"], A)


@pytest.mark.parametrize(
    ("kind", "tags", "options", "white"),
    [
        ("i4", [], {}, 1),
        ("i2", [], {}, 1),
        ("u4", [], {}, 1),
        ("u1", GEO, {}, 1),
        ("u2", [], {}, 65535),
        ("u2", [], {"raw": True}, 1),
    ],
)
def test_integers_in_a_tiff_are_numbers_unless_it_is_a_picture(kind, tags, options, white, tmp_path):
    found = read(tmp_path / "a.tif", lambda p: tifffile.imwrite(p, (4 * ROWS).astype(kind), extratags=tags), **options)
    np.testing.assert_array_equal(found, 4 * A / white)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
def test_a_picture_is_the_same_in_tiff_and_png(mode, tmp_path):
    image = (
        Image.fromarray(np.random.default_rng(0).integers(256, size=(4, 5, 4), dtype="u1")).convert("RGB").convert(mode)
    )
    np.testing.assert_array_equal(*[read(tmp_path / name, image.save) for name in ("a.tif", "a.png")])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.tif", lambda path: tifffile.imwrite(path, VOLUME.T[:, ::-1])),
        ("a.tif", pillow_pages),
        ("a.tif", page_by_page),
        ("a.nc", xarray.DataArray(VOLUME.transpose(2, 0, 1), dims=("z", "x", "y")).to_netcdf),
        ("a.csv", xarray.DataArray(VOLUME, dims=("x", "y", "z"), name="v").to_dataframe().to_csv),
    ],
    ids=range(5),
)
def test_volumes(name, write, tmp_path):
    np.testing.assert_array_equal(read(tmp_path / name, write, 3), VOLUME)


@pytest.mark.parametrize(
    "text",
    [pandas.Series(A[:, 0]).to_csv(), ARRAY[::-1, 0].to_series().to_csv(), lines(zip(X, A[:, 0], strict=True), " ")],
)
def test_a_line(text, tmp_path):
    np.testing.assert_array_equal(read(tmp_path / "a.csv", text, 1), A[:, 0])


GAPPY = ARRAY.where(A[1, 2] != A)


def never_written(path, kind="f8", **options):
    with netCDF4.Dataset(path, "w", **options) as file:
        file.createDimension("x", 5), file.createDimension("y", 4)
        variable = file.createVariable("m", kind, ("x", "y"))
        variable.scale_factor = 0.25
        variable[:] = np.ma.masked_equal(A * GAPPY.notnull().values, 0)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.nc", lambda path: GAPPY.to_netcdf(path, encoding={"m": {"_FillValue": -999}})),
        ("a.nc", lambda path: GAPPY.to_netcdf(path, encoding=PACKED, engine="scipy")),
        ("a.nc", never_written),
        ("a.nc", partial(never_written, kind="i2", format="NETCDF3_CLASSIC")),
        ("a.nc", GAPPY.fillna(-5).assign_attrs(valid_min=0.0).to_netcdf),
        ("a.asc", esri(GAPPY.fillna(-1).T[::-1].values)),
        ("a.tif", lambda path: tifffile.imwrite(path, GAPPY.fillna(255).T[::-1].values, extratags=GEO)),
        ("a.csv", pandas.DataFrame(GAPPY.T[::-1]).to_csv(na_rep="NA")),
        ("a.csv", GAPPY.to_series().dropna().to_csv),
        ("a.xlsx", pandas.DataFrame(GAPPY.T[::-1]).to_excel),
    ],
    ids=range(10),
)
def test_a_missing_value_is_named_and_can_be_filled(name, write, tmp_path):
    with pytest.raises(
        pmfg.InputError, match=r"data\.m: .*(line 3, column 3 is missing|missing.*\[1, 2\]).*missing = 0"
    ):
        read(tmp_path / name, write)
    np.testing.assert_array_equal(read(tmp_path / name, write, missing=A[1, 2]), A)


@pytest.mark.parametrize(
    ("name", "write", "message", "options"),
    [
        ("a.dat", lines(LONG[["y", "x", "m"]].values, " "), "list of places.*axes", {"axes": ["y", "x"]}),
        ("a.csv", LONG.set_axis(["Var1", "Var2", "v"], axis=1).to_csv(), "list of places.*axes", {"axes": ["x", "y"]}),
        ("a.csv", FRAME.to_csv(header=False), "row numbers.*skip_columns", {"skip_columns": 1}),
        ("a.csv", lines([X, *ROWS]), "coordinates.*skip_rows", {"skip_rows": 1}),
        ("a.csv", lines(ROWS).removeprefix("2.75"), "line 1, column 1 is missing", {"missing": 2.75}),
        ("a.csv", LONG.assign(other=1).to_csv(), "columns.*Name one", {"dataset": "m"}),
        ("a.nc", xarray.DataArray(A.T, dims=("row", "col")).to_netcdf, "do not say which", {"axes": ["y", "x"]}),
        ("a.npz", lambda path: np.savez(path, a=A.T, x=X), "Name one", {"dataset": "a", "axes": ["y", "x"]}),
        ("a.xlsx", lambda path: workbook(path, {"a": [[1]], "b": ROWS}), "sheets.*Name one", {"dataset": "b"}),
    ],
    ids=range(9),
)
def test_a_layout_that_could_be_read_two_ways_is_refused_until_told(name, write, message, options, tmp_path):
    with pytest.raises(pmfg.InputError, match=message):
        read(tmp_path / name, write)
    np.testing.assert_array_equal(read(tmp_path / name, write, **options), A)


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.nc", ARRAY.assign_coords(x=X**3).to_netcdf, "not evenly spaced"),
        ("a.nc", ARRAY.expand_dims(time=3).to_netcdf, r"time: 3, x: 5, y: 4.*Save a slice"),
        ("a.csv", pandas.concat([LONG, LONG[:1]]).to_csv(), "more than once"),
        ("a.csv", lines([ROWS[0], [""] * 5, *ROWS[2:]]), "line 2, column 1 is missing"),
        ("a.csv", FRAME.set_axis(list("abcde"), axis=1).assign(e=None).to_csv(), "line 2, column 6 is missing"),
        ("a.csv", LONG[["x", "y"]].to_csv(index=False), "one of values"),
        ("a.csv", pandas.DataFrame(ROWS, Y, X**3).to_csv(), "not evenly spaced"),
        ("a.asc", esri(ROWS[1:]), "promises 4 x 5"),
        ("a.tif", pillow_pages, "shape"),
    ],
    ids=range(9),
)
def test_what_is_no_map_is_refused(name, write, message, tmp_path):
    with pytest.raises(pmfg.InputError, match=message):
        read(tmp_path / name, write)


@pytest.mark.parametrize("name", ["pandas.xlsx", "one.npz", "matlab.mat", "xy.nc", "packed-3.nc", "lzw.tif"])
def test_a_file_that_is_cut_short_gets_one_message(name, tmp_path):
    SAVED[name](tmp_path / name)
    whole = (tmp_path / name).read_bytes()
    for size in (0, 5, len(whole) // 2, len(whole) - 30):
        with pytest.raises(pmfg.InputError, match=r"data\.m: "):
            read(tmp_path / name, lambda path, size=size: path.write_bytes(whole[:size]))


HUGE = 100_000


def huge_png(path):
    Image.new("L", (1, 1)).save(path)
    raw = bytearray(path.read_bytes())
    raw[16:24] = struct.pack(">II", HUGE, HUGE)
    raw[29:33] = struct.pack(">I", zlib.crc32(raw[12:29]))
    path.write_bytes(raw)


def huge_tiff(path):
    tifffile.imwrite(path, A, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(HUGE)


def huge_numpy(path):
    np.lib.format.write_array_header_1_0(
        head := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (HUGE, HUGE)}
    )
    if path.suffix == ".npy":
        return path.write_bytes(head.getvalue())
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.npy", head.getvalue())


def huge_netcdf(path):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", HUGE), file.createDimension("y", HUGE)
        file.createVariable("m", "f8", ("x", "y"), zlib=True)


def huge_sheet(path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(path)


def huge_text(path):
    with open(path, "wb") as file:
        file.truncate(2**32)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.png", huge_png),
        ("a.tif", huge_tiff),
        ("a.npy", huge_numpy),
        ("a.npz", huge_numpy),
        ("a.nc", huge_netcdf),
        ("a.mat", lambda path: matlab_73(path, shape=(HUGE, HUGE), dtype="f8", chunks=True)),
        ("a.mat", lambda path: scipy.io.savemat(path, {"A": scipy.sparse.eye(HUGE)})),
        ("a.asc", esri(ROWS, (HUGE, HUGE))),
        ("a.xlsx", huge_sheet),
        ("a.csv", huge_text),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 9 else "",
)
def test_a_huge_file_is_refused_from_its_header(name, write, tmp_path):
    with pytest.raises(pmfg.InputError, match=r"data\.m: .*the limit is.*2 GiB"):
        read(tmp_path / name, write)


def test_each_map_is_described(tmp_path):
    for name, words in [
        ("pandas-default.csv", "line 1 taken for labels; column 1 taken for labels; taken as it looks"),
        ("y-descending.nc", "x taken as x (0.1 to 0.9); y taken as y (0.125 to 0.875, reversed)"),
    ]:
        read(tmp_path / name, SAVED[name])
        (text,) = describe_maps(problem_with(tmp_path / name))
        assert text.startswith(f"data.m: 5 x 4 values from 1.25 to 10.75; {name}") and words in text


def test_a_library_is_imported_only_for_its_own_format():
    program = "import sys, pmfg; pmfg.read_problem('pictures'); print(*sys.modules)"
    loaded = set(run([sys.executable, "-c", program]).stdout.split())
    assert "PIL" in loaded and not loaded & {"xarray", "pandas", "scipy", "tifffile", "openpyxl"}
