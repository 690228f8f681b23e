"""The command line, as subprocesses."""

import os
import pty
import subprocess

import h5py
import numpy as np
import pytest
from commands import ENVIRONMENT, command, contents, pmfg, refusal
from reference import residual

from pmfg import load, read_problem
from pmfg.cli.arguments import duration

SMALL = ["--set", "grid.cells=[9,8]", "--set", "grid.steps=5"]
RANK = "import os; rank = int(os.environ['OMPI_COMM_WORLD_RANK'])"


def test_the_default_run_writes_the_documented_file(tmp_path):
    log = pmfg("run", cwd=tmp_path).stdout
    for words in ("Converged", "continuity", "mass error", "mean cost", "peak memory", "results/paper/solution.h5"):
        assert words in log and words in (tmp_path / "results/paper/pmfg.log").read_text()
    assert "\r" not in log and "\x1b" not in log
    with h5py.File(tmp_path / "results/paper/solution.h5") as file:
        assert file["rho"].shape == file["phi"].shape == (33, 40, 40) and file["rho"].dtype == np.float64
        assert [dimension[0].name for dimension in file["rho"].dims] == ["/t", "/x", "/y"]
        np.testing.assert_allclose(file["x"], np.arange(40) / 40)
        attributes = file.attrs
        assert (
            attributes["format_version"],
            attributes["converged"],
            attributes["resumed_at"],
            attributes["ranks"],
        ) == (9, True, 0, 1)
        assert attributes["iterations"] == len(file["residuals"]) and attributes["solve_seconds"] > 0
        (tmp_path / "again.toml").write_text(attributes["problem"])
    assert read_problem(tmp_path / "again.toml") == read_problem("paper")
    assert residual(load(tmp_path / "results/paper")) <= 1e-6
    assert "already holds" in pmfg("run", cwd=tmp_path).stdout


def test_idle_ranks_and_a_serial_h5py_are_announced(tmp_path):
    tiny = ["--set", "grid.cells=[2,1]", "--set", "grid.steps=2", "--set", "game.initial_density=1+x"]
    serial = "import pmfg.storage.writer as w; w.has_parallel_hdf5 = lambda: False"
    log = pmfg("run", "-o", tmp_path, *tiny, ranks=3, prelude=serial).stdout
    assert (
        log.count("stay idle") == log.count("write in turn, as h5py is a serial build") == log.count("Converged") == 1
    )
    assert residual(load(tmp_path)) <= 1e-6


def test_a_fault_on_one_rank_gives_one_message_and_changes_nothing(tmp_path):
    pmfg("run", "-o", tmp_path, *SMALL)
    before = contents(tmp_path)
    message = refusal("run", "-o", tmp_path, *SMALL, "--set", "game.running_cost=sqrt(0.7 - t)", "--overwrite", ranks=3)
    assert "game.running_cost" in message and "t = 0.8" in message
    assert "--overwrite" in refusal("run", "-o", tmp_path, *SMALL, "--set", "game.viscosity=0.2", ranks=2)
    assert "--wall-time" in refusal("run", "-o", tmp_path, "--wall-time", "10", ranks=2)
    assert contents(tmp_path) == before
    pmfg("run", "-o", tmp_path, *SMALL, "--set", "game.viscosity=0.2", "--overwrite")
    assert load(tmp_path).problem.game.viscosity == 0.2


