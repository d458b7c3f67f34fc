"""The trajectory of a plant in the plane of two states."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import casadi as ca
import numpy as np
import pandas as pd

from .. import plots
from ..arrays import Array
from ..box import Box
from ..errors import InputError, SolveError, listing, require_free_names
from ..model.builder import PlantBuilder
from ..model.cautions import cautions_at
from ..model.plant import Plant, PlantLike, plant_of
from ..model.signals import Drive
from ..model.variables import Bounds, read_bounds
from ..progress import tracked
from ..results import Result, Summary, names_or_axes_first
from ..solvers.continuation.periodic import PeriodicSystem
from ..solvers.integrate.dae import Piece
from ..solvers.integrate.sundials import Settings, run_piece
from ..solvers.roots.consistency import nearby_consistent, residuals_at
from ..verbs import Between, verb
from .cycles.cycle import LimitCycle
from .cycles.limit_cycle import find_cycle
from .run import Run
from .spectrum import reduced_jacobians
from .steady_state import SteadyState, SteadyStates
from .steady_states import find_steady_states

_ORBIT_LENGTH = 4.0  # in widths of the window: once round its edge
_MANIFOLD_LENGTH = 10.0  # longer, since a manifold may wind onto a cycle
_AROUND_A_SWING = 0.15  # of its range: room for the orbits that wind onto it from outside
_MOST_STATES = 20  # for which cycles are sought; a projection of more shows little
_OFF_THE_SADDLE = 1e-4  # of the window: invisible, and the linear direction still holds

_OrbitStart = tuple[str, Array, float]  # the kind of orbit, its first (x, z, p), and its length

_ARC = np.linspace(0, 0.1, 16)  # one call of the integrator, with points close enough to draw a bend
_SETTINGS = Settings(1e-7)  # a separatrix magnifies errors, so it needs more digits than a figure shows
_MARGIN = 1.0  # in widths of the window: an orbit that strays farther hardly returns
_OVER_THE_BOUND = 1e-2  # of the window, so that an orbit along a bound is not cut by its error
_AT_REST = 1e-5  # of the window: less than a pixel


@dataclass(frozen=True, eq=False, repr=False)
class PhasePortrait(Result):
    """Steady states, cycles and orbits in the plane of two states.

    Attributes:
        plant: The plant whose orbits these are.
        ranges: The two states, each with its range (lower, upper).
        states: The steady states.
        table: The points of each ``orbit`` in the order of time. Its ``kind`` is ``"orbit"``,
            ``"separatrix"`` (it ends at a saddle and parts two basins), ``"unstable manifold"`` (it leaves
            one) or ``"limit cycle"``.
        cycles: The limit cycles that were met.
    """

    plant: Plant
    ranges: Mapping[str, tuple[float, float]]
    states: SteadyStates
    table: pd.DataFrame
    cycles: tuple[LimitCycle, ...] = ()

    @property
    def separatrices(self) -> list[pd.DataFrame]:
        """The rows of ``table`` for each orbit that ends at a saddle."""
        return [rows for _, rows in self.table[self.table["kind"] == "separatrix"].groupby("orbit")]

    def summary(self) -> Summary:
        headline = f"Phase portrait of {self.plant.name} in {' and '.join(self.ranges)}"
        counts = self.table.groupby("kind")["orbit"].nunique().to_frame("count")
        projected = "The plant has more than two states, so this is a projection, in which orbits may cross."
        notes = [projected] if self.plant.equations.nx > 2 else []
        resting = [state.values for state in self.states if state.stability != "unstable"]
        if not any(map(self._shows, [*resting, *(cycle.table for cycle in self.cycles)])):
            notes.append("No stable steady state and no whole cycle was found within the window.")
        return Summary(
            headline,
            {"Steady states": self.states.summary().tables["Values"], "Orbits": counts},
            tuple(notes),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"states": self.states.table, "orbits": self.table.rename_axis("row")}

    @names_or_axes_first
    def plot(self, ax: "plots.AxesLike" = None) -> "plots.Figure":
        """Orbits, separatrices and steady states, on ``ax`` if given."""
        labels = [self.plant.variable(name).label for name in self.ranges]
        return plots.plot_portrait(self.table, self.states.table, self.ranges, labels, ax)

    def _shows(self, values: pd.Series | pd.DataFrame) -> bool:
        return all(
            np.all((lower <= values[name]) & (values[name] <= upper))
            for name, (lower, upper) in self.ranges.items()
        )

    def _cautions(self) -> tuple[str, ...]:
        return cautions_at(self.plant, self.table)

    def _record(self) -> Mapping[str, Any]:
        return {
            "ranges": self.ranges,
            "states": [state.to_dict() for state in self.states],
            "cycles": [cycle.to_dict() for cycle in self.cycles],
        }


@verb
def phase_portrait(
    plant: PlantLike,
    ranges: Mapping[str, Bounds | None] | None = None,
    *,
    orbits: Annotated[int, Between(0, 400)] = 24,
) -> PhasePortrait:
    """The steady states and cycles, the orbits into and out of each saddle, and more from a window's edge.

    Orbits are followed by arc length, so no time horizon is needed. With more than two states the portrait
    is a projection: the others start at the plant's values. Separatrices are then surfaces, and not drawn.

    Args:
        plant: A plant with two states or more, or a steady state of one.
        ranges: Two states and the range of each. The default is the first two. A range of ``None``, or an
            open side, reaches some way past the steady states and whatever the plant keeps circling.
        orbits: How many orbits start on the edge of the window.

    Returns:
        A `PhasePortrait`, with the steady ``states``, the ``cycles`` and a ``table`` of the orbits. Its
            ``plot()`` draws them.

    Examples:
        A saddle at the origin parts the basins of two stable states at x = ±1.

        >>> b = cr.PlantBuilder()
        >>> x, y = b.state("x", 0.5, bounds=(-2, 2)), b.state("y", 0.5, bounds=(-2, 2))
        >>> b.ode([x, y], [x - x**3, -y])
        >>> portrait = cr.phase_portrait(b.build(), orbits=4)
        >>> print([(round(state["x"]), state.stability) for state in portrait.states])
        [(-1, 'stable'), (0, 'unstable'), (1, 'stable')]
    """
    plant = plant_of(plant)
    ranges = dict.fromkeys(plant.names("state")[:2]) if ranges is None else ranges
    if len(ranges) != 2:
        raise InputError(
            "A phase portrait needs two states, as {name: (lower, upper)}. "
            f"The states of {plant.name} are: {listing(plant.names('state'))}."
        )
    axes = [plant.index(name) for name in plant.require(ranges, "state", purpose="an axis of a portrait")]
    names = plant.names("state", "algebraic")
    require_free_names(names, ["orbit", "kind", "stable"])

    states = find_steady_states(plant, work=0)
    cycles, swings = _oscillations(plant, states, _window(plant, states, ranges))
    window = _window(plant, states, ranges, swings)
    tracer = Orbits(plant, window, axes, _least_speed(plant, states, window))
    starts = list(_on_the_edge(plant, window, axes, orbits))
    starts += [start for state in states for start in _beside(state, window)]

    frames = []
    for number, (kind, vector, length) in enumerate(tracked(starts, "Following orbits")):
        rows = tracer.follow(vector, length)
        in_time = rows if length > 0 else rows[::-1]
        frames.append(pd.DataFrame(in_time, columns=names).assign(orbit=number, kind=kind))
    for cycle in cycles:
        frames.append(cycle.table[names].assign(orbit=len(frames), kind="limit cycle"))
    table = pd.concat(frames or [pd.DataFrame()], ignore_index=True)
    shown = {names[k]: (float(window.lower[k]), float(window.upper[k])) for k in axes}
    return PhasePortrait(
        plant, shown, states, table.reindex(columns=["orbit", "kind", *names]), tuple(cycles)
    )


def _oscillations(plant: Plant, states: SteadyStates, window: Box) -> tuple[list[LimitCycle], list[Array]]:
    """The cycles on which runs end, and the states along those and along any other swings that persist.

    The runs start at each repelling state, at the plant's values, and at a corner of the ``window``.
    """
    starts = [state.plant for state in states if (state.spectrum.real_parts > 0).sum() > 1]
    outside = np.array([plant.vector, np.append(window.upper, plant.vector[plant.equations.nx :])])
    roots = nearby_consistent(plant, outside)
    starts += map(plant.at, roots.points[roots.converged])
    cycles: list[LimitCycle] = []
    swings = []
    for start in starts if plant.equations.nx <= _MOST_STATES else ():
        try:
            cycle = find_cycle(PeriodicSystem(start), briefly=True)
        except SolveError as error:
            if isinstance(error.partial, Run) and _persists(error.partial.table[plant.names("state")]):
                swings.append(error.partial.table[plant.names("state")].to_numpy())
        else:
            cycles += [] if any(map(cycle.is_same_as, cycles)) else [cycle]
    return cycles, swings + [cycle.table[plant.names("state")].to_numpy() for cycle in cycles]


def _persists(run: pd.DataFrame) -> bool:
    """Whether a run covers about the same ranges in both halves, and so neither dies out nor escapes."""
    first, second = (
        np.array([half.min(axis=0), half.max(axis=0)]) for half in np.array_split(run.to_numpy(), 2)
    )
    return bool((np.abs(second - first) <= 2 * _AROUND_A_SWING * np.ptp(first, axis=0)).all())


def _window(
    plant: Plant, states: SteadyStates, ranges: Mapping[str, Bounds | None], swings: Sequence[Array] = ()
) -> Box:
    """For every state its range, or else the span of the steady states and ``swings``, with a margin."""
    nx = plant.equations.nx
    points = np.array([each.vector[:nx] for each in (plant, *(state.plant for state in states))])
    lowest, highest, box = points.min(axis=0), points.max(axis=0), plant.box[:nx]
    spread = np.where(highest - lowest > 1e-3 * plant.scales[:nx], highest - lowest, 0.0)
    margin = 0.6 * np.where(spread > 0, spread, np.fmin(plant.scales[:nx], box.upper - box.lower))
    lowest, highest = lowest - margin, highest + margin
    for swing in swings:
        margin = _AROUND_A_SWING * np.ptp(swing, axis=0)
        lowest, highest = (
            np.minimum(lowest, swing.min(axis=0) - margin),
            np.maximum(highest, swing.max(axis=0) + margin),
        )
    window = Box(box.clip(lowest), box.clip(highest))
    for name, pair in ranges.items():
        k, given = plant.index(name), np.array(read_bounds(pair, plant.unit_of(name), name))
        lower, upper = np.where(np.isfinite(given), given, [window.lower[k], window.upper[k]])
        if not lower < upper:
            raise InputError(f"The range of {name}, from {lower:g} to {upper:g}, is empty.")
        window.lower[k], window.upper[k] = lower, upper
    return window


def _on_the_edge(plant: Plant, window: Box, axes: list[int], count: int) -> Iterator[_OrbitStart]:
    """Orbits from points spread round the window. In a plane, one that leaves there is followed back."""
    corners = np.array([[0, 1, 1, 0, 0], [0, 0, 1, 1, 0]])
    for turn in (np.arange(count) + 0.5) * 4 / max(count, 1):
        shares = np.array([np.interp(turn, np.arange(5), corner) for corner in corners])
        vector = plant.vector.copy()
        vector[axes] = window.lower[axes] + (1e-3 + 0.998 * shares) * (window.upper - window.lower)[axes]
        roots = nearby_consistent(plant, vector[None])
        rates = residuals_at(plant, roots.points)[0]
        if roots.converged[0] and np.isfinite(rates).all():
            outward = np.trunc(2 * shares - 1)
            leaves = plant.equations.nx == 2 and outward @ rates[axes] > 0
            yield "orbit", roots.points[0], -_ORBIT_LENGTH if leaves else _ORBIT_LENGTH


def _least_speed(plant: Plant, states: SteadyStates, window: Box) -> float:
    """The speed at a hundredth of the window from a steady state, in its slowest mode."""
    rates = [abs(value) for state in states for value in state.eigenvalues if abs(value) > 0]
    own = residuals_at(plant, plant.vector[None])[0, : plant.equations.nx] / (window.upper - window.lower)
    return 1e-2 * float(min(rates, default=np.abs(own).max() or 1.0))


def _beside(state: SteadyState, window: Box) -> Iterator[_OrbitStart]:
    """The orbits that leave an unstable state or end at a saddle."""
    plant, nx, widths = state.plant, state.plant.equations.nx, window.upper - window.lower
    if state.stable or not np.isfinite(state.eigenvalues).all():
        return
    rates, moves = reduced_jacobians(plant, plant.names("state"))
    values, vectors = np.linalg.eig(rates)
    saddle, order = (values.real > 0).sum() == 1, np.argsort(-values.real)
    wanted = [("unstable manifold" if saddle else "orbit", order[0], _MANIFOLD_LENGTH)]
    if saddle and nx == 2:
        wanted.append(("separatrix", order[1], -_MANIFOLD_LENGTH))
    for kind, mode, length in wanted:
        direction = vectors[:, mode].real
        offset = _OFF_THE_SADDLE * moves[: len(plant.vector)] @ direction / np.abs(direction / widths).max()
        for side in (1, -1) if saddle else (1,):
            vector = plant.vector + side * offset
            # A saddle on a bound, such as washout, has a side that is not physical.
            if (plant.box[:nx].excess(vector[:nx]) < 1e-9 * widths).all():
                yield kind, vector, length


class Orbits:
    """The plant's trajectory at unit speed, where ``window`` is one unit wide in each state.

    An orbit slows down where the plant is slower than ``least_speed``. It ends when it rests, leaves the
    plant's bounds, or is so far outside the window in one of the ``axes`` that it will hardly return.
    """

    def __init__(self, plant: Plant, window: Box, axes: list[int], least_speed: float) -> None:
        self._states, self._widths = slice(plant.equations.nx), window.upper - window.lower
        self._paced = _paced(plant, self._widths, least_speed)
        bounds, slack = plant.box[self._states], _OVER_THE_BOUND * self._widths
        margin = np.where(np.isin(np.arange(len(slack)), axes), _MARGIN * self._widths, np.inf)
        self._room = Box(
            np.maximum(window.lower - margin, np.minimum(window.lower, bounds.lower) - slack),
            np.minimum(window.upper + margin, np.maximum(window.upper, bounds.upper) + slack),
        )

    def follow(self, vector: Array, length: float) -> Array:
        """Rows (x, z) from the (x, z, p) in ``vector`` on, and back in time if ``length`` is negative."""
        start = nearby_consistent(self._paced, np.append(vector, np.sign(length))[None]).points[0]
        count, drive = self._paced.equations.unknowns.numel(), Drive(self._paced.at(start), None)
        rows = [start[None, :count]]
        for _ in range(round(abs(length) / _ARC[-1])):
            stretch = run_piece(drive, np.append(rows[-1][-1], start[count:]), Piece.through(_ARC), _SETTINGS)
            if stretch is None:
                break
            states = stretch[:, self._states]
            inside = np.logical_and.accumulate(~self._room.excess(states).any(axis=1))
            rows.append(stretch[inside])
            if not inside.all() or (np.ptp(states, axis=0) < _AT_REST * self._widths).all():
                break
        return np.vstack(rows)


def _paced(plant: Plant, widths: Array, least_speed: float) -> Plant:
    """The plant with arc length for time, and its ``direction`` as one more parameter."""
    b, symbols = PlantBuilder(plant.name), dict[str, ca.SX]()
    for name, value, scale in zip(plant.variables, plant.vector, plant.scales, strict=False):
        declare = {"state": b.state, "algebraic": b.algebraic}.get(plant.variable(name).role, b.parameter)
        symbols[name] = declare(f"v{len(symbols)}", value, scale=scale)
    rates, constraints, _ = plant.equations.substituted(symbols)
    pace = b.parameter("direction", 1.0) / ca.sqrt(ca.sumsqr(rates / ca.DM(widths)) + least_speed**2)
    for k, name in enumerate(plant.names("state")):
        b.ode(symbols[name], pace * rates[k])
    for k in range(plant.equations.nz):
        b.equation(constraints[k])
    return b.build()
