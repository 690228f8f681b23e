"""Running pmfg as a user does, always with a time-out."""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
# Taken at import: once this process has started MPI, its environment would confuse a child's.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("OMPI_", "PMIX_", "PMI_", "ORTE_", "PRTE_"))
} | {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # Other tests run beside these, so a waiting rank must give up its core.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin",
}
# Slow enough to be interrupted, and never finished within a test.
ENDLESS = ["--set", "solver.method=pdhg-plain", "--set", "solver.max_iterations=100000000"]


def command(*arguments, ranks=1, prelude=None):
    """`prelude` is Python that runs on each rank first, to plant a fault."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    entry = (
        ["-c", f"{prelude}\nimport runpy; runpy.run_module('pmfg', run_name='__main__')"] if prelude else ["-m", "pmfg"]
    )
    return [*launcher, sys.executable, *entry, *map(str, arguments)]


def run(line, env=None, **options):
    return subprocess.run(
        line,
        env=ENVIRONMENT | (env or {}),
        capture_output=True,
        text=True,
        timeout=240,
        stdin=subprocess.DEVNULL,
        **options,
    )


def pmfg(*arguments, ranks=1, prelude=None, code=0, **options):
    result = run(command(*arguments, ranks=ranks, prelude=prelude), **options)
    assert result.returncode == code, result.stdout + result.stderr
    return result


def refusal(*arguments, code=2, **options):
    """The one message of a command that must fail."""
    result = pmfg(*arguments, code=code, **options)
    assert "Traceback" not in result.stderr
    (message,) = [line for line in result.stderr.splitlines() if line.startswith("pmfg: error")]
    return message


def start(*arguments, ranks=1):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(command(*arguments, ranks=ranks), env=ENVIRONMENT, text=True, **pipes)


def children(process):
    return [
        int(pid)
        for task in Path(f"/proc/{process.pid}/task").iterdir()
        for pid in (task / "children").read_text().split()
    ]


def wait_for(condition, seconds=120, pause=0.01):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(pause)


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.iterdir()}
