"""The steady-state equations of a plant, 0 = f and 0 = g."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from ...arrays import Array, Indices, Mask
from ...attempts import record_start
from ...errors import InputError, listing
from ...model.evaluation import with_outputs
from ...model.plant import Plant, clocks_of
from ..tolerances import BOUND_TOLERANCE, NEGLIGIBLE, RESIDUAL_TOLERANCE, ROUNDING
from .consistency import nearby_consistent, require_finite, residuals_at
from .linear import equilibrated
from .newton import Roots, System, confirmed

_SAME_STATE = 1e-6  # relative: a double root has only half the digits of a simple one
_UNDETERMINED = 1e-9  # of the largest singular value: along such a direction, a step only follows rounding
_RETREATS = 6  # each keeps a third of the distance, so these come within 0.2 % of the plant's values


def steady_system(plant: Plant, unknowns: tuple[str, ...] | None = None) -> System:
    """Its unknowns are (x, z), or the named ones. All other entries of the plant's vector are given."""
    equations = plant.equations
    names = equations.names[: equations.nx + equations.nz] if unknowns is None else unknowns

    def build() -> System:
        chosen = set(names)
        given = [name for name in equations.names[: len(plant.vector)] if name not in chosen]
        scales = plant.scales[[plant.index(name) for name in names]]
        return System(equations.residuals, equations.stack(names), equations.stack(given), scales)

    return equations.compiled(("steady system", unknowns), build)


def solve_steady(plant: Plant, vectors: Array, pinned: Indices | None = None) -> Roots:
    """The steady state within the bounds that each row (x, z, p) leads to, at its own p.

    With ``pinned``, the plant first relaxes with one state of each row kept still (none where negative).
    Pinning the state that runs away makes a saddle attract, so this finds unstable states as well.
    """
    count = plant.equations.nx + plant.equations.nz
    if not count:
        return Roots(vectors, within_bounds(plant, vectors))
    system, box = steady_system(plant), plant.box[:count]
    vectors = _evaluable(plant, vectors)
    vectors = nearby_consistent(plant, vectors, box[plant.equations.nx :]).points
    points, given = np.hsplit(vectors, [count])
    if pinned is not None and plant.equations.nx:
        points = system.relax(points, given, box, plant.equations.nx, pinned)
    roots = system.solve(points, given, box)
    roots = confirmed(system, roots, given, box, plant.vector[:count])
    vectors = np.hstack([roots.points, given])
    return Roots(vectors, roots.converged & within_bounds(plant, vectors))


@np.errstate(all="ignore")
def balanced_to_rounding(plant: Plant, vectors: Array) -> Array:
    """The best of the rows at which Newton's method failed, if its residuals can be brought down to rounding.

    The place of a sharp front, as in a column, hangs on traces at the two ends, and rounding moves it about.
    So these steps leave out the directions that the equations do not determine. It gives one row or none.
    """
    count = plant.equations.nx + plant.equations.nz
    violations = steady_violations(plant, vectors).max(axis=1, initial=0.0)
    if not count or not (violations < RESIDUAL_TOLERANCE).any():
        return vectors[:0]
    system, box, (point, given) = (
        steady_system(plant),
        plant.box[:count],
        np.hsplit(vectors[[violations.argmin()]], [count]),
    )
    for _ in range(3):
        (residuals, jacobians), (sizes,) = system.evaluate(point, given), system.sizes(point)
        if not np.isfinite(residuals.sum() + jacobians.sum()):
            return vectors[:0]
        matrix, row_sizes = equilibrated(system.pattern.to_dense(jacobians)[0], sizes)
        point = box.clip(point - sizes * np.linalg.lstsq(matrix, residuals[0] / row_sizes, _UNDETERMINED)[0])
    balanced = Roots(point, system.violations(point, given).max(axis=1) < ROUNDING)
    roots = confirmed(system, balanced, given, box, plant.vector[:count])
    vectors = np.hstack([roots.points, given])
    return np.asarray(vectors[roots.converged & within_bounds(plant, vectors)])


