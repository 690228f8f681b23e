import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import commands  # noqa: F401  (It copies the environment before MPI starts.)
import pytest


@pytest.fixture
def team():
    from pmfg.parallel.team import Team

    with Team() as team:
        yield team
