"""The result of checking a loop's input limits."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..analysis.steady_state import SteadyState
from ..data.units import format_quantity
from ..errors import listing
from ..model.connection import COMMAND, SET_POINT
from ..model.plant import Plant
from ..results import Result, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..plots.style import AxesLike

INTENDED = "set point"
FACTS = ("stable", "saturated", "starts")


@dataclass(frozen=True, eq=False, repr=False)
class SaturationCheck(Result):
    """Where a loop with limited inputs can end.

    Attributes:
        plant: The loop.
        states: Its steady states by label: ``"set point"`` for the intended one, then ``"extra 1"`` and on.
        starts: One start a row. ``outcome`` is the label of the state reached, or ``"unsettled"`` (still
            moving at the horizon), or ``"failed"`` (the integration stopped).
        horizon: How long each start was followed.
    """

    plant: Plant
    states: dict[str, SteadyState]
    starts: pd.DataFrame
    horizon: float

    @property
    def converged(self) -> pd.Series:
        """Whether each start reached the set point."""
        return self.starts["outcome"] == INTENDED

    @property
    def attractors(self) -> list[SteadyState]:
        """The stable steady states other than the intended one."""
        return [state for label, state in self.states.items() if state.stable and label != INTENDED]

    @property
    def table(self) -> pd.DataFrame:
        """One steady state a row, with the inputs that sit on a limit and the starts that end there."""
        names, rows = shown_names(self.plant), {}
        for label, state in self.states.items():
            arrivals = int((self.starts["outcome"] == label).sum())
            rows[label] = [*state.values[names], state.stable, listing(saturated(state)), arrivals]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="state"), [*names, *FACTS])

    def summary(self) -> Summary:
        span = format_quantity(self.horizon, self.plant.time_unit)
        headline = f"{self.converged.sum()} of {len(self.starts)} starts reach the set point within {span}"
        labels = {name: variable.label for name, variable in self.plant.variables.items()}
        facts = {"saturated": "inputs on a limit", "starts": "starts that end here"}
        lost = self.starts[~self.converged].set_index("outcome")
        tables = {
            "Steady states of the loop": self.table.rename(columns=labels | facts).rename_axis(None).T,
            "Starts that miss the set point, by where they end": lost.rename(columns=labels),
        }
        notes = [
            f"The loop can also come to rest at {state.quote(_own_states(self.plant))} ({label})."
            for label, state in self.states.items()
            if state.stable and label != INTENDED
        ]
        if INTENDED not in self.states:
            notes.insert(0, "The loop has no steady state within its limits: the set point is out of reach.")
        notes.append("A search is not a proof that there are no other attractors.")
        return Summary(headline, tables, tuple(notes))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"states": self.table, "starts": self.starts}

    def plot(self, ax: "AxesLike" = None) -> "Figure":
        """The outcome of each start, with the steady states, on ``ax`` if given."""
        from ..plots.control import plot_outcomes

        names = list(self.starts.columns[:-1][:2])
        rows = [[*state.values[names], state.stable] for state in self.states.values()]
        states = pd.DataFrame(rows, list(self.states), [*names, "stable"])
        labels = {name: self.plant.variable(name).label for name in names}
        return plot_outcomes(self.starts, states, labels, ax)

    def _record(self) -> Mapping[str, Any]:
        return {**self.tables(), "converged": self.converged.sum(), "horizon": self.horizon}


def shown_names(loop: Plant) -> list[str]:
    """The plant's states, what is controlled, and the inputs that have limits."""
    limited = [name for name in loop.variables if name + COMMAND in loop]
    return list(dict.fromkeys([*_own_states(loop), *controlled(loop), *limited]))


def controlled(loop: Plant) -> list[str]:
    """The variables that have a set point."""
    return [name for name in loop.variables if name + SET_POINT in loop]


def saturated(state: SteadyState) -> list[str]:
    """The inputs whose commands lie beyond their limits."""
    limited = [v for name, v in state.plant.variables.items() if name + COMMAND in state]
    return [v.name for v in limited if abs(state[v.name] - state[v.name + COMMAND]) > 1e-6 * v.scale]


def _own_states(loop: Plant) -> list[str]:
    """Those of a block have dotted names."""
    return [name for name in loop.names("state") if "." not in name]