def within_bounds(plant: Plant, vectors: Array) -> Mask:
    """Whether the outputs at each row keep their bounds. An output that is not a number breaks none."""
    outputs = slice(len(plant.vector), None)
    with np.errstate(invalid="ignore"):
        excess = plant.box[outputs].excess(with_outputs(plant, vectors)[:, outputs])
    return np.asarray(~(excess > BOUND_TOLERANCE * plant.scales[outputs]).any(axis=1))


def steady_violations(plant: Plant, vectors: Array) -> Array:
    """For each row (x, z, p), each steady-state equation's residual relative to its terms."""
    count = plant.equations.nx + plant.equations.nz
    if not count:
        return np.zeros((len(vectors), 0))
    return steady_system(plant).violations(vectors[:, :count], vectors[:, count:])


def same_state(plant: Plant, vector: Array, others: Array) -> Mask:
    """Which of the rows in ``others`` a search cannot tell from ``vector``."""
    sizes = np.abs(vector) + NEGLIGIBLE * plant.scales[: len(vector)]
    return np.asarray((np.abs(others - vector) <= _SAME_STATE * sizes).all(axis=1))


def distinct(plant: Plant, vectors: Array) -> Array:
    """The first of each group of rows that are the same state."""
    kept = []
    while len(vectors):
        kept.append(vectors[0])
        vectors = vectors[1:][~same_state(plant, vectors[0], vectors[1:])]
    return np.reshape(kept, (len(kept), len(plant.vector)))


def require_isolated(plant: Plant, free: Sequence[str] = ()) -> None:
    """Refuse a plant that cannot be evaluated, or whose steady states can never be single points.

    That may be so only at its own values of the ``free`` variables, as with a flow of zero.
    """
    require_finite(plant)
    if clocks_of(plant):
        raise InputError(
            f"{plant.name} reads the time, so it has no steady state. Use simulate, or put a parameter in "
            "place of b.time."
        )
    count = plant.equations.nx + plant.equations.nz
    if not count:
        return
    system, box = steady_system(plant), plant.box[:count]
    start, given = np.split(plant.vector, [count])
    if system.dependence(start[None], given) is None:
        return
    points = np.vstack([system.spread(start, box)[1:], start])
    vectors, moved = (
        np.tile(plant.vector, (len(points), 1)),
        np.array(list(map(plant.index, free)), dtype=np.intp),
    )
    sizes = plant.scales[moved] * np.linspace(-1, 1, len(points))[:, None]
    vectors[:, moved] = plant.box[moved].advance(plant.vector[moved], sizes)
    dependence = system.dependence(points, vectors[:, count:])
    if dependence is None:
        return
    states = plant.names("state")
    integrators = list(compress(states, dependence.equations & dependence.unknowns))
    names = integrators or list(compress(states, dependence.unknowns)) or plant.names("algebraic")
    raise InputError(
        f"No steady-state equation fixes {listing(names)}: this is a pure integrator, such as a level, or a "
        f"conserved total. Hold it with plant.hold({names[0]!r}, by=...), or under [hold] in a problem file; "
        "for a conserved total, make one state algebraic and state the total as an equation."
    )


def _evaluable(plant: Plant, vectors: Array) -> Array:
    """Draw the rows at which the model is not a number towards the plant's own values."""
    count = plant.equations.nx + plant.equations.nz
    vectors = vectors.copy()
    for _ in range(_RETREATS):
        outside = ~np.isfinite(residuals_at(plant, vectors)).all(axis=1)
        if not outside.any():
            break
        vectors[outside, :count] = (vectors[outside, :count] + 2 * plant.vector[:count]) / 3
    return vectors


def record_roots(method: str, roots: Roots) -> None:
    """Enter a batch of starts in the result's attempts."""
    record_start(method, "a steady state", int(roots.converged.sum()))
    record_start(method, "none", int((~roots.converged).sum()))
