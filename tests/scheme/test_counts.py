"""The numbers who arrive, and the widths of exits and doors, on grids that do not fit them."""

import math
import shutil

import numpy as np
import pytest
from cases import solve_in_pieces
from commands import ROOT

import pmfg
from pmfg.analysis.verification import verify
from pmfg.cli.main import main
from pmfg.problem.file import to_toml

pytestmark = pytest.mark.filterwarnings("error:.*faces fit its edges")
SQUARE = "1.5/2.2^2*(1.9 < x < 4.1)*(2.9 < y < 5.1)"


def hall(cells, exit="x > 20", grid=None, **game):
    return pmfg.Problem(
        grid={"cells": cells, "steps": 6, "horizon": 80, "upper": [20, 8], "boundary": "wall"} | (grid or {}),
        exits={"end": {"where": exit}},
        game={"viscosity": 0.1, "normalize": False, "initial_density": 0, "running_cost": 1, "source": SQUARE} | game,
    )


def arrivals(solution):
    return solution.mass[-1] + solution.outflow["end"][-1]


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("source", "people", "share"),
    [
        (f"{SQUARE}*(t < 40)", 60, 1e-4),
        (f"{SQUARE}*(7 < t < 9)", 3, 1e-4),
        ("exp(-t/3 - (x - 5)^2/0.1 - (y - 4.4)^2/0.1)", 0.3 * math.pi, 1e-4),
        ("0.01*(hypot(x - 3, y - 4) < 1.3)", 0.8 * math.pi * 1.3**2, 1e-3),
        ("0.01*(hypot(x - 4 - t/10, y - 4.2) < 3)", 0.8 * math.pi * 3**2, 3e-3),
    ],
)
def test_the_right_number_arrive(comm, source, people, share, order, tmp_path):
    found = solve_in_pieces(hall([20, 8], grid={"order": order}, source=source), tmp_path, [3] * (order - 1))
    assert found.converged and arrivals(found) == pytest.approx(people, rel=share)
    assert all(finding.passes for finding in verify(comm, tmp_path).findings)


def test_in_a_steady_stream_too():
    found = pmfg.solve(hall([20, 8], grid={"horizon": np.inf, "steps": None}, initial_density=None))
    assert found.outflow["end"] == pytest.approx(1.5, rel=1e-4)


def test_point_sampling_takes_the_source_at_the_nodes():
    assert arrivals(pmfg.solve(hall([20, 8], sampling="point"))) == pytest.approx(80 * 1.5 * 2**2 / 2.2**2, rel=1e-5)


def test_a_file_of_format_5_verifies_by_its_own_sampling_and_is_left_alone(comm, tmp_path, caplog):
    directory = shutil.copytree(ROOT / "tests/data/format-5/source-solution", tmp_path / "out")
    assert all(finding.passes for finding in verify(comm, directory).findings)
    with caplog.at_level("INFO", "pmfg"):
        found = pmfg.solve(pmfg.load(directory).problem, output=directory)
    assert arrivals(found) == pytest.approx(49.587, abs=1e-3) and "took the source at the nodes" in caplog.text


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"exit": "x > 20 and abs(y - 4) < 1.12"}, r"exits.end: it is 2 wide on the grid, but 2.24 was asked for"),
        ({"exit": "x > 20 and abs(y - 4) < 0.88"}, r"exits.end: it is 2 wide on the grid, but 1.76 was asked for"),
        ({"grid": {"solid": "9 < x < 11 and abs(y - 4) > 1.2"}}, r"grid.solid: the door .* is 2 wide .* 2.4 was asked"),
    ],
)
def test_a_rounded_width_is_warned_of(keys, words):
    with pytest.raises(pmfg.ProblemWarning, match=words):
        pmfg.solve(hall([20, 8], **keys))


def test_widths_that_fit_are_given_without_a_warning(tmp_path, capsys):
    problem = hall([20, 8], "x > 20 and abs(y - 4) < 2", {"solid": "9 < x < 11 and abs(y - 4) > 1"})
    (tmp_path / "game.toml").write_text(to_toml(problem))
    pmfg.solve(problem, output=tmp_path)
    assert main(["check", str(tmp_path / "game.toml")]) == 0
    for text in ((tmp_path / "pmfg.log").read_text(), capsys.readouterr().out):
        assert "exits.end: it is 4 wide on the grid" in text and "is 2 wide on the grid" in text
