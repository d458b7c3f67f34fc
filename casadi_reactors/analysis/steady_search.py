"""The search for all steady states within a plant's bounds."""

import numpy as np

from ..arrays import Array, Indices, Mask
from ..errors import InputError, warn
from ..model.plant import Plant
from ..solvers.box import bounds_of, sample_box
from ..solvers.steady import require_isolated, settle, steady_system, steady_violations
from .steady_state import SteadyState, SteadyStates

_SAME_STATE = 1e-6
_MOST_ROUNDS = 8


def steady_states(plant: Plant, starts: int | None = None, seed: int = 0) -> SteadyStates:
    """All the steady states that a search finds within the plant's bounds. It needs no guess.

    Newton's method runs from points spread over the bounds. Most of them first relax with one state kept
    still, which lands them on the curve that joins the steady states, saddles included. Then the
    surroundings of each new state are searched, until a round adds none. A search is not a proof:
    narrower bounds or more ``starts`` make it stronger.

    Args:
        plant: Hold a level that is a pure integrator first; see `Plant.hold`.
        starts: How many points the first round has. The default is 256, and fewer for a large plant.
        seed: The same seed gives the same answer.

    Returns:
        A list, in rising order of the first state. Each has ``state["T"]``, ``.stable``, ``.eigenvalues``.
    """
    require_isolated(plant)
    unknowns = plant.equations.nx + plant.equations.nz
    count = int(np.clip(8192 // max(unknowns, 1), 8, 256)) if starts is None else starts
    if count < 1:
        raise InputError(f"starts must be at least 1, not {starts}.")
    rng = np.random.default_rng(seed)

    found = newest = _distinct(plant, _roots(plant, *spread_starts(plant, count, rng)))
    tried = count
    for _ in range(_MOST_ROUNDS if count > 1 and unknowns else 0):
        if not len(newest):
            break
        roots = _roots(plant, *_starts_around(plant, newest, count // 2, rng))
        newest = _distinct(plant, np.vstack([found, roots]))[len(found) :]
        found, tried = np.vstack([found, newest]), tried + count // 2

    found = _without_continuum(plant, found)
    search = (
        f"Found by Newton's method from {tried} starts within the bounds (seed {seed}). "
        "A search is not a proof that there are no others."
    )
    states = (SteadyState(plant.at(_onto_bounds(plant, vector))) for vector in sorted(found, key=tuple))
    return SteadyStates(states, plant, search)


def spread_starts(plant: Plant, count: int, rng: np.random.Generator) -> tuple[Array, Indices]:
    """Rows (x, z, p) over the bounds, and the state that each pins. The first is the plant's own point."""
    nx, unknowns = plant.equations.nx, plant.equations.nx + plant.equations.nz
    vectors = np.tile(plant.vector, (count, 1))
    pinned = np.full(count, -1)
    # Each state in turn is pinned at values that cover its range evenly; the last group pins none.
    for group, rows in enumerate(np.array_split(np.arange(1, count), min(nx + 1, max(count // 8, 1)))):
        state = group if group < nx else -1
        box, centre, scales = bounds_of(plant)[:unknowns], plant.vector[:unknowns], plant.scales[:unknowns]
        samples = sample_box(box, centre, scales, len(rows), rng)
        # In many dimensions a random point is seldom physical, so half keep the plant's other values.
        varied = (np.arange(len(rows))[:, None] % 4 < 2) | (np.arange(unknowns) == state) | (state < 0)
        vectors[rows, :unknowns] = np.where(varied, samples, centre)
        pinned[rows] = state
    return vectors, pinned


def _starts_around(plant: Plant, known: Array, count: int, rng: np.random.Generator) -> tuple[Array, Indices]:
    """Known states with one variable moved, by a little for a twin near a fold or by a lot."""
    nx, unknowns = plant.equations.nx, plant.equations.nx + plant.equations.nz
    rows = np.arange(count)
    vectors, moved = known[rng.integers(len(known), size=count)], rng.permutation(unknowns)[rows % unknowns]
    reach = np.fmin(np.abs(vectors[rows, moved]) + plant.scales[moved], (plant.upper - plant.lower)[moved])
    vectors[rows, moved] += reach * rng.choice([-1, 1], count) * 10 ** rng.uniform(-2.5, 0, count)
    return vectors, np.where(moved < nx, moved, -1)


def _roots(plant: Plant, vectors: Array, pinned: Indices) -> Array:
    direct, relaxed = settle(plant, vectors[::3]), settle(plant, vectors, pinned)
    return np.vstack([direct.points[direct.converged], relaxed.points[relaxed.converged]])


def _distinct(plant: Plant, vectors: Array) -> Array:
    """The first of each group of rows that are the same state."""
    kept = []
    while len(vectors):
        kept.append(vectors[0])
        sizes = np.abs(vectors[0]) + 1e-3 * plant.scales[: len(plant.vector)]
        vectors = vectors[(np.abs(vectors - vectors[0]) > _SAME_STATE * sizes).any(axis=1)]
    return np.reshape(kept, (len(kept), len(plant.vector)))


def _without_continuum(plant: Plant, vectors: Array) -> Array:
    """Of the states that are not isolated, keep the one nearest the plant's values, and say so."""
    if len(vectors) < 2:
        return vectors
    count, system = plant.equations.nx + plant.equations.nz, steady_system(plant)
    singular: Mask = np.array([system.dependence(v[None, :count], v[count:]) is not None for v in vectors])
    if singular.sum() < 4:
        return vectors
    warn(f"Some steady states of {plant.name} form a continuum; only one of those is listed.")
    distances = np.abs((vectors - plant.vector)[:, :count] / plant.scales[:count]).sum(axis=1)
    singular[np.argmin(np.where(singular, distances, np.inf))] = False
    return vectors[~singular]


def _onto_bounds(plant: Plant, vector: Array) -> Array:
    """Newton's method stops just short of a bound. A washed-out species should read exactly zero."""
    size = len(vector)
    exact = vector
    for bound in (plant.lower[:size], plant.upper[:size]):
        exact = np.where(np.abs(vector - bound) < 1e-11 * plant.scales[:size], bound, exact)
    before, after = steady_violations(plant, np.vstack([vector, exact])).max(axis=1, initial=0.0)
    return exact if after <= max(before, 1e-14) else vector
