"""What users do with a solution: load, verify, draw and sample it."""

import gc
import json
import os
import signal
import sys

import h5py
import numpy as np
import pytest
import xarray
from cases import FEATURES, lopsided, paper
from commands import pmfg as command
from commands import refusal
from matplotlib.image import imread
from PIL import Image
from reference import Scheme
from rescaling import Rescaling
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline as Pipeline
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader

import pmfg
from pmfg.analysis.verification import verify
from pmfg.cli.main import main
from pmfg.plotting import figures
from pmfg.problem.file import examples


@pytest.mark.parametrize("engine", ["h5netcdf", "netcdf4"])
def test_xarray_opens_the_file_beside_load_and_saves_it_again(engine, tmp_path):
    maps = {"hill": np.ones((3, 5)), "iteration": np.zeros((2, 2))}
    solution = pmfg.solve(lopsided(**FEATURES["cap"], data=maps, running_cost="1e6 + hill"), output=tmp_path)
    with xarray.open_dataset(tmp_path / "solution.h5", engine=engine) as data:
        assert data.rho.dims == data.phi.dims == ("t", "x", "y") and data.pressure.dims == ("t_end", "x", "y")
        assert data.rho.sel(t=1, x=solution.x[3], y=solution.y[5]) == pmfg.load(tmp_path).rho[-1, 3, 5]
        np.testing.assert_array_equal(data.flux.sel(direction="y+"), solution.flux[2])
        data.to_netcdf(tmp_path / "copy.nc", engine=engine)
    with xarray.open_dataset(tmp_path / "copy.nc", engine=engine) as copy:
        assert copy.attrs["converged"] == 1
    with xarray.open_datatree(tmp_path / "solution.h5", engine=engine) as tree:
        assert tree["data/hill"].shape == (3, 5) and tree["rho"].shape == (8, 11, 8)


@pytest.mark.parametrize("name", ["1d", "2d", "3d"])
def test_vtk_finds_each_value_at_its_own_place_and_time(name, tmp_path):
    problem = lopsided(**FEATURES[name])
    solution, reader = pmfg.solve(problem, output=tmp_path / "a <b> & c"), vtkXdmfReader()
    reader.SetFileName(str(tmp_path / "a <b> & c/solution.xdmf"))
    reader.UpdateInformation()
    np.testing.assert_allclose(reader.GetOutputInformation(0).Get(Pipeline.TIME_STEPS()), solution.t)
    for k in (0, 3, -1):
        reader.UpdateTimeStep(solution.t[k])
        mesh = reader.GetOutputDataObject(0)
        points = vtk_to_numpy(mesh.GetPoints().GetData())
        grid = problem.grid
        index = tuple(
            np.rint((points[:, a] - grid.lower[a]) / grid.widths[a]).astype(int) for a in range(grid.dimension)
        )
        assert len(set(zip(*index, strict=True))) == np.prod(grid.cells)
        for field in ("rho", "phi"):
            np.testing.assert_array_equal(
                vtk_to_numpy(mesh.GetPointData().GetArray(field)), getattr(solution, field)[k][index]
            )


def findings(team, directory):
    return {finding.name: finding for finding in verify(team, directory)}


@pytest.mark.parametrize(
    "keys",
    [*FEATURES.values(), {"method": "pdhg"}, {"viscosity": 0, "epsilon": 0}],
    ids=[*FEATURES, "pdhg", "singular"],
)
def test_solutions_verify(team, keys, tmp_path):
    solution = pmfg.solve(lopsided(**keys), output=tmp_path)
    found = findings(team, tmp_path)
    assert all(finding.passes for finding in found.values())
    assert max(f.value for name, f in found.items() if "residual" in name) == pytest.approx(
        solution.residual, rel=1e-2, abs=1e-13
    )
    assert abs(found["exploitability"].value) < 1e-12


