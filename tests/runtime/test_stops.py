"""What a run says when it stops, and that it says nothing twice."""

import warnings

import pytest
from cases import lopsided
from commands import pmfg as command
from systems import system

import pmfg
from pmfg.runtime.summary import divergence
from pmfg.solvers.loop import Record
from pmfg.storage.status import read_status

# One entry is compiled, and the next one never ends.
ENDLESS_COMPILING = """import time, pmfg.compiled.cache as cache, pmfg.runtime.run as run
def solve(*_):
    cache.cached("quick", bytes, may_keep=False)
    cache.cached("endless", lambda: time.sleep(1000), may_keep=False)
run.Run._solve = solve
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_wall_time_holds_while_compiling(ranks, tmp_path):
    log = command("run", "-o", tmp_path, "--wall-time", "2s", prelude=ENDLESS_COMPILING, ranks=ranks, code=3).stdout
    assert log.count("Stopped, as the wall time is nearly used. Compiling took") == 1
    assert read_status(tmp_path)["state"] == "stopped" and "\nConverged" in command("run", "-o", tmp_path).stdout


@pytest.mark.parametrize(
    ("residuals", "grids", "is_diverging"),
    [
        ([5, 2, 1e3, 1e5, 1e9], [], True),
        ([5, 2, 1e3, 1e5, 1], [], False),
        ([1e-3, 1e-7, 1e-2, 1e-2, 1e-2], [], False),
        ([5, 2, 1e3, 1e3, 1e3], [(3, [8], 4, 1)], False),
    ],
)
def test_a_stop_says_if_the_solve_was_diverging(residuals, grids, is_diverging):
    record = Record([[each, each, float("nan"), 2] for each in residuals], 0.0, 0, grids)
    text = divergence(record)
    assert "diverging: its residual rose from 2 to 1e+09" in text if is_diverging else not text


def test_no_warning_is_given_twice():
    for solve in (
        lambda: pmfg.solve(system("switching", running_cost="-0.01*rho")),
        lambda: pmfg.sweep(lopsided(running_cost="-0.01*rho"), "game.viscosity", [0.1, 0.2]),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            solve()
        assert len([each for each in caught if "monotone" in str(each.message)]) == 1
