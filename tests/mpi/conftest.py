import shutil
import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI


@pytest.fixture
def shared_path():
    """A directory that every rank sees."""
    world = MPI.COMM_WORLD
    path = Path(world.bcast(tempfile.mkdtemp(prefix="pmfg test ") if world.rank == 0 else None))
    yield path
    world.Barrier()
    if world.rank == 0:
        shutil.rmtree(path)
