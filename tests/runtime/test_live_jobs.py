"""Running jobs that are stopped, killed, watched or starved of disk."""

import json
import os
import signal
import time

import numpy as np
import pytest
from commands import ENDLESS, children, contents, pmfg, refusal, start, wait_for
from kills import GAME, kill_and_resume

from pmfg import load
from pmfg.storage.status import Claim, read_status


def status(directory):
    return json.loads(pmfg("status", directory, "--json").stdout)


@pytest.fixture
def running(tmp_path):
    jobs = []

    def launch(ranks):
        jobs.append(start("run", "-o", tmp_path, *ENDLESS, ranks=ranks))
        wait_for(lambda: (tmp_path / "status.json").exists() and read_status(tmp_path)["iteration"])
        return jobs[-1]

    yield launch
    for job in jobs:
        job.kill()
        job.communicate()


@pytest.mark.parametrize(
    ("number", "ranks", "target"),
    [(signal.SIGUSR1, 2, None), (signal.SIGTERM, 3, 2), (signal.SIGINT, 2, 1), (signal.SIGINT, 1, None)],
)
def test_a_signal_to_any_one_rank_stops_all_with_a_checkpoint(running, tmp_path, number, ranks, target):
    job = running(ranks)
    os.kill(job.pid if target is None else children(job)[target], number)
    log = job.communicate(timeout=60)[0]
    assert job.returncode == 3 and log.count("a signal arrived") == 1 and (tmp_path / "checkpoint.h5").exists()


def test_status_stop_and_the_lock(running, tmp_path):
    job = running(2)
    assert status(tmp_path)["state"] == "running"
    assert "another run is using it" in refusal("run", "-o", tmp_path, *ENDLESS)
    pmfg("stop", tmp_path)
    job.communicate(timeout=60)
    stopped = status(tmp_path)
    assert job.returncode == 3 and stopped["state"] == "stopped" and stopped["checkpoint"]
    assert "Nothing is running" in pmfg("stop", tmp_path).stdout
    more = f"--set=solver.max_iterations={stopped['iteration'] + 500}"
    assert (
        f"Resuming at iteration {stopped['iteration']} " in pmfg("run", "-o", tmp_path, *ENDLESS, more, code=4).stdout
    )
    assert "no pmfg run" in refusal("status", tmp_path / "elsewhere")


# What GPFS, or Lustre with localflock, looks like from another node: the lock is free.
ANOTHER_NODE = """import fcntl, pmfg.storage.status as s
fcntl.flock = lambda *_: None
s._host = lambda: "another-node"
"""


def test_a_live_run_is_seen_from_a_node_that_does_not_share_its_lock(running, tmp_path):
    job = running(1)
    assert pmfg("status", tmp_path, prelude=ANOTHER_NODE).stdout.startswith("running")
    assert "another run is using it" in refusal("run", "-o", tmp_path, *ENDLESS, prelude=ANOTHER_NODE)
    assert "Asked the run to stop" in pmfg("stop", tmp_path, prelude=ANOTHER_NODE).stdout
    job.communicate(timeout=60)
    assert job.returncode == 3 and pmfg("status", tmp_path, prelude=ANOTHER_NODE).stdout.startswith("stopped")


def test_another_nodes_run_is_dead_once_it_is_silent_or_requeued(tmp_path, monkeypatch):
    def state(age):
        entries = {"state": "running", "host": "far", "pid": 1, "job": ["7", "0"], "updated": time.time() - age}
        (tmp_path / "status.json").write_text(json.dumps(entries))
        return read_status(tmp_path)["state"]

    assert (state(60), state(200)) == ("running", "failed")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert state(0) == "running"
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert state(0) == "failed"


def test_the_heartbeat_goes_on_while_a_run_is_busy(tmp_path, monkeypatch):
    monkeypatch.setattr("pmfg.storage.status._HEARTBEAT", 0.01)
    claim = Claim(tmp_path)
    first = read_status(tmp_path)["updated"]
    wait_for(lambda: read_status(tmp_path)["updated"] > first, seconds=30)
    claim.release()
    assert not (tmp_path / "status.json").exists()


def test_a_killed_run_is_reported_as_failed(running, tmp_path):
    job = running(1)
    job.kill()
    job.wait()
    assert status(tmp_path)["state"] == "failed"


def test_the_wall_time_stops_a_run_that_would_never_end(tmp_path):
    started = time.monotonic()
    log = pmfg(
        "run", "-o", tmp_path, *ENDLESS, "--wall-time", "3s", "--checkpoint-every", "0.1s", ranks=2, code=3
    ).stdout
    assert "wall time" in log and 0 < status(tmp_path)["seconds"] < time.monotonic() - started
    assert (tmp_path / "checkpoint.h5").exists()


def test_every_run_makes_progress_however_short_its_wall_time(tmp_path):
    for count in (1, 2):
        pmfg("run", "-o", tmp_path, "--wall-time", "0s", code=3)
        assert read_status(tmp_path)["iteration"] == count


def test_kills_change_no_bit(tmp_path):
    pmfg("run", "-o", tmp_path / "whole", *GAME, ranks=2)
    for seed in range(2):
        solution, _ = kill_and_resume(tmp_path / str(seed), seed)
        np.testing.assert_array_equal(solution.rho, load(tmp_path / "whole").rho)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_full_disk_keeps_the_last_good_state(tmp_path, ranks):
    pmfg("run", "-o", tmp_path, "--wall-time", "0s", code=3)
    before = contents(tmp_path)["checkpoint.h5"]
    full = "import resource, mpi4py.MPI; resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))"
    message = refusal("run", "-o", tmp_path, "--checkpoint-every", "0s", prelude=full, ranks=ranks, code=1)
    assert "checkpoint.h5 could not be written" in message
    assert [path.read_bytes() for path in tmp_path.glob("*.h5")] == [before]
    assert "Resuming at iteration 1 " in pmfg("run", "-o", tmp_path).stdout
