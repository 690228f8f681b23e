"""pmfg with and without MPI and mpi4py-fft, and with a cold cache. A plain install runs these too."""

import shutil
import sys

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
def test_the_gram_inverse_by_scipys_transforms(comm, grid, scipy_fft):
    check_gram(comm, grid)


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


@pytest.mark.parametrize(
    ("variables", "speaks"),
    [
        ({"PMIX_RANK": "3"}, True),
        ({"ALPS_APP_PE": "1"}, True),
        ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4"}, True),
        ({"PALS_RANKID": "5", "PALS_LOCAL_SIZE": "4"}, False),
        ({"PALS_RANKID": "1", "PALS_LOCAL_SIZE": "1"}, True),
        ({"PMI_ID": "0", "MPI_LOCALNRANKS": "2"}, True),
        ({"PMI_ID": "1", "MPI_LOCALNRANKS": "2"}, False),
        ({"PMIX_RANK": "0", "JSM_NAMESPACE_SIZE": "6"}, True),
    ],
    ids=str,
)
def test_one_of_several_copies_never_runs_alone(variables, speaks, tmp_path):
    """A copy is silent only if the first one is sure to fail."""
    result = command("run", "-o", tmp_path / "out", prelude=BARE, env=variables, code=2 * speaks)
    assert ("MPI cannot be loaded" in result.stderr) == speaks and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "variables",
    [
        {"PMI_RANK": "1", "PMI_SIZE": "2", "PMI_FD": "97", "MPI_LOCALRANKID": "1", "MPI_LOCALNRANKS": "2"},
        {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "1", "PMIX_RANK": "2"},
    ],
    ids=["a rank's child", "a job from a step"],
)
def test_inherited_variables_are_no_launch(variables, tmp_path):
    assert "1 rank(s)" in command("run", "-o", tmp_path, env=variables).stdout


@pytest.mark.skipif(not shutil.which("mpirun"), reason="there is no launcher")
def test_an_mpich_under_open_mpis_launcher_is_refused_before_it_aborts(tmp_path):
    stand_in = """
import os, sys, types, importlib.machinery as machinery, mpi4py
class Mpich:
    def find_spec(self, name, *_):
        return machinery.ModuleSpec(name, self) if name == "mpi4py.MPI" else None
    def create_module(self, spec):
        return None
    def exec_module(self, module):
        module.Init_thread, module.Is_initialized = os.abort, lambda: False
        module.get_vendor, module.Get_library_version = lambda: ("MPICH", (5, 0, 2)), lambda: "MPICH Version: 5.0.2"
        mpi4py.rc.initialize and module.Init_thread()
sys.meta_path.insert(0, Mpich())
"""
    assert "which is MPICH Version: 5.0.2" in refusal("run", "-o", tmp_path / "out", ranks=2, prelude=stand_in)


def test_without_file_locks_wsl_is_named(monkeypatch):
    assert "WSL" in refusal("run", prelude="import sys; sys.modules['fcntl'] = None")
    monkeypatch.setitem(sys.modules, "fcntl", None)
    with pytest.raises(pmfg.InputError, match="WSL"):
        pmfg.solve("paper")
