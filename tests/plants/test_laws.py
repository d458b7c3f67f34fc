import casadi as ca
import numpy as np
import pytest

import casadi_reactors as cr
from casadi_reactors.plants.laws import FreeVolume, GelEffect, Nusselt, StirredTank, Viscosity

PMMA = FreeVolume(a=0.1678, c=-1.23517, B=0.03, T_g=387.15)
GEL = GelEffect(kp0=5e4, kt0=2e9, theta_p=1e2, theta_t=7e1)


def test_the_radicals_end_as_fast_as_they_start():
    radicals, kp, kt = GEL(initiation=1e-5, E=3e-4)
    assert kt * radicals**2 == pytest.approx(1e-5, rel=1e-12)
    assert kt < 2e9 / 2
    assert 1 / kp - 1 / 5e4 == pytest.approx((1 / kt - 1 / 2e9) * 1e2 / 7e1)


def test_without_crowding_the_classical_square_root_law_returns():
    assert GEL(1e-5, 0.0) == pytest.approx((np.sqrt(1e-5 / 2e9), 5e4, 2e9), rel=1e-12)


@pytest.mark.parametrize("initiation", [0.0, -1e-20])
def test_without_initiation_there_are_no_radicals_and_no_nan(initiation):
    R = ca.SX.sym("R")
    radicals = GEL(R, 3e-4).concentration
    assert ca.Function("f", [R], [radicals, ca.jacobian(radicals, R)])(initiation) == (0, 0)
    assert GEL(initiation, 3e-4).concentration == 0


def test_the_laws_give_the_bulk_reactors_cold_steady_state_from_plain_numbers():
    m, T = 0.9933019, 314.6209
    viscosity = Viscosity(a=2.484e29, b=9.6973, c=1.99, free_volume=PMMA)(m, T)
    tank = StirredTank(diameter=12, impeller=6, speed=440, conductivity=0.2768)
    wall = (PMMA(m, T) / PMMA(m, 315)) ** 1.99
    U = tank.coefficient(Nusselt(), 1200 * (1 - 0.257 * m), 0.4, viscosity, wall)
    assert (viscosity, U, tank.area(2000)) == pytest.approx((8.071699, 556.2166, 779.764), rel=2e-5)


def test_a_law_in_a_users_plant_has_parameters_that_can_be_replaced():
    b = cr.PlantBuilder()
    nusselt = Nusselt(a=b.parameter("a", 0.74))
    b.output("Nu", nusselt(b.input("Re", 1000), 8))
    assert b.build().replace(a=0.5)["Nu"] == pytest.approx(0.5 * 100 * 2)
