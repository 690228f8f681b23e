"""Compiling every kernel ahead of time, on all cores: into the user's cache, or into the package as it is built.

The samples are solved at the best level that this processor has, which shows each kernel's types. From those the
other levels are compiled without being run.
"""

import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from pmfg.compiled import cache, levels, object_code
from pmfg.compiled.function import INTERPRETER, build_interpreter
from pmfg.compiled.kernels import compiled
from pmfg.errors import RunError
from pmfg.parallel import mpi
from pmfg.parallel.launcher import child, cores
from pmfg.runtime.samples import GROUPS

Job = tuple[list[str], dict[str, str]]  # this module's arguments, and variables of the environment


def _run(jobs: list[Job]) -> None:
    def run(job: Job) -> None:
        line, variables = child("pmfg.runtime.building")
        done = subprocess.run(line + job[0], env=variables | job[1], capture_output=True, text=True)
        if done.returncode:
            raise RunError(f"compiling failed: {done.stderr.strip()}")

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(run, jobs))


def fill_cache() -> None:
    _run([(["solve", group], {}) for group in GROUPS])


def _for_level(level: str) -> dict[str, str]:
    return {"NUMBA_CPU_NAME": level, "NUMBA_CPU_FEATURES": ""}


def build(wants_all_levels: bool) -> None:
    """Into the package."""
    shutil.rmtree(cache.BUILT, ignore_errors=True)
    if not (supported := levels.supported()):
        print("This processor has no generic level, so kernels will be compiled on first use.")
        return
    (first := cache.BUILT / cache.fingerprint() / supported[0]).mkdir(parents=True)
    print(f"Compiling the kernels for {first.name} on {cores()} core(s)", flush=True)
    with tempfile.TemporaryDirectory() as root:
        variables = _for_level(first.name) | {"PMFG_CACHE_DIR": root, "TMPDIR": root}
        _run([(["solve", group], variables) for group in GROUPS])
        for path in Path(root).glob(f"*/*{cache.SUFFIX}"):
            shutil.copy(path, first)
    others = [first.with_name(level) for level in levels.LEVELS if wants_all_levels and level != first.name]
    batches = defaultdict[tuple[bool, ...], list[str]](list)
    for path in sorted(first.iterdir()):  # A batch's kernels share their helpers.
        batches[tuple(word in path.name for word in ("linalg", "Power", "Steering", "second"))].append(str(path))
    for folder in others:
        print(f"Compiling them for {folder.name}", flush=True)
        folder.mkdir()
    _run([(["copy", str(to), *batch], _for_level(to.name)) for to in others for batch in batches.values()])


def _compile_like(model: Path, folder: Path) -> None:
    if model.stem == INTERPRETER:
        data = build_interpreter()
    else:
        kernel, signature = object_code.origin(cache.read(model) or b"")
        data = object_code.dump(compiled(kernel.function, signature))
    cache.write(folder / model.name, data)


def _main(arguments: list[str]) -> None:
    mpi.defer_start()
    match arguments:
        case ["solve", group]:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                GROUPS[group]()
        case ["copy", folder, *models]:
            with cache.timed():
                for model in models:
                    _compile_like(Path(model), Path(folder))
        case ["build", which]:
            build(which == "all")


if __name__ == "__main__":
    _main(sys.argv[1:])
