"""Files that earlier releases wrote."""

import json
import shutil

import h5py
import numpy as np
import pytest
import reference_system
from commands import ROOT
from harness import failures
from reference import relative_residual, residual

import pmfg

FORMAT_1 = ROOT / "tests/data/format-1"
FORMATS = pytest.mark.parametrize("kept", sorted(ROOT.glob("tests/data/format-*")), ids=lambda path: path.name)


@FORMATS
def test_a_solution_opens_whole_and_verifies(comm, kept):
    solution = pmfg.load(kept / "solution")
    assert solution.converged and residual(solution) <= 1e-9 and not failures(comm, kept / "solution")
    assert solution.flux.shape == (4, 4, 26, 3) and solution.pressure.max() > 0.1 and "hill" in solution.problem.data


@FORMATS
@pytest.mark.parametrize("name", ["splitting", "coarse", "newton", "pdhg", "split"])
def test_checkpoints_resume(kept, name, tmp_path):
    directory, wanted = shutil.copytree(kept / name, tmp_path / name), pmfg.load(kept / "solution")
    with h5py.File(directory / "checkpoint.h5") as file:
        iterations, state = file.attrs["iterations"], json.loads(file.attrs["state"])
    assert name != "coarse" or (state.get("newton") or state["method"]["controller"])["level"] == 1
    solver = pmfg.Solver(method=name if name in ("pdhg", "split") else "auto", tolerance=1e-8)
    found = pmfg.solve(wanted.problem.model_copy(update={"solver": solver}), output=directory)
    with h5py.File(directory / "solution.h5") as file:
        assert found.converged and file.attrs["resumed_at"] == iterations
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-6)


@FORMATS
def test_a_checkpoint_with_a_large_constant_in_its_cost_resumes(kept, tmp_path):
    directory = shutil.copytree(kept / "constant", tmp_path / "out")
    with h5py.File(directory / "checkpoint.h5") as file:
        (tmp_path / "game.toml").write_bytes(file.attrs["problem"])
    found, wanted = pmfg.solve(tmp_path / "game.toml", output=directory), pmfg.solve(tmp_path / "game.toml")
    assert found.converged and found.residuals[5, 0] < found.residuals[0, 0]
    np.testing.assert_allclose(found.phi, wanted.phi, rtol=0, atol=1e-5)


def test_a_right_solution_of_format_1_verifies_and_is_left_alone(comm, tmp_path):
    directory = shutil.copytree(FORMAT_1 / "small-costs", tmp_path / "out")
    assert not failures(comm, directory) and pmfg.solve(pmfg.load(directory).problem, output=directory).converged
    assert (directory / "solution.h5").read_bytes() == (FORMAT_1 / "small-costs/solution.h5").read_bytes()


def test_one_that_was_wrongly_called_converged_fails_and_is_solved_on(comm, tmp_path):
    directory = shutil.copytree(FORMAT_1 / "year", tmp_path / "out")
    wrong = pmfg.load(directory)
    assert wrong.converged and failures(comm, directory) >= {"continuity residual", "mass error"}
    assert pmfg.solve(wrong.problem, output=directory).mass_error < 1e-6 and not failures(comm, directory)


@pytest.mark.parametrize("version", [2, 3])
def test_a_solution_with_an_empty_final_cell_is_judged_by_its_own_closing_step(comm, version):
    kept = ROOT / f"tests/data/format-{version}/empty-solution"
    assert pmfg.load(kept).converged and not failures(comm, kept)


@pytest.mark.parametrize("name", ["empty-solution", "empty-splitting", "empty-newton"])
def test_a_run_towards_an_empty_final_cell_goes_on_with_the_mean_closing_step(comm, name, tmp_path):
    directory = shutil.copytree(ROOT / "tests/data/format-2" / name, tmp_path / name)
    problem = pmfg.load(ROOT / "tests/data/format-2/empty-solution").problem
    problem = pmfg.read_problem(problem, {"solver.tolerance": 1e-8})
    found, wanted = pmfg.solve(problem, output=directory), pmfg.solve(problem)
    assert found.converged and not failures(comm, directory)
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-6)


@pytest.mark.parametrize("name", ["solution", "direct", "raising"])
def test_files_of_second_order(comm, name, tmp_path):
    wanted = pmfg.load(ROOT / "tests/data/format-3/second-solution")
    directory = shutil.copytree(ROOT / f"tests/data/format-3/second-{name}", tmp_path / name)
    found = pmfg.solve(wanted.problem, output=directory)
    assert found.converged and found.order == 2 and residual(found) <= 1e-9 and not failures(comm, directory)
    assert found._header.attributes["resumed_at"] or name == "solution"
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-7)


