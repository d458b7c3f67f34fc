"""From a plant's values to the cycle that they lead to, or lie near."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ...arrays import Array
from ...data.units import format_quantity
from ...errors import InputError, SolveError, warn
from ...model.evaluation import with_outputs
from ...model.plant import Plant, PlantLike, clocks_of, plant_of
from ...model.signals import Drive
from ...solvers.continuation.periodic import Orbit, PeriodicSystem, even_mesh, phases_of
from ...solvers.integrate.dae import Piece
from ...solvers.integrate.sundials import Settings, run_piece
from ...solvers.roots.consistency import consistent
from ...solvers.roots.steady import require_isolated, solve_steady
from ...solvers.roots.totals import keeping_totals
from ...solvers.tolerances import NEGLIGIBLE, RTOL
from ...verbs import verb
from ..run import Run
from ..settling import pushed_off
from ..simulate import run_table
from ..spectrum import Spectrum
from ..steady_state import SteadyState
from .cycle import LimitCycle, refined_cycle, require_oscillator

_SETTINGS = Settings(RTOL / 10)  # the mesh is chosen from differences of the run, which magnify its error
_GRID = np.arange(1.0, 2001)  # the output times of one leg of the run
_MOST_LEGS = 40  # of some twenty turns each, once their length is known
_FEWEST_TURNS, _MOST_TURNS = 10, 40  # in a leg: enough for a period of eight turns, each with fifty points
_CLOSED = 0.02  # of the ranges: a return this near is worth Newton's method
_MOST_TRIES = 12  # of Newton's method in all; chaos offers near returns without end
_NEAR, _ON_THE_CYCLE = 0.1, 1e-3  # of the ranges: where the values count as near a cycle, and as on it
_AT_REST = 1e-5  # of a value: a cycle any smaller around a stable state would be lost in the run's error
_ESCAPED = 1e12  # scales: so far out, terms of ordinary size are all but lost in rounding
_GUESS_TOLERANCE = 1e-4  # of the first mesh
_MESH_ROUNDS = 8  # each can close in on a spike by a factor of five
_DOUBTFUL_PERIOD = 1e-5  # relative: a period with fewer digits is not given without a warning


@verb
def limit_cycle(plant: PlantLike) -> LimitCycle:
    """The sustained oscillation that the plant's values lead to, or lie near. It needs no guess.

    The plant is integrated until it comes back to where it was. Collocation on an adapted mesh then solves
    x(T) = x(0) for the orbit and its period T, and gives the Floquet multipliers. An unstable cycle is found
    if the values lie near it; `continuation` with ``cycles=True`` finds others.

    Args:
        plant: A plant, a closed loop, or an unstable steady state. It may have no events.

    Returns:
        A `LimitCycle`, with its ``period``, whether it is ``stable``, the ``extremes`` of each variable, and
            a ``table`` of one period.

    Raises:
        SolveError: The plant runs away; or it settles, and ``partial`` is that steady state; or it never
            repeats itself, and ``partial`` is the last stretch of its run.

    Examples:
        In polar coordinates this is dr/dt = r (1 - r²) and dθ/dt = 1, so the cycle is the unit circle.

        >>> b = cr.PlantBuilder()
        >>> x, y = b.state("x", 0.5), b.state("y", 0.0)
        >>> growth = 1 - x**2 - y**2
        >>> b.ode([x, y], [growth * x - y, growth * y + x])
        >>> cycle = cr.limit_cycle(b.build())
        >>> print(f"{cycle.period:.3f} {cycle.extremes.loc['x', 'max']:.3f} {cycle.stability}")
        6.283 1.000 stable
    """
    plant = plant_of(plant)
    if clocks_of(plant):
        raise InputError(
            f"The equations of {plant.name} read the time, so it has no cycle of its own. Use simulate."
        )
    reduced = keeping_totals(consistent(plant)).plant
    require_oscillator(reduced)
    require_isolated(reduced)
    cycle = find_cycle(PeriodicSystem(reduced))
    if cycle.period_error > _DOUBTFUL_PERIOD * cycle.period:
        warn(f"The period is only known to {format_quantity(cycle.period_error, plant.time_unit, digits=1)}.")
    return dataclasses.replace(cycle, plant=plant.replace(cycle))


def find_cycle(system: PeriodicSystem, briefly: bool = False) -> LimitCycle:
    """The cycle from the values of the system's plant. A search among many starts looks ``briefly``."""
    legs, tries = (_MOST_LEGS // 4, _MOST_TRIES // 4) if briefly else (_MOST_LEGS, _MOST_TRIES)
    plant = _off_rest(system.plant)
    nearby, seen, run = None, False, None
    try:
        for times, vectors in _legs(plant, legs):
            run = times, vectors
            if not seen and (returns := _returns(system, times, vectors, 3 * _NEAR)):
                seen, nearby = True, _cycle_through(system, vectors[0], returns[0])
                if nearby and _distance(nearby, plant.vector) < _ON_THE_CYCLE:
                    return nearby
            for period in _returns(system, times[::-1], vectors[::-1], _CLOSED)[: min(tries, 2)]:
                tries, cycle = tries - 1, _cycle_through(system, vectors[-1], period)
                if cycle and cycle.stability != "unstable":
                    return cycle
    except SolveError:
        if nearby is None:
            raise
    if nearby is None and run and not briefly and (cycle := _cycle_ahead(system, *run)):
        warn("The run still drifts, and may end elsewhere. This stable cycle lies beyond its last turn.")
        return cycle
    if nearby is None:
        raise SolveError(
            f"No cycle of {plant.name} was found: it neither settles nor closes an isolated orbit. It may "
            "drift, be chaotic, keep any amplitude that it is given, or switch abruptly. Use simulate to see "
            "which.",
            run and Run(plant, run_table(plant, run[0], with_outputs(plant, run[1])), ()),
        )
    return nearby


def _cycle_ahead(system: PeriodicSystem, times: Array, vectors: Array) -> LimitCycle | None:
    """The stable cycle beyond the last turn of a run whose slow states, or whose amplitude, still drift."""
    turns, swinging = _turns(system.plant, vectors), vectors[::-1].copy()
    swinging[:, np.flatnonzero(turns < turns.max() / 4)] = 0.0
    for period in _returns(system, times[::-1], swinging, 3 * _NEAR)[:2]:
        if (cycle := _cycle_through(system, vectors[-1], period, far=True)) and cycle.stable:
            return cycle
    return None


def _off_rest(plant: Plant) -> Plant:
    """The plant, pushed off its values if they are a steady state that is not stable."""
    rest = _rest_at(plant, plant.vector)
    return consistent(plant.at(pushed_off(rest.plant)[0])) if rest and not rest.stable else plant


def _rest_at(plant: Plant, vector: Array) -> SteadyState | None:
    unbounded = plant.with_bounds(dict.fromkeys(plant.names("state", "algebraic", "output"), (None, None)))
    sizes = np.abs(vector) + plant.scales[: len(vector)]
    # A rate may be undefined just beyond a bound, and a run may also end outside its bounds.
    for each in (plant, unbounded):
        roots = solve_steady(each, vector[None])
        if roots.converged[0] and (np.abs(roots.points[0] - vector) < _AT_REST * sizes).all():
            return SteadyState(plant.at(roots.points[0]))
    return None


def _legs(plant: Plant, count: int) -> Iterator[tuple[Array, Array]]:
    """The times and the rows (x, z, p) of one stretch of a run after another, until it settles."""
    nx, vector, rates = plant.equations.nx, plant.vector, np.abs(Spectrum.at(plant).nonzero)
    length, elapsed = 2 * np.pi * _FEWEST_TURNS / (np.median(rates) if rates.size else 1.0), 0.0
    for _ in range(count):
        if (vectors := _run(plant, vector, Piece(0.0, length, _GRID))) is None:
            length /= 8
            continue
        vector, elapsed = vectors[-1], elapsed + length
        if (
            escaped := np.abs(vector[:nx]) > _ESCAPED * (np.abs(plant.vector[:nx]) + plant.scales[:nx])
        ).any():
            name = plant.names("state")[escaped.argmax()]
            raise SolveError(f"{plant.name} has no cycle from these values: {name} runs away.")
        rest = _rest_at(plant, vector) if _is_calm(plant, vectors[-len(_GRID) // 20 :]) else None
        if rest and rest.stability != "unstable":
            raise SolveError(
                f"{plant.name} does not oscillate from these values: within "
                f"{format_quantity(elapsed, plant.time_unit, digits=2)} it settles at "
                f"{rest.quote(plant.names('state'))}. "
                "Start elsewhere, or use continuation with cycles=True to see where there are cycles.",
                rest,
            )
        yield np.linspace(0, length, len(vectors)), vectors
        turns = _turns(plant, vectors).max()
        length *= (
            4 if turns < _FEWEST_TURNS / 2 else 2 if turns < _FEWEST_TURNS else min(1, _MOST_TURNS / turns)
        )


def _turns(plant: Plant, vectors: Array) -> Array:
    """How often each state swings about its mean."""
    states = vectors[:, : plant.equations.nx]
    moving = np.ptp(states, axis=0) > _AT_REST * (np.abs(states[-1]) + plant.scales[: states.shape[1]])
    return np.asarray(np.diff(states > states.mean(axis=0), axis=0).sum(axis=0) * moving / 2)


def _is_calm(plant: Plant, vectors: Array) -> bool:
    sizes = np.abs(vectors[-1]) + plant.scales[: vectors.shape[1]]
    return bool((np.ptp(vectors, axis=0) < NEGLIGIBLE * sizes).all())


def _run(plant: Plant, vector: Array, piece: Piece) -> Array | None:
    """Rows (x, z, p), from ``vector`` itself on."""
    if (unknowns := run_piece(Drive(plant), vector, piece, _SETTINGS)) is None:
        return None
    vectors = np.tile(vector, (len(unknowns) + 1, 1))
    vectors[1:, : unknowns.shape[1]] = unknowns
    return vectors


def _returns(system: PeriodicSystem, times: Array, vectors: Array, reach: float) -> list[float]:
    """After how long the run comes back within ``reach`` of its first row, and heads the same way."""
    states = vectors[:, : system.nx] - vectors[0, : system.nx]
    floors = _AT_REST * (np.abs(vectors[0]) + system.plant.scales[: len(vectors[0])])[: system.nx]
    # The ranges are those covered so far, since a run may begin with a far larger swing, or end with one.
    ranges = np.maximum.accumulate(states) - np.minimum.accumulate(states) + floors
    heights = (states * states[1] / ranges**2).sum(axis=1)
    rows = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
    shares = heights[rows] / (heights[rows] - heights[rows + 1])
    gaps = np.abs((states[rows] + shares[:, None] * (states[rows + 1] - states[rows])) / ranges[rows]).max(
        axis=1
    )
    moving = (ranges[rows] > 10 * floors).any(axis=1)
    return list((rows + shares)[(gaps < reach) & moving] * abs(times[1] - times[0]))


def _cycle_through(
    system: PeriodicSystem, vector: Array, period: float, far: bool = False
) -> LimitCycle | None:
    """The cycle that Newton's method finds from a turn of this ``period``; near ``vector`` unless ``far``."""
    mesh = even_mesh(32)
    value = float(vector[system.plant.index(system.parameter)]) if system.parameter else 0.0
    for _ in range(_MESH_ROUNDS):
        phases = phases_of(mesh)
        if (vectors := _run(system.plant, vector, Piece.through(period * np.append(0.0, phases)))) is None:
            return None
        # The run does not quite close, so the gap is spread over the turn.
        points = (vectors[1:] - phases[:, None] * (vectors[-1] - vector))[:, : system.count]
        guess = Orbit.of(mesh, points, np.log(period), value)
        if np.sort(system.defects(guess))[-2] < 10 * _GUESS_TOLERANCE:
            break
        mesh = system.adapted_mesh(guess, _GUESS_TOLERANCE)
    found = system.correct(guess, far=far)
    # Newton's method may also end on a steady state, or on two turns of a shorter cycle.
    if found is None or system.amplitude(found.orbit) < max(0.1 * system.amplitude(guess), _AT_REST):
        return None
    cycle = refined_cycle(system, found.orbit)
    return cycle if cycle and (far or _distance(cycle, vector) < _NEAR) else None


def _distance(cycle: LimitCycle, vector: Array) -> float:
    """From the states in ``vector`` to the cycle, in its ranges."""
    system, orbit = cycle._system, cycle._orbit
    offsets = (orbit.at(orbit.mesh.times_at(np.linspace(0, 1, 100))) - vector[: system.count]) / system.sizes(
        orbit
    )
    return float(np.abs(offsets[:, : system.nx]).max(axis=1).min())
