"""The pictures."""

import numpy as np
import pytest
from cases import FEATURES, lopsided
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.quiver import Quiver, QuiverKey
from PIL import Image
from systems import huggett, system

import pmfg
from pmfg.cli.main import main
from pmfg.plotting.album import album


@pytest.fixture(autouse=True)
def without_a_screen():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def legend_of(panel):
    return [text.get_text() for text in (panel.get_legend() or panel.figure.legends[0]).texts]


@pytest.mark.parametrize(
    ("name", "more"),
    [
        ("saving", ["space-time", "controls"]),
        ("3d", []),
        ("four axes", ["marginals"]),
        ("3d room", ["remaining"]),
        ("steered room", ["remaining", "controls"]),
    ],
)
def test_plot_writes_every_figure(name, more, tmp_path):
    pmfg.solve(lopsided(**FEATURES[name]), output=tmp_path)
    assert main(["plot", str(tmp_path), "--agents", "20", "--dpi", "50"]) == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == {"snapshots", "history", "agents", *more}
    assert all(imread(path).std() > 0.03 for path in tmp_path.glob("*.png"))
    with Image.open(tmp_path / "animation.gif") as animation:
        assert animation.n_frames == FEATURES[name].get("steps", 7) + 1


def test_the_options_of_the_command(tmp_path, capsys):
    pmfg.solve(lopsided(), output=tmp_path)
    line = ["plot", str(tmp_path), "--field", "phi", "--times", "0", "--size", "3", "2", "--colours", "Reds"]
    for kind, start in (("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")):
        assert main([*line, "--range", "0", "1", "--format", kind]) == 0
        assert (tmp_path / f"phi.{kind}").read_bytes().startswith(start)
    assert imread(tmp_path / "phi.png").shape[:2] == (400, 600)
    for words in (
        "--times 9",
        "--field rhoo",
        "--colours x",
        "--size 0 1",
        "--range 1 0",
        "--plane xz",
        "--population a",
    ):
        assert main([*line, *words.split()]) == 2 and capsys.readouterr().err.count("\n") == 1


def test_a_field_is_upright_on_one_scale_and_nothing_else_is_read():
    solution, read = pmfg.solve(lopsided()), set()

    class Watched:
        def __getitem__(self, key, rho=solution.rho):
            read.add(key[0])
            return rho[key]

    wanted, solution.rho, solution.mass = solution.rho, Watched(), solution.mass
    first, last = [panel.images[0] for panel in solution.plot(times=[0, 1])]
    assert first.origin == "lower" and first.get_clim() == last.get_clim() == (0, wanted[[0, 7]].max())
    np.testing.assert_array_equal(last.get_array(), wanted[7].T)
    assert read == {0, 1, 7}  # The velocity at t = 0 belongs to the step that ends at slice 1.


def test_it_draws_on_the_users_axes_with_the_users_options():
    solution, (left, right) = pmfg.solve(lopsided()), (figure := Figure()).subplots(1, 2)
    assert solution.plot("phi", ax=left, cmap="gray", vmax=9, colorbar=False, alpha=0.5) is left
    assert (left.images[0].cmap.name, left.images[0].norm.vmax, left.images[0].get_alpha()) == ("gray", 9, 0.5)
    assert len(figure.axes) == 2 and not pyplot.get_fignums()
    with pytest.raises(pmfg.InputError, match="needs 2 panel"):
        solution.plot(times=[0, 1], ax=right)
    with pytest.raises(pmfg.InputError, match="Did you mean times"):
        solution.plot(time=0)
    assert solution.plot(times=1, norm="log").images[0].norm.vmin == solution.rho[-1].min()
    assert solution.animate(ax=right)._repr_html_().count("data:image/png") == 8


def test_extreme_values_are_not_cut_off_and_a_bent_scale_says_so():
    solution = pmfg.solve(lopsided([24, 8], terminal_cost="300*(x > 0.5)", initial_density="exp(-300*(x - 0.3)^2)"))
    for field, words in (("phi", "asinh scale"), ("rho", "square-root scale")):
        image = solution.plot(field)[-1].images[0]
        assert image.norm.vmax == getattr(solution, field).max() and words in image.colorbar.ax.get_ylabel()


def test_arrows_have_the_velocity_and_a_key():
    solution = pmfg.solve(lopsided(running_cost="0", terminal_cost="0", drift=["0.3", "-0.2"], upper=[1, 9]))
    panel = solution.plot(times=0.5)
    arrows, key = (
        next(each for each in panel.get_children() if isinstance(each, kind)) for kind in (Quiver, QuiverKey)
    )
    np.testing.assert_allclose([np.median(arrows.U), np.median(arrows.V)], [0.3, -0.2], atol=1e-6)
    assert key.U == 0.3 and key.label.endswith("= 0.3")


def test_walls_and_exits_are_drawn_where_they_are():
    solution = pmfg.solve(lopsided(**FEATURES["exits"]))
    panel = solution.plot(times=0, arrows=False)
    np.testing.assert_array_equal(panel.images[1].get_array()[..., 3].T == 1, solution.solid)
    ends = np.concatenate(panel.collections[0].get_segments())
    assert np.ptp(ends[np.isclose(ends[:, 0], 0), 1]) == 5 / 8 and legend_of(panel) == ["wall", "exit"]
    assert np.ptp(ends[np.isclose(ends[:, 1], 1) & (ends[:, 0] > 0), 0]) == pytest.approx(3 / 11)
    np.testing.assert_array_equal(solution.plot("mass").lines[0].get_ydata(), solution.mass)


