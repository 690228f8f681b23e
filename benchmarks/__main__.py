"""python -m benchmarks [STUDY]...: the speed studies by default. Figures and files go to results/benchmarks."""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))  # for the independent residual, and the launcher

from benchmarks.tools import RESULTS  # It copies the environment before MPI starts.

STUDIES = (
    "speed",
    "hard",
    "panel",
    "order",
    "rooms",
    "mazes",
    "dynamics",
    "economies",
    "graded",
    "errors",
    "lives",
    "peer",
    "transport",
    "scaling",
    "blocks",
    "memory",
    "large",
    "viscosity",
    "games",
    "paper",
    "kills",
    "gallery",
    "install",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("studies", nargs="*", default=["speed", "hard"], metavar="STUDY", help=", ".join(STUDIES))
RESULTS.mkdir(parents=True, exist_ok=True)
for study in parser.parse_args().studies:
    if study not in STUDIES:
        parser.error(f"there is no study {study}; choose from {', '.join(STUDIES)}")
    print(f"\n## {study}\n", flush=True)
    import_module(f"benchmarks.{study}").main()
