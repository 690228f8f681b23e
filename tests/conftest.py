import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import commands  # noqa: F401  (It copies the environment before MPI starts.)
import pytest

# Their tests share something costly, so one worker runs them all.
TOGETHER = "test_cache.py", "test_rules.py", "test_schedulers.py"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.path.name in TOGETHER and config.pluginmanager.hasplugin("xdist"):
            item.add_marker(pytest.mark.xdist_group(item.path.name))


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

    def blocked(newton, task, *arguments):
        with monkeypatch.context() as patch:
            if newton._system.grid.order == 2 and blocks[0](task.models[0]):
                patch.setattr("pmfg.solvers.newton.step.lengths", list)
            return step(newton, task, *arguments)

    monkeypatch.setattr(Newton, "step", blocked)
    return blocks
