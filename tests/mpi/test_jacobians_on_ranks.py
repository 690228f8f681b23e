"""The Jacobian against differences of the defects, where its stencils cross from rank to rank."""

import pytest
from cases import FEATURES, lopsided
from jacobians import check_jacobian
from systems import NAMES, system
from test_ranks import in_blocks

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize("name", FEATURES)
def test_one_crowd(comm, name):
    check_jacobian(comm, in_blocks(lopsided(**FEATURES[name], order=1 + list(FEATURES).index(name) // 2 % 2)))


@pytest.mark.parametrize("name", NAMES)
def test_systems(comm, name):
    assert check_jacobian(comm, in_blocks(system(name, 2 - NAMES.index(name) // 2 % 2))) < 1e-4


@pytest.mark.parametrize("order", [1, 2])
def test_an_exit_in_each_plane_of_x(comm, order):
    for plane in range(7):
        exit = {"where": f"(abs(7*x - {plane}) < 0.5)*(y > 0.3)", "cost": "0.1*y"}
        check_jacobian(comm, lopsided([7, 4], order=order, **{"exits.strip": exit}))
