"""What the studies share."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from commands import ENVIRONMENT, ROOT, command

RESULTS = ROOT / "results/benchmarks"
ALONE = {name: value for name, value in ENVIRONMENT.items() if not re.search("yield|binding", name)}
UNITS = {"MiB": 2**20, "GiB": 2**30}


class Timing(NamedTuple):
    solve: float
    process: float
    phases: dict  # seconds by name
    iterations: int
    residual: float
    converged: bool
    memory: float  # bytes at the peak, over all ranks


def settings(cells, steps, keys):
    sizes = {"grid.cells": list(cells), "grid.steps": steps, "solver.tolerance": 1e-5} if cells else {}
    return [f"--set={key}={value}" for key, value in (sizes | keys).items()]


def timed_run(cells, steps, keys=None, ranks=1, env=None, problem="paper", keep=None, prelude=None):
    """`pmfg run` as a process of its own, at residual 1e-5 on a given grid unless `keys` say otherwise."""
    directory = Path(keep or tempfile.mkdtemp(dir=RESULTS))
    overrides = settings(cells, steps, keys or {})
    line = command(
        "run", problem, "-o", directory, "--overwrite", "--timings", *overrides, ranks=ranks, prelude=prelude
    )
    started = time.perf_counter()
    result = subprocess.run(
        line, env=(ALONE if ranks <= 2 else ENVIRONMENT) | (env or {}), capture_output=True, text=True
    )
    process = time.perf_counter() - started
    if result.returncode not in (0, 4):
        raise RuntimeError(result.stdout + result.stderr)
    status = json.loads((directory / "status.json").read_text())
    if not keep:
        shutil.rmtree(directory)
    size, unit = re.search(r"([\d.,]+) (\w+) in all", result.stdout).groups()
    phases = {
        name: float(value) for value, name in re.findall(r"([\d.]+) s  (.+)", result.stdout.split("Time by phase")[1])
    }
    memory = float(size.replace(",", "")) * UNITS[unit]
    return Timing(
        status["seconds"], process, phases, status["iteration"], status["residual"], not result.returncode, memory
    )


def peer_python(name, *requirements):
    """The interpreter of a peer's own environment."""
    home = RESULTS / name
    if not (home / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        subprocess.run([home / "bin/pip", "install", "--quiet", *requirements], check=True)
        (home / "ready").touch()
    return home / "bin/python"


def table(heading, rows):
    """Print Markdown, a row at a time."""
    print("| " + " | ".join(heading) + " |\n" + "|---" * len(heading) + "|")
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
    print()
