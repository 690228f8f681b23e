"""pmfg with and without MPI and mpi4py-fft, and with a cold cache. A plain install runs these too."""

import shutil

import numpy as np
import pytest
from cases import FEATURES, lopsided
from commands import pmfg as command
from commands import refusal
from harness import GRIDS, check_gram
from reference import residual

import pmfg
from pmfg.parallel import fft
from pmfg.problem.file import to_toml

WITHOUT_MPI = {"MPI4PY_LIBMPI": "/no/such/libmpi.so"}
PLAIN = "import sys; sys.modules['mpi4py_fft'] = None"
BARE = f"{PLAIN}; sys.modules['mpi4py'] = None"


@pytest.fixture
def scipy_fft(monkeypatch):
    monkeypatch.setattr(fft, "library", fft.Scipy)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_the_gram_inverse_by_scipys_transforms(team, grid, scipy_fft):
    check_gram(team, grid)


@pytest.mark.parametrize("name", ["3d", "wall across y", "1d walls", "kernels", "everything"])
def test_both_transforms_give_the_same_fields(name, request):
    wanted = pmfg.solve(problem := lopsided(**FEATURES[name]))
    request.getfixturevalue("scipy_fft")
    found = pmfg.solve(problem)
    assert found.converged and residual(found) <= 1e-9
    np.testing.assert_allclose([found.rho, found.phi], [wanted.rho, wanted.phi], rtol=0, atol=1e-10)


def test_every_verb_works_without_mpi(tmp_path):
    (path := tmp_path / "game.toml").write_text(to_toml(lopsided([16, 16], steps=16, **FEATURES["kernels"])))
    options = {"prelude": BARE, "env": WITHOUT_MPI, "cwd": tmp_path}
    report = command("check", path, **options).stdout
    assert "none, so pmfg runs in one process" in report and "SciPy" in report
    command("run", path, "-o", tmp_path, **options)
    for verb in ("verify", "accuracy"):
        command(verb, tmp_path, **options)
    command("bench", path, "--iterations", 2, **options)
    assert residual(pmfg.load(tmp_path)) <= 1e-9


@pytest.mark.skipif(not shutil.which("mpirun"), reason="there is no launcher")
def test_a_plain_install_under_a_launcher(tmp_path):
    problem = lopsided([11, 10], boundary=["wall", "periodic"], layout=[1, 2], **FEATURES["kernels"])
    (path := tmp_path / "game.toml").write_text(to_toml(problem))
    assert "pmfg[mpi] would add" in command("run", path, "-o", tmp_path / "out", ranks=2, prelude=PLAIN).stdout
    assert residual(pmfg.load(tmp_path / "out")) <= 1e-9
    assert "MPI cannot be loaded" in refusal("run", "-o", tmp_path / "none", ranks=2, prelude=BARE)
    assert not (tmp_path / "none").exists()


def test_a_copy_that_is_not_the_first_never_runs_alone(tmp_path):
    command("run", "-o", tmp_path / "out", prelude=BARE, env={"PMIX_RANK": "3"})
    assert not (tmp_path / "out").exists()
