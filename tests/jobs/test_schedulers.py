"""The scripts in jobs/: Slurm's on a real one-node cluster on loopback, PBS's against a stand-in for qsub."""

import getpass
import os
import pty
import re
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from commands import ENDLESS, ENVIRONMENT, ROOT, pmfg, run, wait_for

from pmfg import load
from pmfg.storage.status import read_status

SETTINGS = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket,cred_expire=5
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SchedulerParameters=batch_sched_delay=0,sched_interval=1,bf_interval=1
SlurmdParameters=config_overrides
StateSaveLocation={home}
SlurmdSpoolDir={home}
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmctldLogFile={home}/slurmctld.log
SlurmdLogFile={home}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""
GAME = """\
grid = {cells = [12, 9], steps = 6}
game = {viscosity = 0.1, initial_density = "1 + x*y", running_cost = "0.1*rho", terminal_cost = "0.1*sin(2*pi*x)"}
"""
AWKWARD = "my $(game) 'one'"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    """The environment of a running cluster."""
    if not all(shutil.which(name, path=ENVIRONMENT["PATH"]) for name in ("munged", "slurmctld", "slurmd", "sbatch")):
        (pytest.fail if os.environ.get("PMFG_TEST_REQUIRE_SLURM") else pytest.skip)("Slurm is not installed")
    with tempfile.TemporaryDirectory(prefix="slurm") as name:
        home, host = Path(name), socket.gethostname().split(".")[0]
        (home / "slurm.conf").write_text(
            SETTINGS.format(host=host, home=home, user=getpass.getuser(), ports=[free_port(), free_port()])
        )
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        env = {"SLURM_CONF": str(home / "slurm.conf"), "PMFG_PYTHON": sys.executable}
        files = {"socket": "munge.socket", "key-file": "key", "pid-file": "munge.pid", "seed-file": "seed"}
        munge = ["munged", "--foreground", "--force", *[f"--{option}={home / file}" for option, file in files.items()]]
        daemons = []
        try:
            for line in (munge, ["slurmctld", "-D"], ["slurmd", "-D"]):
                daemons.append(
                    subprocess.Popen(line, env=ENVIRONMENT | env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
                )
                wait_for((home / "munge.socket").exists)
            wait_for(lambda: "idle" in run(["sinfo", "-h", "-o", "%T"], env).stdout, pause=0.2)
            yield env
            run(["scancel", "--user", getpass.getuser()], env)
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait(60)


@pytest.fixture
def place(tmp_path):
    """A directory with an awkward name, away from the checkout, holding a problem and the scripts."""
    place = shutil.copytree(ROOT / "jobs", tmp_path / "work place")
    (place / f"{AWKWARD}.toml").write_text(GAME)
    return place


def submit_and_wait(line, env, place):
    result = run(line, env, cwd=place)
    assert result.returncode == 0, result.stderr
    wait_for(lambda: not run(["squeue", "-h"], env).stdout, seconds=240, pause=0.3)


def test_slurm_carries_one_solve_through_three_allocations(slurm, place):
    # A budget of 0 s allows one iteration in each allocation, and this tolerance takes a few.
    loose = "--set=solver.tolerance=0.4"
    pmfg("run", place / f"{AWKWARD}.toml", "-o", place / "whole", loose, ranks=2)
    wanted = load(place / "whole")
    assert 3 <= wanted.iterations <= 5
    line = ["sbatch", "--ntasks=2", "slurm.sh", f"{AWKWARD}.toml", AWKWARD, loose]
    submit_and_wait(line, slurm | {"PMFG_WALL_TIME": "0s"}, place)
    (log,) = [path.read_text() for path in place.glob("slurm-*.out")]
    assert log.count("Resuming") == wanted.iterations - 1 and log.count("2 rank(s)") == wanted.iterations
    assert load(place / AWKWARD).converged
    np.testing.assert_array_equal(load(place / AWKWARD).rho, wanted.rho)


@pytest.mark.parametrize(
    ("setting", "words"), [("game.viscosity=0.1", "Not finished after 1"), ("game.viscosity=-1", "game.viscosity")]
)
def test_slurm_requeues_on_exit_3_only_and_within_its_bound(slurm, place, setting, words):
    bound = "1" if "Not" in words else "5"
    line = ["sbatch", "--ntasks=1", "slurm.sh", f"{AWKWARD}.toml", "out", "--set", setting]
    submit_and_wait(line, slurm | {"PMFG_WALL_TIME": "0s", "PMFG_ALLOCATIONS": bound}, place)
    (log,) = [path.read_text() for path in place.glob("slurm-*.out")]
    assert log.count(words) == 1 and "Resuming" not in log


@pytest.mark.parametrize(("scope", "early"), [("--batch", False), ("--full", False), ("--batch", True)])
def test_slurm_answers_usr1_with_a_checkpoint_and_requeues(slurm, place, scope, early):
    line = ["sbatch", "--parsable", "--ntasks=2", "slurm.sh", "paper", "out", *ENDLESS]
    slow = {"PMFG_LAUNCHER": "bash slow.sh"} if early else {}
    (place / "slow.sh").write_text('touch launched; sleep 2; exec mpirun "$@"')
    job = run(line, slurm | slow, cwd=place).stdout.strip()
    wait_for((place / ("launched" if early else "out/status.json")).exists)
    run(["scancel", scope, "--signal=USR1", job], slurm)
    wait_for(lambda: "Restarts=1" in run(["scontrol", "show", "job", job], slurm).stdout, pause=0.2)
    assert (place / "out/checkpoint.h5").exists() and "a signal arrived" in (place / f"slurm-{job}.out").read_text()
    submit_and_wait(["scancel", job], slurm, place)


@pytest.mark.parametrize(
    ("broken", "env", "words"),
    [
        ([], {"SQUEUE_STATES": "PENDING", "SQUEUE_USERS": "nobody"}, r"--wall-time 5[4-7]\ds"),
        (["squeue"], {}, r"--wall-time 5[4-7]\ds"),
        (["squeue", "scontrol"], {}, r"Warning: Slurm does not say.*PMFG_WALL_TIME.*\n.*--output=out$"),
    ],
)
def test_slurm_finds_its_budget_or_says_that_it_cannot(slurm, place, broken, env, words):
    for name in broken:
        (place / name).write_text("#!/bin/sh\nexit 1\n")
        (place / name).chmod(0o755)
    (place / "job.sh").write_text(
        '#!/bin/bash\nunset SLURM_JOB_END_TIME\nPATH="$PWD:$PATH" exec bash slurm.sh paper out'
    )
    run(["sbatch", "--wait", "--time=10", "job.sh"], slurm | env | {"PMFG_LAUNCHER": "echo"}, cwd=place)
    (log,) = [path.read_text() for path in place.glob("slurm-*.out")]
    assert re.search(words, log), log


def test_a_shell_from_srun_pty_is_not_a_launch(slurm, place):
    run_ = f"{shlex.quote(sys.executable)} -m pmfg run"
    solve = f"{shlex.quote(sys.executable)} -c 'import pmfg; pmfg.solve(\"paper\")'"
    script = f"({run_} -o one && mpirun -n 2 {run_} -o two && {solve}) > log 2>&1; echo $? > code"
    (place / "shell.sh").write_text(f'[ "$SLURM_PROCID" = 0 ] || exit 0\n{script}')
    ours, theirs = pty.openpty()
    line = ["srun", "--pty", "--ntasks=2", "bash", "shell.sh"]
    subprocess.run(line, env=ENVIRONMENT | slurm, cwd=place, stdin=theirs, stdout=theirs, stderr=theirs, timeout=120)
    os.close(ours), os.close(theirs)
    assert (place / "code").read_text() == "0\n", (place / "log").read_text()
    assert re.findall(r"(\d) rank\(s\)", (place / "log").read_text()) == ["1", "2"]


def test_a_lone_process_in_a_step_and_a_job_from_a_step(slurm, place):
    solve = f"{shlex.quote(sys.executable)} -c 'import pmfg; print(pmfg.solve(\"paper\").outcome)'"
    assert run(["srun", "--ntasks=1", "bash", "-c", f"{solve}; true"], slurm, cwd=place).stdout == "converged\n"
    (place / "job.sh").write_text(f"#!/bin/bash\n{solve}\n")
    line = ["srun", "--ntasks=2", "bash", "-c", '[ "$SLURM_PROCID" = 0 ] || sbatch --ntasks=2 job.sh']
    submit_and_wait(line, slurm, place)
    assert [path.read_text() for path in place.glob("slurm-*.out")] == ["converged\n"]


def test_slurm_array_sweeps_a_key(slurm, place):
    costs = ["0.1*rho", "rho * (x > 0.5)", "0.3*rho^2"]
    line = ["bash", "slurm-sweep.sh", f"{AWKWARD}.toml", AWKWARD, "game.running_cost", *costs, "--", "--ntasks=1"]
    submit_and_wait(line, slurm, place)
    for index, cost in enumerate(costs):
        solution = load(place / AWKWARD / str(index))
        assert solution.converged and solution.problem.game.running_cost == cost


def test_slurm_bench_script_measures_both_scalings(slurm, place):
    line = ["sbatch", "--ntasks=2", "slurm-bench.sh", "--set", "grid.cells=[16,16]", "--set", "grid.steps=4"]
    submit_and_wait(line, slurm, place)
    (log,) = [path.read_text() for path in place.glob("slurm-*.out")]
    assert log.count("splitting") == 4 and "32x16" in log


@pytest.mark.parametrize(("problem", "iterations"), [(AWKWARD, 2), ("missing", 0)])
def test_pbs_script_resubmits_on_exit_3_only_and_within_its_bound(place, problem, iterations):
    (place / "qsub").write_text('#!/bin/bash\necho submitted\nPBS_O_WORKDIR=$PWD bash "$2"\n')
    (place / "qsub").chmod(0o755)
    env = {"PATH": f"{place}:{ENVIRONMENT['PATH']}", "PMFG_PROBLEM": f"{problem}.toml", "PMFG_DIR": AWKWARD}
    env |= {"PMFG_LAUNCHER": "mpirun -n 2", "PMFG_WALL_TIME": "0s", "PMFG_ALLOCATIONS": "2"}
    assert run(["qsub", "-V", "pbs.sh"], env, cwd=place).stdout.count("submitted") == max(iterations, 1)
    assert not iterations or read_status(place / AWKWARD)["iteration"] == iterations


def test_pbs_script_gives_each_rank_one_thread(place):
    (place / "show").write_text('echo "threads $OMP_NUM_THREADS"')
    env = {"PBS_O_WORKDIR": str(place), "PMFG_PROBLEM": "paper", "PMFG_DIR": "out", "PMFG_LAUNCHER": "bash show"}
    assert run(["bash", place / "pbs.sh"], env | {"OMP_NUM_THREADS": "32"}).stdout == "threads 1\n"
    assert re.search(r"#PBS -l select=\S*:ompthreads=1", (place / "pbs.sh").read_text())
