import os
import shutil
import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI

# Of every four cases, the one that a job of this size runs. Its ranks share the cores, so they are slow.
TURNS = {4: 0, 6: 2}


def pytest_collection_modifyitems(items):
    """Two ranks run every case. So do more, if PMFG_TEST_EVERY_CASE is set."""
    if MPI.COMM_WORLD.size in TURNS and not os.environ.get("PMFG_TEST_EVERY_CASE"):
        items[:] = items[TURNS[MPI.COMM_WORLD.size] :: 4]


@pytest.fixture
def shared_path():
    """A directory that every rank sees."""
    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp(prefix="pmfg test ") if world.rank == 0 else None))
    yield path
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)