def test_an_unwritable_directory_is_found_before_solving(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot be written" in refusal("run", "-o", tmp_path / "file/out", ranks=2)


def test_nan_on_one_rank_ends_the_job(tmp_path):
    cost = "game.running_cost=where(t > 0.7, sqrt(rho - 0.99) - 50*x, 0)"
    message = refusal("run", "-o", tmp_path, *SMALL, "--set", cost, "--set", "game.terminal_cost=9*x", ranks=2, code=1)
    assert "not finite" in message and "t = 0.8" in message
    assert pmfg("status", tmp_path).stdout.startswith("failed")


def test_an_exception_on_one_rank_ends_the_job(tmp_path):
    fault = f"{RANK}\nimport pmfg.solvers.splitting.gram as g\nif rank == 1: g._unpack = lambda *_: 1/0"
    assert (
        "rank 1 failed: ZeroDivisionError" in pmfg("run", "-o", tmp_path, *SMALL, ranks=2, prelude=fault, code=1).stderr
    )


def test_another_mpis_launcher_is_refused_but_a_serial_run_in_an_allocation_is_not(tmp_path):
    assert "does not match" in refusal("run", "-o", tmp_path / "out", env={"PMI_RANK": "0", "PMI_SIZE": "4"})
    assert not (tmp_path / "out").exists()
    pmfg("run", "-o", tmp_path, *SMALL, env={"SLURM_NTASKS": "4", "SLURM_PROCID": "0"})


def test_the_iteration_limit_exits_4_and_marks_the_file(tmp_path):
    assert (
        "Raise solver.max_iterations" in pmfg("run", "-o", tmp_path, "--set", "solver.max_iterations=3", code=4).stdout
    )
    assert not load(tmp_path).converged


def test_check_sizes_a_job_without_solving(tmp_path):
    report = pmfg(
        "check", "-n", "512", "--set", "grid.cells=[4096,4096]", "--set", "grid.steps=256", cwd=tmp_path
    ).stdout
    assert report.count(" ok: ") == 4 and "512 rank(s) as 32 (time) x 16 (x)" in report and "GiB per rank" in report
    assert pmfg("check", ranks=2, cwd=tmp_path).stdout.count("Layout") == 1
    assert "negative" in refusal("check", "--set", "game.initial_density=-1", cwd=tmp_path)
    assert not list(tmp_path.iterdir())


def test_check_and_the_log_describe_each_map_and_a_bad_one_changes_nothing(tmp_path):
    np.save(tmp_path / "hill.npy", np.arange(2.0**20).reshape(2048, 512))
    game = [*SMALL, "--set", "data.hill=hill.npy", "--set", "game.running_cost=1e-7*hill"]
    words = "data.hill: 2048 x 512 values from 0 to 1.04858e+06; hill.npy; taken as array[x, y]"
    report = pmfg("check", *game, cwd=tmp_path, ranks=2).stdout
    assert report.count(words) == 1 and "8 MiB more on rank 0" in report
    pmfg("run", "-o", "out", *game, cwd=tmp_path, ranks=2)
    assert words in (tmp_path / "out/pmfg.log").read_text()
    before = contents(tmp_path / "out")
    np.save(tmp_path / "hill.npy", np.full((2, 2), np.nan))
    assert "missing" in refusal("run", "-o", "out", "--overwrite", *game, cwd=tmp_path, ranks=3)
    assert contents(tmp_path / "out") == before


def test_a_terminal_gets_a_live_bar(tmp_path):
    ours, theirs = pty.openpty()
    line = command("run", "-o", tmp_path, "--set", "solver.method=pdhg", "--set", "grid.cells=[96,96]")
    process = subprocess.Popen(line, stdout=theirs, env=ENVIRONMENT | {"TERM": "xterm", "COLUMNS": "100"})
    os.close(theirs)
    screen = b""
    with pytest.raises(OSError), open(ours, "rb", buffering=0) as terminal:  # The terminal closes with the process.
        while True:
            screen += terminal.read(4096)
    assert process.wait(60) == 0
    assert b", residual" in screen and b" left" in screen and b"\r\x1b[2K" in screen and b"Converged" in screen


@pytest.mark.parametrize(
    ("text", "seconds"), [("0.5s", 0.5), ("10m", 600), ("2h", 7200), ("48:00:00", 172800), ("2-00:01:05", 172865)]
)
def test_durations(text, seconds):
    assert duration(text) == seconds