@pytest.mark.parametrize(
    ("dataset", "index", "fault"),
    [
        ("rho", (3, 2, 1), "continuity residual"),
        ("rho", (0, 2, 1), "error in rho(0)"),
        ("phi", (3, 2, 1), "HJB residual"),
        ("phi", (-1, 2, 1), "error in phi(T)"),
        ("flux", (0, 3, 2, 1), "failed checksums"),
    ],
)
@pytest.mark.parametrize("change", [1e-6, np.nan])
def test_a_perturbed_file_fails(team, dataset, index, fault, change, tmp_path):
    pmfg.solve(lopsided(), output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file[dataset][index] += change
    assert not findings(team, tmp_path)[fault].passes


def test_exploitability_against_dense_policy_iteration(team, tmp_path):
    problem = lopsided([12])
    pmfg.solve(problem, output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["phi"][:-1] += 0.02 * np.sin(4 * np.pi * file["x"][:])
        rho, phi = file["rho"][:], file["phi"][:]
    scheme, unit = Scheme(problem), np.eye(12)
    f = scheme.formula(problem.game.running_cost, t=scheme.t[:-1], rho=rho[1:])

    def cost_of_following(phi):
        h, w = scheme.hamiltonian(rho[1:], phi[:-1])
        value = phi.copy()
        for k in reversed(range(len(h))):
            drift = (scheme.gradient(unit) * (w[:, :, k] / rho[k + 1])[:, :, None]).sum(axis=(0, 1))
            matrix = unit / scheme.dt - scheme.nu * scheme.laplacian(unit) - drift
            value[k] = np.linalg.solve(matrix.T, value[k + 1] / scheme.dt + f[k] + h[k])
        return value

    best = given = cost_of_following(phi)
    for _ in range(10):
        best = cost_of_following(best)
    wanted = ((given[0] - best[0]) * rho[0]).mean()
    assert wanted > 1e-3 and findings(team, tmp_path)["exploitability"].value == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("import pmfg.linalg.gmres as g; g.Gmres.solve = lambda *_: 1.0", "could not be solved"),
        ("import pmfg.solvers.memory as m; m.check = lambda *_: False", "more memory"),
    ],
    ids=["unsolved", "no room"],
)
def test_a_figure_that_was_not_computed_does_not_pass(fault, words, tmp_path):
    pmfg.solve(lopsided(), output=tmp_path).close()
    report = command("verify", tmp_path, prelude=fault, code=1).stdout
    assert report.count("FAILED") == 1 and words in report and "Not verified: not everything could be checked" in report


