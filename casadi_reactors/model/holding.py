"""Perfect control: trading a variable for the input that keeps it constant."""

from dataclasses import dataclass

import casadi as ca

from ..errors import InputError
from .draft import Draft
from .equations import column
from .lie import lie_derivative, responds_to


@dataclass(frozen=True)
class _Dynamics:
    x: ca.SX
    z: ca.SX
    ode: ca.SX
    alg: ca.SX


def hold_in(draft: Draft, name: str, by: str) -> None:
    """Make ``name`` a constant and ``by`` algebraic, keeping the index at 1.

    If ``by`` first appears in derivative r of ``name``, then derivatives 1 to r become algebraic equations,
    and each of those below r takes the differential equation from one state.
    """
    states = draft.names("state")
    dynamics = _Dynamics(
        draft.stack("state"),
        draft.stack("algebraic"),
        column(draft.odes[state] for state in states),
        column(draft.constraints.values()),
    )
    derivatives = [draft.expressions[name]]
    while not responds_to(dynamics, derivatives[-1], draft.expressions[by]):
        if len(derivatives) > len(states) or derivatives[-1].is_zero():
            raise InputError(f"{by} has no effect on {name}, so it cannot hold it.")
        derivatives.append(lie_derivative(dynamics, derivatives[-1]))

    for state in _states_fixed_by(derivatives[:-1], dynamics, states):
        del draft.odes[state]
        draft.recast(state, "algebraic")
    if draft.variables[name].role == "output":
        draft.expressions[name] = ca.SX.sym(name)
        draft.constraints[f"the definition of {name}"] = derivatives[0] - draft.expressions[name]
    for order, derivative in enumerate(derivatives[1:], start=1):
        draft.constraints[f"d{name}/dt" if order == 1 else f"derivative {order} of {name}"] = derivative
    draft.recast(name, "held")
    draft.recast(by, "algebraic")


def _states_fixed_by(conditions: list[ca.SX], dynamics: _Dynamics, states: list[str]) -> list[str]:
    """One state for each condition that enters it, new to that condition where there is a choice."""
    fixed: list[str] = []
    seen: set[str] = set()
    for condition in conditions:
        entering = [s for i, s in enumerate(states) if responds_to(dynamics, condition, dynamics.x[i])]
        fixed.append(min((s for s in entering if s not in fixed), key=seen.__contains__))
        seen.update(entering)
    return fixed
