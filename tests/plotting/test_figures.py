"""The pictures."""

import numpy as np
import pytest
from cases import FEATURES, lopsided
from matplotlib.image import imread
from PIL import Image

import pmfg
from pmfg.cli.main import main
from pmfg.plotting import figures, rooms


@pytest.mark.parametrize("name", ["1d", "2d", "3d", "exits", "3d room", "saving", "steered room"])
def test_plot_writes_every_figure(name, tmp_path):
    pmfg.solve(lopsided(**FEATURES[name]), output=tmp_path)
    assert main(["plot", str(tmp_path), "--agents", "20"]) == 0
    for figure in [
        "snapshots",
        "history",
        "agents",
        *["space-time"] * (name in ("1d", "saving")),
        *["remaining"] * (name == "exits" or "room" in name),
        *["controls"] * name.startswith("s"),
    ]:
        assert imread(tmp_path / f"{figure}.png").std() > 0.05
    with Image.open(tmp_path / "animation.gif") as animation:
        assert animation.n_frames == 8
    assert main(["plot", str(tmp_path), "--times", "9"]) == 2


def test_snapshots_show_the_field_upright_on_one_scale_and_read_nothing_else():
    solution, read = pmfg.solve(lopsided()), set()

    class Watched:
        def __getitem__(self, key, rho=solution.rho):
            read.add(key[0])
            return rho[key]

    wanted, solution.rho = solution.rho, Watched()
    first, last = [panel.images[0] for panel in figures.snapshots(solution, [0, 7]).axes[:2]]
    assert first.origin == "lower" and first.get_clim() == last.get_clim() == (0, wanted[[0, 7]].max())
    np.testing.assert_array_equal(last.get_array(), wanted[7].T)
    assert read == {0, 1, 7}  # The velocity at t = 0 belongs to the step that ends at slice 1.


def test_walls_and_exits_are_drawn_where_they_are():
    solution = pmfg.solve(lopsided(**FEATURES["exits"]))
    panel = figures.snapshots(solution, [0]).axes[0]
    np.testing.assert_array_equal(panel.images[1].get_array()[..., 3].T == 1, solution.solid)
    ends = np.concatenate(panel.collections[0].get_segments())
    assert np.ptp(ends[np.isclose(ends[:, 0], 0), 1]) == 5 / 8 and np.ptp(
        ends[np.isclose(ends[:, 1], 1) & (ends[:, 0] > 0), 0]
    ) == pytest.approx(3 / 11)
    np.testing.assert_array_equal(rooms.remaining(solution).axes[0].lines[0].get_ydata(), solution.mass)


def test_a_corridor_with_a_wall_an_exit_and_arrivals(tmp_path):
    keys = {"boundary": "wall", "solid": "x < 0.1", "exits.end": {"where": "x > 1"}, "source": "1"}
    pmfg.solve(lopsided([20], **keys), output=tmp_path)
    assert main(["plot", str(tmp_path), "--agents", "20"]) == 0 and len(list(tmp_path.glob("*.png"))) == 5