def test_mass_and_exploitability_are_judged_in_the_games_units(team, tmp_path):
    pmfg.solve(Rescaling(1e3, 1e7, 1e-6, 1e-9).apply(lopsided(tolerance=1e-6)), output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["rho"][1:] *= 0.9999
        file["phi"][:-1] += 1e-12 * np.sin(4e-3 * np.pi * file["x"][:])[:, None]
    found = findings(team, tmp_path)
    assert not found["mass error"].passes and not found["exploitability"].passes


def test_a_phi_that_lost_its_level_fails(team, tmp_path):
    pmfg.solve(lopsided(running_cost="1e6 + rho"), output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["phi"][-1] += 1e-3
    assert not findings(team, tmp_path)["phi against relative"].passes


def test_verify_on_several_ranks(tmp_path):
    pmfg.solve(lopsided(**FEATURES["everything"]), output=tmp_path).close()
    assert json.loads(command("verify", tmp_path, "--json", ranks=3).stdout)["passed"]
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["rho"][2] *= 1.001
    assert command("verify", tmp_path, ranks=2, code=1).stdout.count("Not verified") == 1
    assert "no such solution" in refusal("verify", tmp_path / "elsewhere", ranks=2)


@pytest.mark.parametrize("boundary", ["periodic", "wall"])
def test_agents_histogram_approaches_the_density(boundary):
    errors = []
    for cells, count in ((8, 2000), (16, 20_000), (48, 100_000)):
        keys = {
            "boundary": boundary,
            "viscosity": 0.02,
            "steps": cells,
            "terminal_cost": "0.2*sin(2*pi*x) + 0.1*cos(2*pi*y)",
        }
        solution = pmfg.solve(lopsided([cells, cells], **keys, tolerance=1e-6))
        paths = solution.sample_agents(count, seed=1)
        assert paths.shape == (cells + 1, count, 2) and paths.min() >= 0 and paths.max() <= 1
        places = (paths[-1] + (boundary == "periodic") * 0.5 / cells) % 1
        shares = np.histogram2d(*places.T, bins=8, range=[(0, 1)] * 2)[0] / count
        errors.append(np.abs(shares - solution.rho[-1].reshape(8, cells // 8, 8, -1).mean(axis=(1, 3)) / 64).sum())
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.07, errors
    assert np.array_equal(*[solution.sample_agents(5, seed=2) for _ in range(2)])


@pytest.mark.parametrize("name", ["1d", "2d", "3d"])
def test_plot_writes_every_figure(name, tmp_path):
    pmfg.solve(lopsided(**FEATURES[name]), output=tmp_path)
    assert main(["plot", str(tmp_path), "--agents", "20"]) == 0
    for figure in ["snapshots", "history", "agents", *["space-time"] * (name == "1d")]:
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


@pytest.mark.parametrize("name", examples())
def test_each_example_is_listed_written_and_solved(name, tmp_path, capsys):
    path = tmp_path / "mine/game.toml"
    assert main(["examples"]) == main(["init", name, "-o", str(path)]) == 0 and f"{name} " in capsys.readouterr().out
    assert main(["init", name, "-o", str(path)]) == 2
    problem = pmfg.read_problem(path)
    assert problem == pmfg.read_problem(name)
    cells = [count // 4 for count in problem.grid.cells]
    assert pmfg.solve(pmfg.read_problem(path, {"grid.cells": cells, "grid.steps": 8})).converged


def test_problems_are_built_from_objects_and_report_progress():
    problem = pmfg.Problem(
        grid=pmfg.Grid(cells=np.array([8, 6]), steps=np.int64(4)),
        hamiltonian=pmfg.Hamiltonian(alpha=1, epsilon=np.float32(0.5)),
        game=pmfg.Game(viscosity=0.1, initial_density="crowd", terminal_cost=0),
        data={"crowd": np.arange(48).reshape(8, 6)},
    )
    seen = []
    solution = pmfg.solve(problem, progress=seen.append)
    assert [step.iteration for step in seen] == list(range(1, solution.iterations + 1)) and seen[
        -1
    ].residual == solution.residual
    np.testing.assert_allclose(solution.rho[0], problem.data["crowd"] / 23.5)
    with pytest.raises(pmfg.InputError, match=r"grid\.steps"):
        pmfg.Grid(cells=[4], steps=0)


def test_solving_leaves_nothing_behind(tmp_path, monkeypatch):
    from mpi4py import MPI

    def marks():
        gc.collect()
        probe = MPI.COMM_WORLD.Dup()
        handle = probe.py2f()  # The lowest free one, so it rises with every communicator left open.
        probe.Free()
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
        return handle, handlers, sys.excepthook, len(os.listdir("/proc/self/fd")), list(tmp_path.iterdir())

    monkeypatch.chdir(tmp_path)
    problems = [paper(cells=[6, 5], steps=3, viscosity=viscosity, running_kernel="1") for viscosity in (0.1, 0)]
    for problem in problems:
        pmfg.solve(problem)
    before, objects = marks(), len(gc.get_objects())
    for problem in problems * 25:
        pmfg.solve(problem)
    with pytest.raises(pmfg.InputError):
        pmfg.solve(paper(initial_density="-1"))
    assert marks() == before and len(gc.get_objects()) < objects + 500


def test_bench_reports_each_rank_count(tmp_path):
    rows = [
        json.loads(line)
        for line in command("bench", "--json", "--weak", "--iterations", 3, ranks=3).stdout.splitlines()
    ]
    assert [(row["ranks"], row["cells"][0]) for row in rows] == [(1, 40), (2, 80), (3, 120)]
    assert (
        rows[0]["messages"]["most"] == 0 and rows[1]["messages"]["most"] == 4 and rows[1]["bytes"]["most"] > 8 * 80 * 40
    )
