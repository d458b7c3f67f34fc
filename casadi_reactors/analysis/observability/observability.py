"""What a set of sensors can tell about the states."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Array
from ...data.units import label
from ...errors import InputError, listing
from ...interrupts import interruptible
from ...model.plant import Plant, Point
from ...results import Result, Summary
from ...solvers.roots.consistency import consistent
from ..linearization import Eigenvalues, eigenvalues_of
from ..run import Run
from .output_map import SINGULAR, ObservabilityMap, estimation_model, measurable, typical_rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ...plots.style import AxesLike

_MOST_CHOICES = 200
_CHOICES_SHOWN = 10
_MOST_TIMES = 200
_HIDDEN = 1e-6
_SMALLEST = "smallest singular value"


@dataclass(frozen=True, eq=False, repr=False)
class Observability(Result):
    """What ``measured`` shows of the states of ``plant``.

    Attributes:
        rank: The number of independent combinations of states that the measurements determine.
        indices: The feasible choices for `estimation.geometric`, those that correct the most states first and
            then by conditioning. A column for each measured variable holds its index, or 0 if it is left out.
            ``complement`` names the states left to the model; ``stable`` is whether their error decays.
        unobservable: The states that the measurements do not fully determine.
        eigenvalues: Those of the unobservable part.
        detectable: Whether that part is stable, so that its error dies out by itself.
        singular_values: Of the map from the states to the outputs and their derivatives, all scaled.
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
        return self.rank == self.plant.equations.nx

    @property
    def best(self) -> dict[str, int]:
        """The first of ``indices``, as `estimation.geometric` takes it."""
        first = {} if self.indices.empty else self.indices.iloc[0][list(self.measured)]
        return {name: int(index) for name, index in first.items() if index}

    def summary(self) -> Summary:
        headline = f"Rank {self.rank} of {self.plant.equations.nx} from {listing(self.measured)}"
        notes = []
        if not self.observable:
            fate = "dies out by itself" if self.detectable else "does not die out: measure one of them"
            notes.append(
                f"The measurements do not determine {listing(self.unobservable)}. That error {fate}."
            )
        if not self.along.empty:
            notes.append(f"The {_SMALLEST} falls to {self.along.min():.3g}, at t = {self.along.idxmin():g}.")
        tables = {
            "Feasible indices": self.indices.head(_CHOICES_SHOWN),
            "Unobservable modes": pd.DataFrame({"eigenvalue": self.eigenvalues}),
        }
        return Summary(headline, tables, tuple(notes))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"indices": self.indices} | ({} if self.along.empty else {"along": self.along.to_frame()})

    def plot(self, ax: "AxesLike" = None) -> "Figure":
        """The smallest singular value along the run, or else all singular values, on ``ax`` if given."""
        from ...plots.estimates import plot_singular_values

        if self.along.empty:
            values = pd.Series(self.singular_values, np.arange(len(self.singular_values)) + 1)
            return plot_singular_values(values, ("direction", "singular value"), listing(self.measured), ax)
        labels = label("time", self.plant.time_unit), _SMALLEST
        return plot_singular_values(self.along, labels, listing(self.measured), ax)

    def _record(self) -> Mapping[str, Any]:
        keys = ("measured", "rank", "indices", "unobservable", "eigenvalues", "detectable", "singular_values")
        return {key: getattr(self, key) for key in keys}