def test_a_costly_region_is_drawn_where_it_is_at_that_time():
    cost = "rho + 5*(hypot(x - 0.25 - 0.5*t, y - 0.5) < 0.15)"
    solution = pmfg.solve(lopsided([30, 30], steps=4, running_cost=cost, max_density="3 - 1.7*t"))
    for time, panel in zip((0, 1), solution.plot(times=[0, 1], arrows=False), strict=True):
        outline = panel.collections[0].get_paths()[0].vertices
        np.testing.assert_allclose((outline.min(0) + outline.max(0)) / 2, [0.25 + 0.5 * time, 0.5], atol=0.02)
    assert legend_of(panel) == ["costly", "under pressure"]


def test_in_3d_the_density_is_added_up():
    solution = pmfg.solve(lopsided(**FEATURES["3d"]))
    np.testing.assert_allclose(solution.plot(times=0, plane="xz").images[0].get_array(), solution.rho[0].sum(1).T / 2)


def test_populations_prices_and_grids_go_by_name():
    pair, steady, market = (pmfg.solve(problem) for problem in (system("pair"), huggett(), system("market")))
    assert legend_of(pair.plot(times=1)) == ["a", "b"] and pair.plot("phi", times=1).shape == (2,)
    panel = steady.plot("c")
    assert legend_of(panel) == ["low", "high"]
    np.testing.assert_array_equal(panel.lines[1].get_ydata(), steady.controls["c"][1])
    np.testing.assert_array_equal(market.plot("price").lines[0].get_ydata(), market.aggregates["price"])
    marks = pmfg.solve(lopsided([50], steps=8, viscosity=0, discount=1)).plot("history").texts
    assert len(marks) > 1 and marks[-1].get_text() == r"50$\times$8"


def test_a_corridor_with_a_wall_an_exit_a_cap_and_arrivals(tmp_path):
    keys = {"boundary": "wall", "solid": "x < 0.1", "exits.end": {"where": "x > 1"}, "source": "1", "max_density": "3"}
    solution = pmfg.solve(lopsided([20], **keys), output=tmp_path)
    assert legend_of(solution.plot(times=0)) == ["cap", "wall", "exit"]
    assert (
        main(["plot", str(tmp_path), "--agents", "20", "--dpi", "50"]) == 0 and len(list(tmp_path.glob("*.png"))) == 5
    )


def test_drawn_paths_pass_no_wall():
    keys = {"boundary": "wall", "solid": "(abs(x - 0.5) < 0.05)*(y < 0.7)", "viscosity": 0.01, "running_cost": "0"}
    keys |= {"initial_density": "(x < 0.3)*(y < 0.3)", "terminal_cost": "20*(1 - x + y)"}
    solution = pmfg.solve(lopsided([20, 20], steps=3, **keys))
    lines = [line.get_xydata() for line in solution.plot(agents=30).lines if len(line.get_xdata()) > 30]
    assert len(lines) == 30 and np.mean([line[-1, 0] > 0.55 for line in lines]) > 0.8
    for line in lines:
        x, y = (line[:-1] + np.linspace(0, 1, 9)[:, None, None] * np.diff(line, axis=0)).T
        assert not ((np.abs(x - 0.5) < 0.0499) & (y < 0.6999)).any()


def test_a_name_of_the_users_replaces_no_figure():
    names = {"aggregates": {"mass": "x*rho", "history": "2*rho"}}
    names["controls.phi"] = {"axis": "x", "velocity": "phi", "cost": "phi^2"}
    solution = pmfg.solve(lopsided([9], source="1", **names))
    figures = dict(album(solution, {"agents": 0}, {}))
    assert figures["history"].axes[0].get_xlabel() == "iteration"
    np.testing.assert_array_equal(figures["remaining"].axes[0].lines[0].get_ydata(), solution.mass)
    assert [panel.get_ylabel() for panel in figures["aggregates"].axes] == ["mass", "history"]
    for name, wanted in (("phi", solution.phi), ("control phi", solution.controls["phi"])):
        np.testing.assert_array_equal(solution.plot(name, times=0).lines[0].get_ydata(), wanted[0])


def test_graded_cells_have_their_true_widths_and_axes_their_names():
    grid = {"cells": [10, 6], "steps": 3, "boundary": "wall", "grading": ["s^2", "s"], "names": ["wealth", "age"]}
    found = pmfg.solve(pmfg.Problem(grid=grid, game={"initial_density": "1 + wealth*age", "viscosity": 0.1}))
    panel = found.plot(times=0, arrows=False)
    np.testing.assert_allclose(panel.collections[0].get_coordinates()[0, :, 0], np.linspace(0, 1, 11) ** 2)
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("wealth", "age")
    for name, panel in zip(grid["names"], found.plot("marginals", times=1).flat, strict=True):
        assert panel.get_xlabel() == name
        np.testing.assert_allclose(panel.lines[0].get_ydata(), found.marginal(name)[-1])


def test_four_axes_are_added_up_to_a_plane():
    found = pmfg.solve(lopsided(**FEATURES["four axes"]))
    panel = found.plot(times=0, plane="y,u", scenery=False)
    np.testing.assert_allclose(panel.images[0].get_array(), found.rho[0].mean(axis=(0, 3)).T)
    with pytest.raises(pmfg.InputError, match="x,v"):
        found.plot(plane="xz")
