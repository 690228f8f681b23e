"""Compiles the kernels as the package is built. PMFG_BUILD says for which levels of processor: own, all or none."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.build_py import build_py

LEVELS = os.environ.get("PMFG_BUILD") or "own"
if LEVELS not in ("own", "all", "none"):
    sys.exit(f"PMFG_BUILD: it is {LEVELS!r}. Make it own, all or none.")


class BuildWithKernels(build_py):
    def run(self):
        if not self.editable_mode:
            shutil.rmtree(Path(self.build_lib, "pmfg"), ignore_errors=True)  # what an earlier build left
        super().run()
        if self.editable_mode or LEVELS == "none":
            return
        line = [sys.executable, "-m", "pmfg.runtime.building", "build", LEVELS]
        if subprocess.run(line, cwd=self.build_lib, env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}).returncode:
            sys.exit("The kernels could not be built. With PMFG_BUILD=none they are compiled on first use instead.")


class ForOnePlatform(Distribution):
    def has_ext_modules(self):
        return LEVELS != "none"


setup(cmdclass={"build_py": BuildWithKernels}, distclass=ForOnePlatform)
