"""The user's arrays, tables and pictures."""

import h5py
import numpy as np
import pytest
from cases import lopsided, solve_in_pieces
from PIL import Image

import pmfg
from pmfg.problem.data import Crop, Map, cell_averages, read_map

# As it looks in a sheet or a picture, and as an array [x, y].
SHEET = "0.5,1.25,3\n4,0,6.5\n"
ARRAY = np.array([[4, 0.5], [0, 1.25], [6.5, 3]])


def read_data(name, source, dimension):
    return read_map(name, source, pmfg.Grid(cells=[2] * dimension, steps=1)).values


def table(tmp_path, text, dimension=2, encoding="utf-8", **options):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    return read_data("map", {"file": tmp_path / "table.csv", **options}, dimension)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        SHEET,
        SHEET.replace("\n", "\r\n") + ",,\r\n\r\n",
        "0,5;1,25;3\n4;0;6,5\n;;\n",
        '"0,5","1,25",3\n4,0,"6,5"',
        "sep=;\nDensité en 2024;;\n\nwest;middle;east\n0.5;1.25;3;\n4;0;6.5;\n",
        "# saved by NumPy\n5.0e-01  1.25e+00 3\n 4 0 6.5\n",
        "a\tb\tc\n0,5\t1,25\t3\n4\t0\t6,5\n",
        ",0.5, 1.25 ,3,\n,4,0,6.5,\n",
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, text, encoding):
    np.testing.assert_array_equal(table(tmp_path, text, encoding=encoding), ARRAY)


@pytest.mark.parametrize(
    ("text", "dimension", "message", "options", "wanted"),
    [
        ("1,5\n2,25\n", 1, "decimal comma, or two columns", {"decimal": ","}, [1.5, 2.25]),
        ("1,5\n2,25\n", 2, "decimal comma, or two columns", {"decimal": "."}, [[2, 1], [25, 5]]),
        ("1.234;5\n", 1, "decimals or thousands", {"decimal": "."}, [1.234, 5]),
        ("0,1,2\n" + SHEET, 2, "data or column numbers", {"skip_rows": 1}, ARRAY),
        ("north,0.5,1.25,3\nsouth,4,0,6.5\n", 2, "line 1, column 1", {"skip_columns": 1}, ARRAY),
        ("y,0.1,0.2\n1,2.5,3\n", 1, "line 1, column 1", {"skip_rows": 1, "skip_columns": 1}, [2.5, 3]),
    ],
)
def test_an_ambiguous_table_is_refused_until_told(tmp_path, text, dimension, message, options, wanted):
    with pytest.raises(pmfg.InputError, match=rf"data\.map.*{message}"):
        table(tmp_path, text, dimension)
    np.testing.assert_array_equal(table(tmp_path, text, dimension, **options), wanted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,2,7\n4,5\n", "line 2, column 3"),
        ("1;2,5\n3.5;4\n", "one mark"),
        ("nan,nan\n1.5,2\n", "line 1"),
        ("#N/A,#N/A\n1.5,2\n", "line 1"),
        ("5%,7%\n1.5,2\n", "line 1"),
        ("title\n", "no numbers"),
        ("height\n#DIV/0!\n1.5\n", "line 2"),
        ("height\nabout 0.5\n1.5\n", "line 2"),
        ("1.5\n2\n\n4\n", "line 3 holds no number"),
    ],
)
def test_a_broken_table_is_refused(tmp_path, text, message):
    with pytest.raises(pmfg.InputError, match=message):
        table(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "kind", "white"), [("a.png", np.uint8, 255), ("a.png", np.uint16, 65535), ("a.tif", np.float32, 1)]
)
def test_a_picture_stands_upright(tmp_path, name, kind, white):
    pixels = np.zeros((4, 6), kind)
    pixels[0, :2] = white  # the top left corner
    Image.fromarray(pixels).save(tmp_path / name)
    (tmp_path / "game.toml").write_text(
        f'[grid]\ncells = [3, 2]\nsteps = 1\nboundary = "wall"\n'
        f'[data]\nink = "{name}"\n[game]\ninitial_density = "ink"\nnormalize = false\n'
    )
    np.testing.assert_array_equal(pmfg.solve(tmp_path / "game.toml").rho[0], [[0, 0.5], [0, 0], [0, 0]])


def test_arrays_from_npy_and_hdf5(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(ARRAY).astype(">f4"))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["maps/hill"], file["other"] = ARRAY, [1]
    for source in (tmp_path / "a.npy", {"file": tmp_path / "a.h5", "dataset": "maps/hill"}, ARRAY.tolist()):
        np.testing.assert_array_equal(read_data("map", source, 2), ARRAY)
    (tmp_path / "bad.png").write_text("no picture")
    np.save(tmp_path / "objects.npy", np.array([{}]))
    for source, message in [
        (tmp_path / "a.h5", "Name one"),
        (tmp_path / "b.npy", "no file"),
        (tmp_path / "bad.png", "not a readable"),
        (tmp_path / "objects.npy", "not a readable"),
        (ARRAY[0], "shape"),
        (ARRAY * np.nan, "not finite"),
        (np.ma.masked_equal(ARRAY, 0), "not finite"),
        (ARRAY * 1j, "real numbers"),
    ]:
        with pytest.raises(pmfg.InputError, match=rf"data\.map.*{message}"):
            read_data("map", source, 2)


@pytest.mark.parametrize("seed", range(30))
def test_resampling_is_the_exact_cell_average(seed):
    rng = np.random.default_rng(seed)
    dimension = 1 + seed % 2
    grid = pmfg.Grid(
        cells=rng.integers(1, 12, dimension), steps=1, boundary=list(rng.choice(["wall", "periodic"], dimension))
    )
    wanted = values = rng.random(rng.integers(1, 12, dimension))
    for axis, (count, size, wall) in enumerate(zip(grid.cells, values.shape, grid.walls, strict=True)):
        fine = np.roll(np.repeat(wanted, 2 * count, axis), 0 if wall else size - count, axis)
        wanted = np.add.reduceat(fine, 2 * size * np.arange(count), axis) / (2 * size)
    found = cell_averages(Crop.whole(Map(values)), grid, list(map(range, grid.cells)))
    np.testing.assert_allclose(found, wanted, rtol=1e-13)
    assert found.mean() == pytest.approx(values.mean(), rel=1e-13)


def test_a_restart_notices_changed_data_but_not_a_moved_file(tmp_path):
    def problem(name, values):
        np.save(tmp_path / name, values)
        return lopsided(data={"hill": str(tmp_path / name)}, running_cost="0.1*hill")

    solve_in_pieces(problem("a.npy", ARRAY), tmp_path / "out", [2])
    assert pmfg.solve(problem("b.npy", ARRAY), output=tmp_path / "out").converged
    with pytest.raises(pmfg.InputError, match=r"differs in data\.hill"):
        pmfg.solve(problem("a.npy", ARRAY + 1e-9), output=tmp_path / "out")
