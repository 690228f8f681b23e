"""The verbs examples, init and bench."""

import json

import pytest
from commands import ROOT, refusal
from commands import pmfg as command

import pmfg
from pmfg.cli.main import main
from pmfg.problem.file import examples


@pytest.mark.filterwarnings("ignore:controls.speed. it breaks the Lasry-Lions")  # Traffic is not monotone.
@pytest.mark.parametrize("name", examples())
def test_each_example_is_listed_written_and_solved(name, tmp_path, capsys):
    path = tmp_path / "mine/game.toml"
    assert main(["examples"]) == main(["init", name, "-o", str(path)]) == 0 and f"{name} " in capsys.readouterr().out
    assert main(["init", name, "-o", str(path)]) == 2
    problem = pmfg.read_problem(path)
    assert problem == pmfg.read_problem(name)
    steps = {} if problem.grid.is_stationary else {"grid.steps": 8}
    smaller = steps | {"grid.cells": [count // 4 for count in problem.grid.cells]}
    smaller = {"game.viscosity": 0.05, "grid.steps": 4} if problem.grid.solid else smaller
    assert pmfg.solve(pmfg.read_problem(path, smaller)).converged


def test_the_gallery_has_each_example_in_its_own_words():
    page = (ROOT / "docs/gallery.md").read_text()
    for name, path in examples().items():
        assert f"### {name}\n" in page and path.read_text().split("\n\n")[0].replace("# ", "") in page


def test_bench_reports_each_rank_count(tmp_path):
    rows = [
        json.loads(line)
        for line in command("bench", "--json", "--weak", "--iterations", 3, ranks=3).stdout.splitlines()
    ]
    assert [(row["ranks"], row["cells"][0]) for row in rows] == [(1, 40), (2, 80), (3, 120)]
    assert (
        rows[0]["messages"]["most"] == 0 and rows[1]["messages"]["most"] == 4 and rows[1]["bytes"]["most"] > 8 * 80 * 40
    )


@pytest.mark.parametrize(("name", "cells"), [("evacuation", [80, 48]), ("aiyagari", [9000])])
def test_bench_fits_the_network_and_models_more_ranks(name, cells):
    arguments = "bench", name, f"--set=grid.cells={cells}", "--iterations", 2, "--model", 16
    *timed, two, many = map(json.loads, command(*arguments, "--json", ranks=2).stdout.splitlines())
    assert {row["ranks"] for row in timed} == {1, 2} and all(row["bandwidth"] > 0 for row in timed)
    assert two["modelled"] == two["counted"] and many["ranks"] == 16 and 0 < many["efficiency"] < two["efficiency"] < 1


def test_a_model_needs_a_network():
    assert "mpirun -n 2" in refusal("bench", "--model", 16)
