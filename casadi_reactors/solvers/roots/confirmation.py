"""A second look at where Newton's method ended: on a bound, far astray, or where rounding misleads."""

import numpy as np

from ...arrays import Array, Mask
from ..box import Box
from .newton import RESIDUAL_TOLERANCE, Roots, System

_ON_BOUND = 1e-11  # of a scale
_ROUNDING = 1e-14
_GROSS_RESIDUAL = 1e-8
_FULL_STEPS = 20
_CALM_STEPS = 3
_ASTRAY = 1e12  # scales
_SETTLED_STEP = 1e-8


@np.errstate(all="ignore")
def confirmed(system: System, roots: Roots, given: Array, box: Box, ordinary: Array) -> Roots:
    """``roots`` without the false ones, and with those that lie on a bound.

    Beside a rate constant of 1e20, a change in its reactant that is lost in rounding would close any one
    equation, so every such point passes for a root of all. A few full steps, which eliminate that reactant,
    lead on to the true root. Where they do not come to rest, as at a singular root, the residuals must be
    small beside the terms at an ``ordinary`` point.
    """
    points, converged = _onto_bounds(system, roots, given, box)
    if (at := np.flatnonzero(converged)).size:
        points[at], converged[at] = _checked(system, points[at], given[at], box, ordinary)
    for row in np.flatnonzero(converged & ~(np.abs(points) < _ASTRAY * system.scales).all(axis=1)):
        converged[row] = _is_determined(system, points[row], given[row])
    return Roots(points, converged)


def _checked(system: System, points: Array, given: Array, box: Box, ordinary: Array) -> tuple[Array, Mask]:
    # A slope may vanish, or be infinite, at the ordinary point itself.
    sizes = np.broadcast_to(np.abs(ordinary) + system.scales, points.shape)
    usual_terms = _terms(system, ordinary + 1e-3 * sizes, given, sizes)
    ends, at_rest = _full_steps(system, points, given, box)
    at_rest &= _balanced(system, ends, given, usual_terms + _terms(system, ends, given, np.abs(ends)))
    moved = at_rest & (np.abs(ends - points) > _SETTLED_STEP * system.sizes(points)).any(axis=1)
    return np.where(moved[:, None], ends, points), at_rest | _balanced(system, points, given, usual_terms)


def _is_determined(system: System, point: Array, given: Array) -> bool:
    """An unknown that has dropped out, like an integral behind a saturated valve, drifts to any size."""
    finite = np.isfinite(point**2).all()
    return bool(finite) and system.dependence(point[None], given) is None


def _onto_bounds(system: System, roots: Roots, given: Array, box: Box) -> tuple[Array, Mask]:
    """Newton's method stops just short of a bound, but a washed-out species or a drained tank is at zero."""
    moved = roots.points
    for bound in (box.lower, box.upper):
        moved = np.where(np.abs(moved - bound) < _ON_BOUND * system.scales, bound, moved)
    exact = (moved != roots.points).any(axis=1)
    before, after = (system.violations(p[exact], given[exact]).max(axis=1) for p in (roots.points, moved))
    exact[exact] = after <= np.clip(before, _ROUNDING, RESIDUAL_TOLERANCE)
    return np.where(exact[:, None], moved, roots.points), roots.converged | exact


def _terms(system: System, points: Array, given: Array, sizes: Array) -> Array:
    slopes = np.nan_to_num(system.evaluate(points, given)[1], posinf=0, neginf=0)
    return system.pattern.term_sizes(slopes, sizes)


def _balanced(system: System, points: Array, given: Array, terms: Array) -> Mask:
    return np.asarray((np.abs(system.evaluate(points, given)[0]) <= _GROSS_RESIDUAL * terms).all(axis=1))


def _full_steps(system: System, points: Array, given: Array, box: Box) -> tuple[Array, Mask]:
    """Where undamped steps lead, and whether they came to rest."""
    calm_steps = np.zeros(len(points))
    for _ in range(_FULL_STEPS):
        residuals, slopes = system.evaluate(points, given)
        sizes = system.sizes(points)
        steps = system.pattern.solve(slopes, -residuals, sizes)
        points = box.clip(points + np.nan_to_num(steps))
        # One short step proves nothing: it may only have removed the reactant.
        calm_steps = np.where((np.abs(steps) <= _SETTLED_STEP * sizes).all(axis=1), calm_steps + 1, 0)
        if (calm_steps >= _CALM_STEPS).all():
            break
    return points, calm_steps >= _CALM_STEPS
