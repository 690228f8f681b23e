import shutil
import tempfile
from collections import Counter
from pathlib import Path

import pytest
from mpi4py import MPI


def pytest_collection_modifyitems(items):
    """Two ranks run every case of a test. Three and six ranks, which share the cores, take turns."""
    size, counts, kept = MPI.COMM_WORLD.size, Counter(), []
    for item in items:
        counts[item.originalname] += 1
        if size not in (3, 6) or item.name == item.originalname or counts[item.originalname] % 2 == (size == 3):
            kept.append(item)
    items[:] = kept


@pytest.fixture
def shared_path():
    """A directory that every rank sees."""
    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp(prefix="pmfg test ") if world.rank == 0 else None))
    yield path
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)
