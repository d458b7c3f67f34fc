"""What a set of sensors can tell about the states."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ... import plots
from ...arguments.settings import Choice
from ...arrays import Array
from ...data.units import label
from ...errors import InputError, listing, warn
from ...model.plant import Plant, PlantLike
from ...results import Result, Summary, names_or_axes_first
from ...solvers.roots.consistency import consistent
from ...verbs import Names, verb
from ..run import Run
from ..spectrum import Eigenvalues
from .model import estimation_model, measurable, typical_rate, uncertain_states
from .output_map import COMPLEMENT, ObservabilityMap, feasible_indices, lowest_indices, maps_around

_CHOICES_SHOWN = 10  # the rest are in the table
_MOST_TIMES = 200  # enough for a smooth curve; each costs a map
_HIDDEN = 1e-6  # a state's share in the unobservable directions; rounding in those gives less
_SMALLEST = "smallest singular value"


@dataclass(frozen=True, eq=False, repr=False)
class Observability(Result):
    """What ``measured`` shows of the states of ``plant``.

    Attributes:
        rank: The number of independent combinations of states that the measurements determine.
        indices: The feasible choices for `estimation.geometric`, those that correct the most states first and
            then by conditioning. A column for each measured variable holds its index, or 0 if it is left out.
            The others give the ``condition number``, the states ``left to the model``, and whether
            ``their error decays``.
        unobservable: The states that the measurements do not fully determine.
        eigenvalues: The eigenvalues of the unobservable part.
        detectable: Whether that part is stable, so that its error dies out by itself.
        singular_values: The singular values of the scaled map from the states to the outputs' derivatives.
        along: The smallest of the first ``rank`` of those against time; empty without a run.
    """

    plant: Plant
    measured: Sequence[str]
    rank: int
    indices: pd.DataFrame
    unobservable: Sequence[str]
    eigenvalues: Eigenvalues
    detectable: bool
    singular_values: Array
    along: pd.Series

    @property
    def observable(self) -> bool:
        return self.rank == len(uncertain_states(self.plant))

    @property
    def best(self) -> dict[str, int]:
        """The first of ``indices``, as `estimation.geometric` takes it."""
        first = {} if self.indices.empty else self.indices.iloc[0][list(self.measured)]
        return {name: int(index) for name, index in first.items() if index}

    def summary(self) -> Summary:
        headline = f"Rank {self.rank} of {len(uncertain_states(self.plant))} from {listing(self.measured)}"
        choices = self.indices.head(_CHOICES_SHOWN).replace({COMPLEMENT: {"": "nothing"}})
        choices = choices.rename(columns={name: f"index of {name}" for name in self.measured})
        modes = pd.DataFrame({label("eigenvalue", self.plant.rate_unit): self.eigenvalues})
        tables = {
            "Indices for a geometric observer, by the states they correct": choices.rename(lambda k: k + 1),
            "Unobservable part": modes.rename(lambda k: f"mode {k + 1}"),
        }
        return Summary(headline, tables, tuple(self._notes()))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"indices": self.indices} | ({} if self.along.empty else {"along": self.along.to_frame()})

    @names_or_axes_first
    def plot(self, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """The smallest singular value along the run, or else all singular values, on ``ax`` if given."""
        if self.along.empty:
            values = pd.Series(self.singular_values, np.arange(len(self.singular_values)) + 1)
            return plots.plot_singular_values(
                values, ("direction", "singular value"), listing(self.measured), ax
            )
        labels = label("time", self.plant.time_unit), _SMALLEST
        return plots.plot_singular_values(self.along, labels, listing(self.measured), ax)

    def _notes(self) -> Iterator[str]:
        if not self.observable:
            fate = "dies out by itself" if self.detectable else "does not die out: measure one of them"
            yield f"The measurements do not determine {listing(self.unobservable)}. That error {fate}."
        if (lowest := lowest_indices(self.indices, self.measured)) and lowest != self.best:
            yield (
                "An index counts an output and its derivatives, each of which amplifies noise. Given the "
                f"sensors alone, estimation.geometric takes the lowest that will do: {lowest}."
            )
        if not self.along.empty:
            yield f"The {_SMALLEST} falls to {self.along.min():.3g}, at t = {self.along.idxmin():g}."

    def _record(self) -> Mapping[str, Any]:
        keys = ("measured", "rank", "indices", "unobservable", "eigenvalues", "detectable", "singular_values")
        return {key: getattr(self, key) for key in keys}


@verb
def observability(
    plant: PlantLike, measured: Names, *, estimate: Choice = (), along: Run | None = None
) -> Observability:
    """The rank of the gradients of y, dy/dt, d²y/dt², ... with respect to the states, at the plant's values.

    Inputs count as known constants. Away from a steady state the trajectory can reveal what the linear model
    hides. For the singular values, states and outputs are divided by their scales and time by the plant's
    typical time constant: 0.01 means that some change of 100 % in the states shows as 1 % in the outputs.

    Args:
        plant: A plant, or a steady state of one.
        measured: Any states, algebraic variables or outputs.
        estimate: Parameters or disturbances to count as extra states.
        along: A run of the plant, to follow the smallest singular value through.

    Returns:
        An `Observability`, with the ``rank``, the ``unobservable`` states, and in ``best`` the indices for
            `estimation.geometric`.

    Examples:
        Of two tanks in series, the second shows what is in the first, but the first nothing of the second.

        >>> b = cr.PlantBuilder("two tanks")
        >>> c1, c2, c_in = b.state("c1", 1.0), b.state("c2", 1.0), b.input("c_in", 1.0)
        >>> b.ode([c1, c2], [c_in - c1, 2 * (c1 - c2)])
        >>> print(cr.observability(b.build(), measured=["c2"]).rank)
        2
        >>> print(*cr.observability(b.build(), measured=["c1"]).unobservable)
        c2
    """
    seen = _finite_map(estimation_model(plant, estimate), measured)
    model = seen.plant
    basis, counts = seen.observable_directions()
    hidden = np.linalg.svd(np.vstack([basis, np.zeros(len(seen.states))]))[2][len(basis) :]
    spectrum = seen.spectrum_between(hidden, hidden.T)
    shares = np.linalg.norm(hidden, axis=0)

    depth, rate = max(*counts.values(), 1), typical_rate(model)
    smallest = {
        t: _singular_values(ObservabilityMap(point, seen.measured), depth, rate)[max(len(basis) - 1, 0)]
        for t, point in _points(model, along)
    }
    return Observability(
        plant=model,
        measured=seen.measured,
        rank=len(basis),
        indices=feasible_indices(seen),
        unobservable=[name for name, share in zip(seen.states, shares, strict=True) if share > _HIDDEN],
        eigenvalues=spectrum.eigenvalues,
        detectable=spectrum.stable,
        singular_values=_singular_values(seen, depth, rate),
        along=pd.Series(smallest, dtype=float, name=_SMALLEST).rename_axis("time"),
    )


def _finite_map(model: Plant, measured: Sequence[str]) -> ObservabilityMap:
    """The map at the model's values or, where a derivative such as that of sqrt(0) is infinite, nearby."""
    for seen in maps_around(model, measurable(model, measured)):
        if seen.finite:
            if seen.plant is not model:
                warn(
                    f"{model.name} has no finite derivative at its values, so observability is judged near "
                    "them."
                )
            return seen
    raise InputError(f"{model.name} has no finite derivative near its values. Start from others.")


def _singular_values(seen: ObservabilityMap, depth: int, rate: float) -> Array:
    """The singular values of the first ``depth`` rows of each output's chain, with time in 1/``rate``."""
    scales = np.array([seen.plant.variable(name).scale for name in seen.measured])
    weights = np.outer(1 / scales, rate ** -np.arange(depth))
    rows = seen.gradients(dict.fromkeys(seen.measured, depth))
    return np.asarray(np.linalg.svdvals(rows * weights.reshape(-1, 1)), dtype=float)


def _points(model: Plant, run: Run | None) -> Iterator[tuple[float, Plant]]:
    if run is None:
        return
    if not isinstance(run, Run):
        raise InputError(f"along takes the result of simulate, not a {type(run).__name__}.")
    table = run.table[[name for name in run.table if name in model and name not in model.names("output")]]
    if table.columns.intersection(model.names("state")).empty:
        raise InputError(f"The run holds none of the states {listing(model.names('state'))}.")
    stride = math.ceil(len(table) / _MOST_TIMES)
    for t, values in table.iloc[::stride].iterrows():
        yield t, consistent(model.replace(values))