@pytest.mark.parametrize("name", ["solution", "checkpoint"])
def test_files_of_a_room(comm, name, tmp_path):
    wanted = pmfg.load(ROOT / "tests/data/format-3/room-solution")
    directory = shutil.copytree(ROOT / f"tests/data/format-3/room-{name}", tmp_path / name)
    found = pmfg.solve(wanted.problem, output=directory)
    assert found.converged and residual(found) <= 1e-9 and not failures(comm, directory) and found.solid.sum() == 6
    assert found._header.attributes["resumed_at"] or name == "solution"
    np.testing.assert_allclose(found.outflow["hatch"], wanted.outflow["hatch"], atol=1e-8)


@pytest.mark.parametrize("version", [4, 7, 8, 9])
@pytest.mark.parametrize("name", ["solution", "checkpoint"])
def test_files_of_controls(comm, version, name, tmp_path):
    wanted = pmfg.load(ROOT / f"tests/data/format-{version}/controls-solution")
    directory = shutil.copytree(ROOT / f"tests/data/format-{version}/controls-{name}", tmp_path / name)
    found = pmfg.solve(wanted.problem, output=directory)
    assert found.converged and relative_residual(found, with_flux=True) <= 1e-7 and not failures(comm, directory)
    assert found._header.attributes["resumed_at"] or name == "solution"
    np.testing.assert_allclose(found.controls["u"], wanted.controls["u"], atol=1e-4)


@pytest.mark.parametrize("version", [5, 6, 7, 8, 9])
@pytest.mark.parametrize("game", ["steady", "pair"])
@pytest.mark.parametrize("name", ["solution", "checkpoint"])
def test_files_of_systems(comm, version, game, name, tmp_path):
    wanted = pmfg.load(ROOT / f"tests/data/format-{version}/{game}-solution")
    directory = shutil.copytree(ROOT / f"tests/data/format-{version}/{game}-{name}", tmp_path / name)
    found = pmfg.solve(wanted.problem, output=directory)
    assert found.converged and reference_system.residual(found) <= 1.1e-9 and not failures(comm, directory)
    assert found._header.attributes["resumed_at"] or name == "solution"
    assert len(found.populations) == 2 and found.aggregates
    np.testing.assert_allclose(list(found.aggregates.values()), list(wanted.aggregates.values()), atol=1e-8)


def test_files_with_an_averaged_source_a_huge_cost_or_notes(comm):
    paths = [ROOT / f"tests/data/format-6/{name}-solution" for name in ("source", "wall", "noted")]
    source, wall, noted = map(pmfg.load, paths)
    assert not any(failures(comm, path) for path in paths)
    assert source.mass[-1] + source.outflow["end"][-1] == pytest.approx(60, rel=1e-4)
    assert wall.ergodic_constant == pytest.approx(2.0405, abs=1e-4)
    assert "the wall at x = 8" in noted.notes[0] and noted.problem.game.discount == 0.05


@pytest.mark.parametrize("game", ["graded", "four", "refining"])
@pytest.mark.parametrize("name", ["solution", "checkpoint"])
def test_files_with_graded_cells_four_axes_or_a_stated_error(comm, game, name, tmp_path):
    wanted = pmfg.load(ROOT / f"tests/data/format-9/{game}-solution")
    directory = shutil.copytree(ROOT / f"tests/data/format-9/{game}-{name}", tmp_path / name)
    found = pmfg.solve(wanted.problem, output=directory)
    assert found.converged and not failures(comm, directory)
    assert found._header.attributes["resumed_at"] or name == "solution"
    np.testing.assert_allclose(found.rho, wanted.rho, atol=1e-4)


def test_a_checkpoint_between_two_slices_of_a_pass(tmp_path):
    wanted = pmfg.load(ROOT / "tests/data/format-8/marching-solution")
    directory = shutil.copytree(ROOT / "tests/data/format-8/marching-checkpoint", tmp_path / "out")
    np.testing.assert_allclose(pmfg.solve(wanted.problem, output=directory).rho, wanted.rho, atol=1e-12)


@pytest.mark.parametrize("version", [7, 8, 9])
def test_a_jam_is_judged_by_the_flux_of_its_format(comm, version):
    kept = ROOT / f"tests/data/format-{version}/jam-solution"
    assert not failures(comm, kept) and (relative_residual(pmfg.load(kept)) <= 1e-6) == (version == 7)


@pytest.mark.filterwarnings("ignore:game.initial_density")
def test_a_checkpoint_of_a_floor_plan_that_was_coarsened_in_time_alone(comm, tmp_path):
    directory = shutil.copytree(ROOT / "tests/data/format-7/plan-checkpoint", tmp_path / "out")
    with h5py.File(directory / "checkpoint.h5") as file:
        (tmp_path / "game.toml").write_bytes(file.attrs["problem"])
    found = pmfg.solve(tmp_path / "game.toml", output=directory)
    assert found.converged and found._header.attributes["resumed_at"] and not failures(comm, directory)
