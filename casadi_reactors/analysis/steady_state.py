"""A steady state, and the list of them that a search returns."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import plots
from ..arrays import Array
from ..data.units import format_quantity, label
from ..errors import InputError, listing, require_free_names, unknown_name
from ..model.cautions import cautions_at
from ..model.delays import is_memory
from ..model.plant import Plant
from ..results import MOST_PANELS, Result, Summary, names_or_axes_first
from ..solvers.roots.totals import Reduction
from ..vectors import abridged, is_profile
from ..verbs import Names, listed
from .spectrum import Eigenvalues, Spectrum
from .steady_proof import Proof

_MOST_QUOTED = 12  # about two lines of text

WITHOUT_EVENTS = "The events were left out, and the discrete variables keep their values."


@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(Result):
    """A point at which a plant rests. ``state["T"]`` is any variable's value.

    Attributes:
        plant: The plant, moved to this point.
        stable: Whether every small disturbance dies out.
        eigenvalues: Those of the Jacobian, rightmost first.
        table: The values with their units.
    """

    plant: Plant

    def __getitem__(self, name: str) -> Any:
        return self.plant.vectors.gather(name, lambda each: float(self.values.iloc[self.plant.index(each)]))

    def __contains__(self, name: object) -> bool:
        return name in self.plant

    def as_plant(self) -> Plant:
        """The plant at this state, which is how a verb takes this result."""
        return self.plant

    @cached_property
    def values(self) -> pd.Series:
        """The value of every variable."""
        return pd.Series(self.plant.evaluate(), index=list(self.plant.variables), name="value")

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.at(self.plant)

    @property
    def eigenvalues(self) -> Eigenvalues:
        """The eigenvalues of the Jacobian with the algebraic variables eliminated, rightmost first.

        They are NaN where a derivative is infinite or the algebraic equations are singular.
        """
        return self.spectrum.eigenvalues

    @property
    def eigenvalue_errors(self) -> Array:
        """A bound on the error of each eigenvalue."""
        return self.spectrum.errors

    @property
    def stability(self) -> str:
        """``"stable"``, ``"unstable"``, or ``"undecided"`` where the eigenvalues cannot tell."""
        return "stable" if self.stable else "unstable" if self.spectrum.unstable else "undecided"

    @property
    def stable(self) -> bool:
        """Whether the real part of every eigenvalue is negative by more than its error."""
        return self.spectrum.stable

    @property
    def table(self) -> pd.DataFrame:
        """Value and unit of every variable but the parameters and the states of delays."""
        table = pd.concat([self.values, self.plant.table[["unit", "role", "description"]]], axis=1)
        return table[(table["role"] != "parameter") & ~table.index.map(is_memory).astype(bool)].rename_axis(
            "name"
        )

    def summary(self) -> Summary:
        headline = f"Steady state of {self.plant.name}: {self.quote(self.plant.names('state'))}"
        return Summary(headline, {"Values": self.table}, (self.stability_note(),))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"values": self.table}

    @names_or_axes_first
    def plot(self, ax: "plots.AxesLike" = None, *, names: Names | None = None) -> "plots.Figure":
        """The vectors ``names`` along their index, on ``ax`` if given.

        The default is the profiles among the states or, where there are none, the eigenvalues.
        """
        if names := listed(names) or _profiles_of(self.plant):
            return _plot_profiles([self], self.plant, names, ax)
        return plots.plot_eigenvalues(self.eigenvalues, self.plant.rate_unit, ax)

    def quote(self, names: Iterable[str]) -> str:
        """``c = 0.07221, M = 5966 mol``, for the first dozen of ``names``. A long profile gives its ends."""
        shown = abridged([name for name in names if not is_memory(name)], keep=1)
        return ", ".join(
            "..." if name is None else f"{name} = {format_quantity(self[name], self.plant.unit_of(name))}"
            for name in shown[:_MOST_QUOTED]
        )

    def stability_note(self) -> str:
        if not self.eigenvalues.size:
            return "The plant has no states, so stability is no question."
        rightmost = self.eigenvalues[0]
        if np.isnan(rightmost):
            return (
                "A derivative is infinite here, so the eigenvalues cannot tell whether the point is stable."
            )
        pair = f" ± {abs(rightmost.imag):.4g}j" if rightmost.imag else ""
        value = f"{rightmost.real:.4g}{pair} {self.plant.rate_unit}".rstrip()
        if self.stability != "undecided":
            return f"The point is {self.stability}: the rightmost eigenvalue is {value}."
        return (
            f"The point is marginal, and not counted as stable: the rightmost eigenvalue is {value}, and the "
            "sign of a real part cannot be told within its error."
        )

    def _cautions(self) -> tuple[str, ...]:
        return cautions_at(self.plant)

    def _record(self) -> Mapping[str, Any]:
        units = {name: variable.unit for name, variable in self.plant.variables.items()}
        return {
            "values": self.values,
            "units": units,
            "stable": self.stable,
            "stability": self.stability,
            "eigenvalues": self.eigenvalues,
        }


@dataclass(frozen=True, eq=False, repr=False)
class StateWithTotals(SteadyState):
    """A steady state of a plant with conserved totals, which ``reduced`` keeps.

    Each total would add an eigenvalue of zero. Stability is that against disturbances that keep the totals.
    """

    reduced: Plant

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.at(self.reduced)


class SteadyStates(Result, list[SteadyState]):
    """The steady states of a plant, as a list of `SteadyState`.

    Attributes:
        search: How they were found.
        complete: Whether it is proved that the bounds hold no other.
        verdict: The outcome of that proof, in one line.
        table: One steady state a row.
    """

    def __init__(
        self, states: Iterable[SteadyState], plant: Plant, search: str, proof: Proof, reduction: Reduction
    ) -> None:
        super().__init__(states)
        self.plant, self.search, self._proof, self._reduction = plant, search, proof, reduction

    @property
    def proof(self) -> str:
        """How the proof ended: ``"proved"``, ``"undecided"``, ``"out of budget"`` or ``"not tried"``."""
        return self._proof.outcome

    @property
    def complete(self) -> bool:
        """Whether it is proved that the bounds hold no other steady state."""
        return self.proof == "proved"

    @property
    def verdict(self) -> str:
        """The outcome of the proof and the bounds that it concerns, in one line."""
        return self._proof.verdict(self.plant)

    @cached_property
    def undecided(self) -> list[dict[str, tuple[float, float]]]:
        """The boxes that hold any steady state that is not listed. Each suits `Plant.with_bounds`."""
        names, left = self._reduction.plant.names("state", "algebraic"), self._proof.left
        return [
            dict(zip(names, map(tuple, box), strict=True))
            for box in np.dstack([left.lower, left.upper]).tolist()
        ]

    def as_plant(self) -> Plant:
        """The plant at its steady state, which is how a verb takes this result if there is just one."""
        if len(self) != 1:
            raise InputError(f"Expected one steady state, not a list of {len(self)}. Pick one, as states[0].")
        return self[0].plant

    @property
    def table(self) -> pd.DataFrame:
        """One steady state a row."""
        names = [name for name in self.plant.names("state", "algebraic", "output") if not is_memory(name)]
        require_free_names(names, ["stable"])
        table = pd.DataFrame([state.values[names].to_numpy() for state in self], columns=names)
        return table.assign(stable=[state.stable for state in self]).rename_axis("state")

    def summary(self) -> Summary:
        table = self.table.rename(columns={name: v.label for name, v in self.plant.variables.items()})
        if self._reduction.plant.equations.nx:
            table["rightmost eigenvalue"] = [state.eigenvalues[0] for state in self]
        count = f"{len(self)} steady state{'' if len(self) == 1 else 's'}"
        return Summary(f"{count} of {self.plant.name}", {"Values": table.T}, self._notes())

    def _notes(self) -> tuple[str, ...]:
        notes = [self.verdict, *self._reduction.notes, *([] if self.complete else [self.search])]
        if self.plant.events:
            notes.append(WITHOUT_EVENTS)
        if doubtful := [str(k) for k, state in enumerate(self) if state.stability == "undecided"]:
            notes.append(
                f"The eigenvalues cannot tell whether state {listing(doubtful)} is stable, so it is not "
                "counted as stable: a real part is no larger than its error."
            )
        return tuple(notes)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"states": self.table}

    @names_or_axes_first
    def plot(self, x: str | None = None, y: str | None = None, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """The states in the plane of ``x`` and ``y``, by default the first two states, on ``ax`` if given.

        A vector ``x``, and by default the profiles among the states, are drawn along their index.
        """
        profiles = _profiles_of(self.plant) if x is None else [x] * (x in self.plant.vectors)
        if profiles and y is None:
            return _plot_profiles(self, self.plant, profiles, ax)
        names = [*self.plant.names("state", "algebraic", "output"), *self.plant.variables]
        x = x or names[0]
        y = y or next((name for name in names if name != x), x)
        labels = self.plant.variable(x).label, self.plant.variable(y).label
        stable = np.array([state.stable for state in self], dtype=bool)
        return plots.plot_states(
            [state[x] for state in self], [state[y] for state in self], stable, labels, ax
        )

    def _cautions(self) -> tuple[str, ...]:
        return cautions_at(self.plant, np.array([state.plant.vector for state in self])) if self else ()

    def _record(self) -> Mapping[str, Any]:
        outcome = {name: getattr(self, name) for name in ("search", "complete", "proof", "verdict")}
        return {"states": [state.to_dict() for state in self], **outcome}


def _profiles_of(plant: Plant) -> list[str]:
    """The vectors by position among the states."""
    names = plant.gathered(name for name in plant.names("state") if not plant.is_inner(name))
    return [name for name in names if name in plant.vectors and is_profile(plant.vectors[name])][:MOST_PANELS]


def _plot_profiles(
    states: Sequence[SteadyState], plant: Plant, names: Sequence[str], ax: "plots.AxesLike"
) -> "plots.Figure":
    for name in names:
        if name not in plant.vectors:
            raise unknown_name(name, plant.vectors, "vector")
    titled = {f"state {number}, {state.stability}": state for number, state in enumerate(states)}
    profiles = {
        label(name, plant.unit_of(name)): pd.DataFrame(
            {title: state[name] for title, state in titled.items()}
        )
        for name in names
    }
    return plots.plot_profiles(profiles, {title: state.stable for title, state in titled.items()}, ax)
