"""Where kernels are found, and what is compiled."""

import os
import shutil
import sys
import time

import numpy as np
import pytest
from commands import ENVIRONMENT, ROOT, pmfg, run, start

from pmfg import load
from pmfg.compiled import cache, levels
from pmfg.runtime import building

SMALL = ["--set", "grid.cells=[12,10]", "--set", "grid.steps=6"]
QUICK = "pmfg.solvers.splitting.gram._pack.kernel"  # to compile


@pytest.fixture(scope="module")
def full():
    building.fill_cache()
    return cache.directory()


@pytest.fixture
def copied(full, tmp_path):
    """A full cache of the test's own."""
    return shutil.copytree(full, tmp_path / "cache" / full.name, ignore=shutil.ignore_patterns("*.lock"))


def log_of(output, folder, *arguments, **variables):
    env = {"PMFG_CACHE_DIR": str(folder.parent), "TMPDIR": str(output.parent)} | variables
    return pmfg("run", "-o", output, *SMALL, *arguments, env=env).stdout


def test_the_samples_call_every_kernel(full):
    sources = {path: path.read_text() for path in (ROOT / "pmfg").rglob("*.py")}
    wanted = {
        f"{'.'.join(path.relative_to(ROOT).with_suffix('').parts)}.{text.partition('(')[0]}."
        for path, source in sources.items()
        for text in source.split("@kernel\ndef ")[1:]
    }
    assert len(wanted) > 50 and [name for name in wanted if not any(full.glob(f"{name}*kernel"))] == []


def test_a_new_formula_compiles_nothing(copied, tmp_path):
    before = sorted(copied.iterdir())
    log = log_of(tmp_path / "out", copied, "--set", "game.running_cost=erf(rho) + atan(x*rho)^3")
    assert "Converged" in log and "Compiling" not in log and sorted(copied.iterdir()) == before


def test_racing_runs_mend_a_damaged_entry(copied, tmp_path, monkeypatch):
    (copied / QUICK).write_bytes((copied / QUICK).read_bytes()[:-9])
    monkeypatch.setitem(ENVIRONMENT, "PMFG_CACHE_DIR", str(copied.parent))
    racers = [start("run", "-o", tmp_path / name, *SMALL, ranks=2) for name in "ab"]
    assert [racer.communicate(timeout=240) and racer.returncode for racer in racers] == [0, 0]
    assert cache.read(copied / QUICK) and np.array_equal(load(tmp_path / "a").rho, load(tmp_path / "b").rho)


def test_a_cold_cache_is_named_and_can_be_filled_ahead(copied, tmp_path):
    (copied / QUICK).unlink()
    env = {"PMFG_CACHE_DIR": str(copied.parent), "TMPDIR": str(tmp_path)}
    assert "Compiling the splitting iteration" in pmfg("compile", *SMALL, env=env).stdout
    report = log_of(tmp_path / "out", copied, "--set", "game.viscosity=0", "--timings")
    assert "Newton" in report and "Compiling" not in report and "s  multigrid" in report


def test_a_read_only_cache_is_used_and_what_it_lacks_goes_elsewhere(copied, tmp_path):
    (copied / QUICK).unlink()
    prelude = f"""
import tempfile
def refusing(*arguments, make=tempfile.TemporaryFile, dir=None, **keys):  # Permissions would not stop root.
    if str(dir) == {str(copied)!r}:
        raise PermissionError
    return make(*arguments, dir=dir, **keys)
tempfile.TemporaryFile = refusing"""
    env = {"PMFG_CACHE_DIR": str(copied.parent), "TMPDIR": str(tmp_path)}
    pmfg("run", "-o", tmp_path / "out", *SMALL, prelude=prelude, env=env)
    assert [path.name for path in tmp_path.glob("pmfg-*/*/*.kernel")] == [QUICK] and not (copied / QUICK).exists()


def test_a_moved_package_finds_the_cache_or_its_own_kernels(copied, tmp_path):
    moved = shutil.copytree(cache.PACKAGE, tmp_path / "site/pmfg", copy_function=shutil.copy)
    site = {"PYTHONPATH": str(moved.parent), "PYTHONSAFEPATH": "1"}
    assert str(moved) in run([sys.executable, "-c", "import pmfg; print(pmfg.__file__)"], site).stdout
    assert "Compiling" not in log_of(tmp_path / "first", copied, **site)
    (built := moved / "compiled/built" / cache.fingerprint()).mkdir(parents=True)
    copied.rename(built / levels.supported()[0])
    assert "Compiling" not in log_of(tmp_path / "second", copied, **site)


def test_a_kernel_is_compiled_for_another_level_from_its_types_and_runs(copied, tmp_path):
    wanted, level = cache.read(copied / QUICK), levels.supported()[-1]
    building._run([(["copy", str(copied), str(copied / QUICK)], building._for_level(level))])
    assert cache.read(copied / QUICK) != wanted and "Converged" in log_of(tmp_path / "out", copied)


def test_only_our_own_long_unused_directories_are_pruned(tmp_path):
    files = {"0" * 16: ("pmfg.a.kernel", 40), "1" * 16: ("pmfg.a.kernel", 20), "2" * 16: ("thesis", 40)}
    for name, (file, days) in (files | {"notes": ("pmfg.txt", 40)}).items():
        (tmp_path / name).mkdir()
        (tmp_path / name / file).touch()
        os.utime(tmp_path / name, (time.time() - days * 86400,) * 2)
    cache._prune(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["1" * 16, "2" * 16, "notes"]


def test_a_numba_without_its_private_options_still_compiles(copied, tmp_path):
    (sweep := copied / "pmfg.solvers.splitting.sweep.sweep.PowerKernel.kernel").unlink()
    prelude = """
import numba.core.cpu as cpu
options, cpu.CPUTargetOptions = cpu.CPUTargetOptions, object  # Numba's own code still needs them.
import pmfg.compiled.kernels as kernels
cpu.CPUTargetOptions = options
assert "_nrt" not in kernels.OPTIONS
import pmfg.runtime.compiling as compiling
compiling.cores = lambda: 1  # A helper would have the options."""
    env = {"PMFG_CACHE_DIR": str(copied.parent), "TMPDIR": str(tmp_path)}
    assert "Converged" in pmfg("run", "-o", tmp_path / "out", *SMALL, prelude=prelude, env=env).stdout
    assert sweep.exists()
