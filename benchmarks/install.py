"""What a newcomer meets: a wheel and a git URL, each installed outside the checkout and run with an empty cache."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import llvmlite.binding
from commands import ENVIRONMENT, ROOT

from benchmarks import hard
from benchmarks.tools import table, timed_run
from pmfg.problem.file import to_toml

RELEASE = "ed4e883"
PLAIN = "import sys; sys.modules['mpi4py_fft'] = None"
EXAMPLES = sorted(path.stem for path in (ROOT / "pmfg/examples").glob("*.toml"))
RESHAPED = {
    "a new cost in rho": ["hall", "--set", "game.running_cost=0.3*atan(rho) + rho^1.5/(4 + rho)"],
    "a new cost in a control": ["aiyagari", "--set", "controls.c.cost=-log(c) + 0.01*c^1.5"],
}
SOLVES = "import json, sys, pmfg; print(json.dumps([pmfg.solve(path).solve_seconds for path in sys.argv[1:]]))"
CALLS = {
    "hall": "pmfg.solve(hall(32), ranks=ranks).converged",
    "A sweep": "pmfg.sweep(hall(12), 'game.viscosity', [0.001 * k for k in range(1, 17)], ranks=ranks).converged.all()",
}
CELL = """
import time, pmfg
def hall(n):
    return pmfg.read_problem("hall", {{"grid.cells": [8 * n, 4 * n], "grid.steps": 3 * n}})
def seconds(ranks):
    started = time.perf_counter()
    assert {call}
    return time.perf_counter() - started