@interruptible
def observability(
    plant: Plant | Point, measured: Sequence[str], *, estimate: Sequence[str] = (), along: Run | None = None
) -> Observability:
    """The rank of the gradients of y, dy/dt, d²y/dt², ... with respect to the states, at the plant's values.

    Inputs count as known constants. Away from a steady state the motion can reveal what the linear model
    hides. For the singular values, states and outputs are divided by their scales and time by the plant's
    typical time constant: 0.01 means that some change of 100 % in the states shows as 1 % in the outputs.

    Example:
        >>> seen = observability(plant, measured=["T"])
        >>> observer = estimation.geometric(plant, seen.best, rate=5.0)

    Args:
        plant: A plant, or a steady state of one.
        measured: Any states, algebraic variables or outputs.
        estimate: Parameters or disturbances to count as extra states.
        along: A run of the plant, to follow the smallest singular value through.
    """
    model = estimation_model(plant, estimate)
    seen = ObservabilityMap(model, measurable(model, measured))
    basis, counts = seen.observable_directions()
    hidden = np.linalg.svd(np.vstack([basis, np.zeros(len(seen.states))]))[2][len(basis) :]
    eigenvalues = eigenvalues_of(hidden @ seen.rates @ hidden.T) if len(hidden) else np.empty(0, complex)
    depth, rate = max(*counts.values(), 1), typical_rate(model)

    def singular_values(at: Plant) -> Array:
        weights = np.outer(1 / model.scales[list(map(model.index, seen.measured))], rate ** -np.arange(depth))
        rows = ObservabilityMap(at, seen.measured).gradients(dict.fromkeys(seen.measured, depth))
        return np.asarray(np.linalg.svd(rows * weights.reshape(-1, 1), compute_uv=False), dtype=float)

    weakest = {t: singular_values(at)[max(len(basis) - 1, 0)] for t, at in _points(model, along)}
    return Observability(
        model,
        seen.measured,
        len(basis),
        _feasible_indices(seen, len(basis), counts),
        [
            name
            for name, shares in zip(seen.states, hidden.T, strict=True)
            if np.linalg.norm(shares) > _HIDDEN
        ],
        eigenvalues,
        not seen.undamped(eigenvalues),
        singular_values(model),
        pd.Series(weakest, dtype=float, name=_SMALLEST).rename_axis("time"),
    )


def _feasible_indices(seen: ObservabilityMap, rank: int, evenly: Mapping[str, int]) -> pd.DataFrame:
    """With many outputs only some choices are tried, and the even one always."""
    choices = (choice for total in range(rank, 0, -1) for choice in _partitions(total, len(seen.measured)))
    rows: list[tuple[Any, ...]] = []
    for choice in dict.fromkeys([tuple(evenly.values()), *islice(choices, _MOST_CHOICES)]) if rank else ():
        indices = dict(zip(seen.measured, choice, strict=True))
        if seen.smallest_singular_value(indices) > SINGULAR:
            matrix = seen.matrix(indices)
            corrected = seen.corrected_states(matrix)
            complement = [name for state, name in enumerate(seen.states) if state not in corrected]
            stable = not seen.undamped(seen.complement_eigenvalues(matrix, corrected))
            rows.append((*choice, np.linalg.cond(matrix), ", ".join(complement), stable))
    count = len(seen.measured)
    rows.sort(key=lambda row: (-sum(row[:count]), row[count]))
    return pd.DataFrame(rows, columns=[*seen.measured, "condition", "complement", "stable"])


def _partitions(total: int, parts: int) -> Iterator[tuple[int, ...]]:
    """The ways to write ``total`` as a sum of ``parts`` counts, the more even ones first."""
    if parts == 1:
        yield (total,)
        return
    for first in sorted(range(total + 1), key=lambda count: abs(count - total / parts)):
        yield from ((first, *rest) for rest in _partitions(total - first, parts - 1))


def _points(model: Plant, run: Run | None) -> Iterator[tuple[float, Plant]]:
    if run is None:
        return
    if not isinstance(run, Run):
        raise InputError(f"along takes the result of simulate, not a {type(run).__name__}.")
    table = run.table[[name for name in run.table if name in model and name not in model.names("output")]]
    if table.columns.intersection(model.names("state")).empty:
        raise InputError(f"The run holds none of the states {listing(model.names('state'))}.")
    for t, values in table.iloc[:: -(-len(table) // _MOST_TIMES)].iterrows():
        yield t, consistent(model.replace(values))
