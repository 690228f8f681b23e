"""Setuptools' backend. A wheel is built with its kernels, which takes pmfg's own dependencies; other builds do not."""

import os
import tomllib
from pathlib import Path

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403

_FOR_SOLVING = "h5py", "numba", "numpy", "pydantic", "scipy", "tomli-w"


def get_requires_for_build_wheel(config_settings=None):
    needs = tomllib.loads(Path("pyproject.toml").read_text())["project"]["dependencies"]
    needs = [each for each in needs if each.startswith(_FOR_SOLVING) and os.environ.get("PMFG_BUILD") != "none"]
    return build_meta.get_requires_for_build_wheel(config_settings) + needs
