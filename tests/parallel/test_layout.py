"""How grids are divided, and the fit of a network."""

import numpy as np
import pytest

import pmfg
from pmfg import Grid
from pmfg.linalg.dissection import halvings, parts_of
from pmfg.parallel.layout import Layout, block_layout
from pmfg.parallel.network import fitted
from pmfg.solvers.methods import describe_layouts


@pytest.mark.parametrize("seed", range(20))
def test_blocks_cover_the_grid_once(seed):
    rng = np.random.default_rng(seed)
    grid = Grid(cells=rng.integers(2, 20, 1 + seed % 3), steps=3, boundary=["wall", "periodic"][seed % 2])
    layout, holders = block_layout(grid, ranks := int(rng.integers(1, 70))), np.zeros(grid.cells, int)
    for rank in range(ranks):
        times, *spans = layout.box(grid, rank)
        assert times == range(3 * (rank < layout.ranks)) and all(spans) == (rank < layout.ranks)
        holders[np.ix_(*spans)] += rank + 1
    np.testing.assert_array_equal(layout.holders(grid.cells, np.argwhere(holders >= 0).T), holders.ravel() - 1)


@pytest.mark.parametrize(
    ("cells", "ranks", "wanted"),
    [([256, 256], 64, (8, 8)), ([256, 256], 2, (2, 1)), ([16, 4096], 8, (1, 8)), ([256] * 3, 512, (8, 8, 8))],
)
def test_blocks_are_chosen_by_their_traffic(cells, ranks, wanted):
    assert block_layout(Grid(cells=cells, steps=8, boundary="wall"), ranks) == Layout(1, *wanted)


@pytest.mark.parametrize(
    ("name", "layout", "text"),
    [
        ("paper", [8, 2], "8 (time) x 2 (x), and for Newton's method as 1 (time) x 4 (x) x 4 (y)"),
        ("paper", [2, 1, 8], "2 (time) x 8 (x), and for Newton's method as 1 (time) x 2 (x) x 8 (y)"),
        ("evacuation", [1, 2, 8], "1 (time) x 2 (x) x 8 (y)"),
    ],
)
def test_what_a_layout_means_for_each_method(name, layout, text):
    assert describe_layouts(pmfg.read_problem(name, {"solver.layout": layout}), 16) == text


def test_nested_dissection_halves_the_longest_axis_where_that_pays():
    assert halvings((1, 40, 130), 7) == halvings((1, 10, 40), 64) == []
    assert (axes := halvings((1, 40, 130), 19)) == [2, 2, 1, 2]
    assert set(np.bincount(parts_of((1, 40, 130), axes).ravel())) == {320, 340}


def test_the_fit_of_a_network():
    sizes = 10.0 ** np.arange(1, 7)
    assert fitted(sizes, 3e-6 + sizes / 2e9) == pytest.approx((3e-6, 2e9))