print([[seconds(ranks) for ranks in (1, 2)] for _ in range(5)])
"""
NOTEBOOK = """
import nbclient, nbformat, sys
notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(sys.argv[1])])
print(nbclient.NotebookClient(notebook).execute().cells[0].outputs[-1].text)
"""


class Install:
    """A fresh environment, with a cache of its own."""

    def __init__(self, home):
        self.home, self.cache, self.python = home, home / "cache", home / "venv/bin/python"
        subprocess.run([sys.executable, "-m", "venv", home / "venv"], check=True)

    def run(self, *arguments, **variables):
        """Its seconds, and what it printed."""
        plain = {name: value for name, value in ENVIRONMENT.items() if not name.startswith(("OMPI", "PRTE", "PYTHON"))}
        env = plain | {"PATH": f"{self.python.parent}:{plain['PATH']}", "PMFG_CACHE_DIR": self.cache} | variables
        started = time.perf_counter()
        done = subprocess.run([self.python, *arguments], cwd=self.home, env=env, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stdout + done.stderr)
        return time.perf_counter() - started, done.stdout

    def solve(self, *arguments, **variables):
        with tempfile.TemporaryDirectory() as output:
            return self.run("-m", "pmfg", "run", *arguments, "-o", output, **variables)[0]

    def first_runs(self, problems):
        subprocess.run(["chmod", "-R", "a-w", self.home / "venv"], check=True)
        rows = ([name, self.solve(*each), self.solve(*each)] for name, each in problems.items())
        table(["The whole process", "First, s", "Second, s"], rows)
        print(f"{len(list(self.cache.rglob('*.kernel')))} kernels were compiled.\n")
        subprocess.run(["chmod", "-R", "u+w", self.home / "venv"], check=True)


def against_the_release(install):
    install.run("-m", "pip", "install", "sympy")
    install.run("-m", "pip", "install", "--no-deps", "--target=release", f"git+file://localhost{ROOT}@{RELEASE}")
    old = {"PYTHONPATH": install.home / "release", "PMFG_CACHE_DIR": install.home / "release-cache"}
    rounds = [(install.solve("aiyagari"), install.solve("aiyagari", **old)) for _ in range(8)][1:]
    now, then = (median(each) for each in zip(*rounds, strict=True))
    table(["The warm process", "Seconds", "The release", "Ratio"], [["aiyagari", now, then, now / then]])


def against_the_exact_processor(install):
    """The least of ten rounds, on the grids of the study `hard` halved."""
    paths = [install.home / f"{name}.toml" for name in hard.GRIDS if name != "pictures"]
    for path in paths:
        path.write_text(to_toml(hard.game(path.stem, 2)))
    exact = {"NUMBA_CPU_NAME": llvmlite.binding.get_host_cpu_name(), "PMFG_CACHE_DIR": install.home / "exact-cache"}
    rounds = [[json.loads(install.run("-c", SOLVES, *paths, **each)[1]) for each in ({}, exact)] for _ in range(10)]
    built, own = ([min(times) for times in zip(*each, strict=True)] for each in zip(*rounds, strict=True))
    rows = ([path.stem, a, b, a / b] for path, a, b in zip(paths, built, own, strict=True))
    table(["Game", "The wheel's level, s", f"For {exact['NUMBA_CPU_NAME']}, s", "Ratio"], rows)


def at_each_level(install):
    """The better levels are taken away in turn."""
    rows = []
    for folder in sorted(install.home.glob("venv/lib/*/site-packages/pmfg/compiled/built/*/*"), reverse=True):
        rows.append([folder.name, *[install.solve(name) for name in ("hall", "evacuation", "parking", "aiyagari")]])
        shutil.rmtree(folder)
    table(["Level", "hall, s", "evacuation", "parking", "aiyagari"], rows)
    print(f"{len(list(install.cache.rglob('*.kernel')))} kernels were compiled.\n")


def with_no_kernels(install):
    seconds = [install.solve("hall", "-n", ranks, PMFG_CACHE_DIR=install.home / f"cold-{ranks}") for ranks in "12"]
    table(["hall with nothing built: one process, s", "Two ranks, s"], [seconds])


def in_a_notebook(install):
    for name, call in CALLS.items():
        rounds = json.loads(install.run("-c", NOTEBOOK, CELL.format(call=call))[1])
        table([f"{name} in a notebook: one process, s", "ranks=2, s", "Speed-up"], ([a, b, a / b] for a, b in rounds))


def from_a_wheel(install):
    seconds, _ = install.run("-m", "pip", "wheel", "--no-deps", "--wheel-dir=dist", ROOT, PMFG_BUILD="all")
    (wheel,) = (install.home / "dist").iterdir()
    print(f"{wheel.name} has {wheel.stat().st_size / 1e6:.1f} MB, and took {seconds:.0f} s to build.\n", flush=True)
    install.run("-m", "pip", "install", wheel, "ipykernel", "nbclient")
    game = re.search(r'title="game.toml"\n(.*?)```', (ROOT / "README.md").read_text(), re.DOTALL)[1]
    (install.home / "game.toml").write_text(game)
    install.first_runs({"the README's game": ["game.toml"]} | {name: [name] for name in EXAMPLES} | RESHAPED)
    for study in (against_the_release, against_the_exact_processor, in_a_notebook, at_each_level, with_no_kernels):
        study(install)


def from_a_git_url(install):
    seconds, _ = install.run("-m", "pip", "install", "--no-cache-dir", f"pmfg[mpich] @ git+file://localhost{ROOT}")
    print(f"An install from a git URL, with MPICH, took {seconds:.0f} s.\n", flush=True)
    install.first_runs({name: [name] for name in ("hall", "aiyagari")} | RESHAPED | {"hall -n 2": ["hall", "-n", "2"]})


def by_scipy(ranks):
    rounds = [[timed_run([256, 256], 64, ranks=ranks, prelude=each).solve for each in (None, PLAIN)] for _ in range(3)]
    return [ranks, median(plain / extra for extra, plain in rounds)]


def main():
    for study in (from_a_wheel, from_a_git_url):
        with tempfile.TemporaryDirectory() as home:
            study(Install(Path(home)))
    table(["Ranks", "The easy game by SciPy, against mpi4py-fft"], map(by_scipy, (1, 2)))
