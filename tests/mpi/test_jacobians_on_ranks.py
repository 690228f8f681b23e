"""The Jacobian against differences of the defects, where its stencils cross from rank to rank."""

import pytest
from cases import FEATURES, lopsided
from jacobians import check_crowd, check_society
from systems import NAMES, society

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.mark.parametrize("name", FEATURES)
def test_one_crowd(team, name):
    check_crowd(team, lopsided(**FEATURES[name], order=1 + list(FEATURES).index(name) // 2 % 2))


@pytest.mark.parametrize("name", NAMES)
def test_systems(team, name):
    assert check_society(team, society(name, 2 - NAMES.index(name) // 2 % 2)) < 1e-4


@pytest.mark.parametrize("order", [1, 2])
def test_an_exit_in_each_plane_of_x(team, order):
    for plane in range(7):
        exit = {"where": f"(abs(7*x - {plane}) < 0.5)*(y > 0.3)", "cost": "0.1*y"}
        check_crowd(team, lopsided([7, 4], order=order, **{"exits.strip": exit}))
