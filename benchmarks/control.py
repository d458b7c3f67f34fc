"""The copolymer reactor under its five-by-five linearising controller, beside SciPy and do-mpc."""

import warnings
from collections.abc import Callable, Iterator

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

import casadi_reactors as cr
from casadi_reactors.arrays import Array

from .measure import Figure, seconds

START = {"m1": 0.005, "m2": 0.3, "i": 0.0005, "s": 0.3, "p1": 0.105, "p2": 0.25, "T": 368}
TIMES = np.linspace(0, 600, 2000)
RTOL = 1e-8
METHODS = ("LSODA", "BDF", "Radau", "RK45", "DOP853")

Solver = Callable[[], Array]


def run() -> Iterator[Figure]:
    first = seconds(lambda: cr.simulate(_loop(), TIMES))
    yield Figure("Copolymer: plant, 5 x 5 controller and a run of 600 min", first, "s", at_most=1)

    loop = _loop()
    states = loop.names("state")
    exact = cr.simulate(loop, TIMES, rtol=1e-12).table[states].to_numpy()

    def timed(solver: Solver, repeats: int) -> tuple[float, float]:
        """The seconds, and the largest error relative to a state's scale."""
        error = float((np.abs(solver() - exact) / loop.split(loop.scales)[0]).max())
        np.testing.assert_array_less(error, 1e-4)
        return seconds(solver, repeats), error

    plain = timed(lambda: cr.simulate(loop, TIMES, rtol=RTOL).table[states].to_numpy(), 21)
    compiled = timed(lambda: cr.simulate(loop, TIMES, rtol=RTOL, compiled=True).table[states].to_numpy(), 21)
    by_method = {method: timed(_scipy(loop, method), 5) for method in METHODS}
    best = min(by_method, key=by_method.__getitem__)
    for peer, (ours, error), (theirs, their_error), target in (
        (f"solve_ivp ({best})", plain, by_method[best], 5),
        (f"solve_ivp ({best}), with compiled=True", compiled, by_method[best], 5),
        ("do-mpc's simulator", plain, timed(_do_mpc(loop), 3), 50),
    ):
        detail = (
            f"{1e3 * ours:.1f} ms against {1e3 * theirs:.1f} ms; errors {error:.0e} and {their_error:.0e}"
        )
        work = f"Closed-loop copolymer run, 2,000 output times, beside {peer}"
        yield Figure(work, theirs / ours, "times", at_least=target, detail=detail)


def _loop() -> cr.Plant:
    plant = cr.plants.copolymer()
    outputs = ["m1", "p2", "s", "T", "V"]
    rate = dict.fromkeys(outputs, 2 * np.pi / 125) | {"V": 2 * np.pi / 25}
    law = cr.control.linearizing(plant, outputs, ["q1", "q2", "q_s", "T_c", "q"], rate, 0.7, integral=True)
    return cr.connect(plant, law).replace(START)


def _rates(loop: cr.Plant) -> ca.Function:
    """The peers get the same derived law, with the parameters put in as numbers."""
    equations = loop.equations
    rates = ca.substitute(equations.ode, equations.p, ca.SX(loop.split()[2]))
    return ca.Function("rates", [equations.x], [rates], {"cse": True})


def _scipy(loop: cr.Plant, method: str) -> Solver:
    """With the right-hand side called as CasADi's manual shows, and the tolerances that `simulate` uses."""
    rates, start = _rates(loop), loop.split()[0]
    atol = 1e-5 * RTOL * loop.split(loop.scales)[0]

    def solve() -> Array:
        found = solve_ivp(
            lambda _, x: rates(x).full().ravel(), TIMES[[0, -1]], start, method, TIMES, rtol=RTOL, atol=atol
        )
        return np.asarray(found.y.T)

    return solve


def _do_mpc(loop: cr.Plant) -> Solver:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    model = do_mpc.model.Model("continuous")
    model.set_rhs("x", _rates(loop)(model.set_variable("_x", "x", (loop.equations.nx, 1))))
    model.setup()
    simulator = do_mpc.simulator.Simulator(model)
    simulator.set_param(t_step=TIMES[1], integration_tool="cvodes", reltol=RTOL, abstol=1e-5 * RTOL)
    simulator.setup()

    def solve() -> Array:
        simulator.reset_history()
        simulator.x0 = start = np.array(loop.split()[0])
        return np.array([start, *(simulator.make_step().ravel() for _ in TIMES[1:])])

    return solve
