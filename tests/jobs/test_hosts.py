"""Jobs across four hosts of two ranks, which talk over TCP."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from commands import ENVIRONMENT, command, run, wait_for
from hosts import NETWORK, Hosts, can_make_hosts

import pmfg
from pmfg.compiled import cache

KEYS = {"grid.cells": [80, 48], "grid.steps": 6, "solver.tolerance": 1e-10}
RUN = ["run", "evacuation", "-o", "out", *[f"--set={key}={value}" for key, value in KEYS.items()]]
MISSING = "pmfg.storage.pieces._hash.kernel"  # It is quick to compile.


@pytest.fixture
def hosts():
    if not can_make_hosts():
        (pytest.fail if os.environ.get("PMFG_TEST_REQUIRE_HOSTS") else pytest.skip)("namespaces cannot be made")
    # Open MPI's sockets need a short path.
    with tempfile.TemporaryDirectory() as home, Hosts(Path(home), 4) as made:
        yield made


def succeed(line):
    done = run(line)
    assert not done.returncode, done.stdout + done.stderr
    return done.stdout


def is_held_while_writing(out):
    """Rank 0 is halted if it is writing a checkpoint, so that it cannot finish before its host is lost."""
    if (out / ".writing.h5").exists():
        os.kill(pid := json.loads((out / "status.json").read_text())["pid"], signal.SIGSTOP)
        time.sleep(0.05)
        if (out / ".writing.h5").exists():
            return True
        os.kill(pid, signal.SIGCONT)
    return False


@pytest.mark.filterwarnings("ignore::pmfg.ProblemWarning")
def test_a_run_outlasts_a_stop_and_the_loss_of_its_first_host(hosts):
    wanted, out, names = pmfg.solve(pmfg.read_problem("evacuation", KEYS)), hosts.home / "out", hosts.names
    caches = [hosts.home / name / "cache" / cache.directory().name for name in names]
    for name, own in zip(names, caches, strict=True):
        shutil.copytree(cache.directory(), own, ignore=shutil.ignore_patterns("*.lock", MISSING))
        routes = succeed([*hosts.on(name), "ip", "route"]).splitlines()
        assert [route.split()[0] for route in routes] == [f"{NETWORK}.0/24"]

    def start(names):
        line = [*hosts.mpirun(names), *command(*RUN, "--checkpoint-every", "0s")]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen(line, env=ENVIRONMENT, text=True, **pipes)

    def status(name):
        return json.loads(succeed([*hosts.on(name), *command("status", "out", "--json")]))

    job = start(names)
    wait_for(lambda: (out / "checkpoint.h5").exists() or job.poll() is not None)
    assert (status(names[2]) | {"job": job.poll()}).items() >= {
        "state": "running",
        "host": "host0",
        "job": None,
    }.items()
    assert "Asked the run to stop" in succeed([*hosts.on(names[3]), *command("stop", "out")])
    log = job.communicate(timeout=120)[0]
    assert job.returncode == 3 and "8 rank(s)" in log and "(y)" in log, log
    assert status(names[1])["state"] == "stopped" and all((own / MISSING).exists() for own in caches)

    job = start(names)
    wait_for(lambda: is_held_while_writing(out), pause=0.001)
    hosts.lose(names[0])
    job.communicate(timeout=120)
    assert job.returncode and (out / ".writing.h5").exists() and status(names[1])["state"] == "failed"

    log = succeed([*hosts.mpirun(names[1:]), *command(*RUN)])
    assert "6 rank(s)" in log and "Resuming at iteration" in log
    with pmfg.load(out) as found:
        assert found.converged and found.iterations == wanted.iterations
        np.testing.assert_allclose(found.rho[:], wanted.rho, atol=1e-8)
        np.testing.assert_allclose(found.phi[:], wanted.phi, atol=1e-7)
