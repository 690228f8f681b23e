"""Verifying a solution, and sampling its agents."""

import json

import h5py
import numpy as np
import pytest
from cases import FEATURES, lopsided
from commands import pmfg as command
from commands import refusal
from reference import Scheme
from rescaling import Rescaling

import pmfg
from pmfg.analysis.verification import verify


def findings(comm, directory):
    return {finding.name: finding for finding in verify(comm, directory).findings}


@pytest.mark.parametrize(
    "keys",
    [*FEATURES.values(), {"method": "pdhg"}, {"viscosity": 0, "epsilon": 0}],
    ids=[*FEATURES, "pdhg", "singular"],
)
def test_solutions_verify(comm, keys, tmp_path):
    solution = pmfg.solve(lopsided(**keys), output=tmp_path)
    found = findings(comm, tmp_path)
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
def test_a_perturbed_file_fails(comm, dataset, index, fault, change, tmp_path):
    pmfg.solve(lopsided(), output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file[dataset][index] += change
    assert not findings(comm, tmp_path)[fault].passes


def test_exploitability_against_dense_policy_iteration(comm, tmp_path):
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
            matrix = unit / scheme.dt - scheme.nu * -np.diff(scheme.gradient(unit)[0], axis=0)[0] / scheme.h[0] - drift
            value[k] = np.linalg.solve(matrix.T, value[k + 1] / scheme.dt + f[k] + h[k])
        return value

    best = given = cost_of_following(phi)
    for _ in range(10):
        best = cost_of_following(best)
    wanted = ((given[0] - best[0]) * rho[0]).mean()
    assert wanted > 1e-3 and findings(comm, tmp_path)["exploitability"].value == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("import pmfg.linalg.gmres as g; g.Gmres.solve = lambda *_: 1.0", "could not be solved"),
        ("import pmfg.solvers.memory as m; m.check = lambda *_: m.Room(False, False)", "more memory"),
    ],
    ids=["unsolved", "no room"],
)
def test_a_figure_that_was_not_computed_does_not_pass(fault, words, tmp_path):
    pmfg.solve(lopsided(), output=tmp_path).close()
    report = command("verify", tmp_path, prelude=fault, code=1).stdout
    assert report.count("FAILED") == 1 and words in report and "Not verified: not everything could be checked" in report


def test_mass_and_exploitability_are_judged_in_the_games_units(comm, tmp_path):
    pmfg.solve(Rescaling(1e3, 1e7, 1e-6, 1e-9).apply(lopsided(tolerance=1e-6)), output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["rho"][1:] *= 0.9999
        file["phi"][:-1] += 1e-12 * np.sin(4e-3 * np.pi * file["x"][:])[:, None]
    found = findings(comm, tmp_path)
    assert not found["mass error"].passes and not found["exploitability"].passes


def test_a_phi_that_lost_its_level_fails(comm, tmp_path):
    pmfg.solve(lopsided(running_cost="1e6 + rho"), output=tmp_path).close()
    with h5py.File(tmp_path / "solution.h5", "r+") as file:
        file["phi"][-1] += 1e-3
    assert not findings(comm, tmp_path)["phi against relative"].passes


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
