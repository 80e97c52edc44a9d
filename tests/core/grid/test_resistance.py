"""A branch's `resistance` factor against the branch that really has such a resistance."""

import cmath

import pytest

from tieline.grid.network import Branch


def branch(impedance, tap):
    y = 1 / impedance
    return Branch(("1", "2"), ((y / abs(tap) ** 2, -y / tap.conjugate()), (-y / tap, y)))


@pytest.mark.parametrize("tap", [1 + 0j, cmath.rect(1.05, 0.5)])
@pytest.mark.parametrize("impedance", [0.01 + 0.1j, 0.3 + 0.2j, 0.02 - 0.1j, 0.05 + 0j])
def test_the_lossy_share_is_how_the_admittance_follows_the_resistance(impedance, tap):
    stated = branch(impedance, tap)
    warmer = branch(impedance + 1e-6 * impedance.real, tap)
    slope = (warmer.admittance[0][1] / stated.admittance[0][1] - 1) / 1e-6
    assert -stated.lossy_share == pytest.approx(slope, rel=1e-4)


def test_a_branch_with_next_to_no_resistance_has_no_share():
    assert branch(1e-4 + 0.1j, 1 + 0j).lossy_share == 0
