"""A step of NMPC beside do-mpc."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import casadi as ca
import numpy as np

import casadi_reactors as cr
from tests.reference_plants import van_de_vusse

from .measure import Figure

PERIOD, STEPS, SAMPLES = 0.005, 20, 50
START = {"cA": 0.8, "cB": 0.5, "T": 134.14, "TK": 130.0}
LIMITS = {"cA": (0.1, 2), "cB": (0.1, 2), "TK": (50, 140), "T": (50, 140)}

Controller = Callable[[float, dict[str, float]], dict[str, float]]


def run() -> Iterator[Figure]:
    """Both control the same simulated reactor: 20 periods ahead, one Radau element of degree 2 in each."""
    plant = van_de_vusse().replace(START, V=10.01, T_in=130, F=0, Q=0)
    (our_first, ours, our_flows), (their_first, theirs, their_flows) = (
        _closed_loop(plant, build) for build in (_ours, _do_mpc)
    )
    np.testing.assert_allclose(our_flows[:5], their_flows[:5], rtol=2e-3)
    detail = f"{1e3 * ours:.1f} ms against {1e3 * theirs:.1f} ms"
    yield Figure("NMPC step, van de Vusse, beside do-mpc", theirs / ours, "times", at_least=4, detail=detail)
    detail = f"{our_first:.2f} s against {their_first:.2f} s"
    yield Figure("NMPC set-up and first step, beside do-mpc", their_first / our_first, "times", detail=detail)


def _closed_loop(
    plant: cr.Plant, build: Callable[[cr.Plant], Controller]
) -> tuple[float, float, list[float]]:
    """The time up to the first move, the median time of the others, and the feed flows."""
    began, times, flows = time.perf_counter(), [], []
    controller = build(plant)
    for sample in range(SAMPLES):
        moves = controller(sample * PERIOD, {name: plant[name] for name in (*START, "F", "Q")})
        times.append(time.perf_counter() - began)
        flows.append(moves["F"])
        inputs = {
            name: np.clip(moves[name], *plant.table.loc[name, ["lower", "upper"]]) for name in ("F", "Q")
        }
        plant = plant.replace(cr.simulate(plant.replace(inputs), [0, PERIOD]).final)
        began = time.perf_counter()
    return times[0], statistics.median(times[1:]), flows


def _ours(plant: cr.Plant) -> Controller:
    block = cr.control.nmpc(
        plant,
        ["F", "Q"],
        PERIOD,
        STEPS,
        setpoints={"cB": 0.6},
        weights={"cB": 1},
        move_weights={"F": 0.1 / 100**2, "Q": 1e-3 / 2000**2},
        limits=LIMITS,
        offset_free=False,
        elements=1,
        degree=2,
    )
    state = block.start()

    def control(t: float, readings: dict[str, float]) -> dict[str, float]:
        nonlocal state
        state, outputs = block.step(state, t, readings)
        return outputs

    return control


def _do_mpc(plant: cr.Plant) -> Controller:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

    model = do_mpc.model.Model("continuous")
    symbols: dict[str, Any] = {name: model.set_variable("_x", name) for name in START}
    symbols |= {name: model.set_variable("_u", name) for name in ("F", "Q")}
    rates = plant.equations.substituted(symbols | {name: plant[name] for name in ("V", "T_in")})[0]
    for name, rate in zip(START, ca.vertsplit(rates), strict=True):
        model.set_rhs(name, rate)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(
        n_horizon=STEPS, t_step=PERIOD, collocation_deg=2, collocation_ni=1, store_full_solution=False
    )
    mpc.settings.supress_ipopt_output()
    mpc.scaling["_x", "T"] = mpc.scaling["_x", "TK"] = mpc.scaling["_u", "F"] = 100
    mpc.scaling["_u", "Q"] = 2000
    error = (model.x["cB"] - 0.6) ** 2
    mpc.set_objective(mterm=error, lterm=error)
    mpc.set_rterm(F=0.1, Q=1e-3)
    for name, (lower, upper) in LIMITS.items():
        mpc.bounds["lower", "_x", name] = lower
        mpc.bounds["upper", "_x", name] = np.inf if name == "T" else upper
    for name in ("F", "Q"):
        mpc.bounds["lower", "_u", name] = plant.variables[name].lower
        mpc.bounds["upper", "_u", name] = plant.variables[name].upper
    mpc.set_nl_cons("T", model.x["T"], ub=140, soft_constraint=True, penalty_term_cons=100)
    mpc.setup()
    mpc.x0 = np.array(list(START.values()))
    mpc.set_initial_guess()

    def control(t: float, readings: dict[str, float]) -> dict[str, float]:
        moves = mpc.make_step(np.array([[readings[name]] for name in START]))
        return dict(zip(("F", "Q"), moves.ravel().tolist(), strict=True))

    return control
