import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import commands  # noqa: F401  (It copies the environment before MPI starts.)
import pytest


@pytest.fixture
def comm():
    from pmfg.parallel.communicator import Communicator

    with Communicator() as comm:
        yield comm


@pytest.fixture
def obstacle(monkeypatch):
    """Newton's method takes no step of second order wherever the function in this list says so."""
    from pmfg.solvers.newton.step import Newton

    step, blocks = Newton.step, []

    def blocked(newton, options, iterate, pause):
        if newton._game.grid.order == 2 and blocks[0](options.model):
            with monkeypatch.context() as patch:
                patch.setattr("pmfg.solvers.newton.step._SHORTEST_STEP", 2)
                return step(newton, options, iterate, pause)
        return step(newton, options, iterate, pause)

    monkeypatch.setattr(Newton, "step", blocked)
    return blocks
