"""A plan beside what the exact model does under its inputs.

Each period is integrated from the state at which the plan begins it, so that an unstable plant does not
magnify errors which feedback would remove. Only while an input stays on a limit does each period go on from
the last: a plan that needs all its cooling to prevent a runaway has nothing left to make good an error.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..model.evaluation import evaluate_rows
from ..solvers.mesh import Mesh
from ..solvers.roots.consistency import nearby_consistent
from ._nmpc_design import LIMIT_MARGIN, NmpcDesign, Outlook, Plan

_TRIES = 1000  # for one part of an element; a model that needs more chatters
_PARTS = 6  # of an element: a peak between two parts is missed by a ninth of what the plan's points miss
_STATE_TOLERANCE = 5e-3  # of a state's travel: feedback absorbs that, and a move changes about as much
_LEAST_TRAVEL = 1e-2  # of a scale, as for a limit
_LIMIT_TOLERANCE = LIMIT_MARGIN / 2  # the other half is for the peaks that the check itself misses
_ON_LIMIT = 1e-4  # of an input's scale: an interior-point method stops short of a bound
_SHARE_OF_EXCESS = 0.1  # how far a limit is lost matters less than that it is


@dataclass(frozen=True, eq=False)
class Check:
    """What the exact model makes of a plan.

    Attributes:
        error: The plan's largest error in units of its tolerance, which grows with the square of the number
            of chances to plan again. NaN if the first period cannot be followed.
        expected: (x, z, p) as the first period ends.
        excesses: By how much the first period passes each limit, in its unit; 0 within `LIMIT_MARGIN`.
    """

    error: float
    expected: Array
    excesses: Array


def checked(outlook: Outlook, plan: Plan) -> Check:
    design, nx = outlook.design, outlook.design.model.equations.nx
    mesh = outlook.mesh(plan.elements)
    parts = Mesh(mesh.split(np.full(mesh.intervals, _PARTS)).edges, 1)
    spent = _on_limits(outlook, plan)[1 : plan.periods]
    chained = min(int(np.cumprod(spent.any(axis=1)).sum()) + 1, plan.periods - 1) if spent[:1].any() else 0
    exact, planned = _followed(outlook, plan, parts, chained)[: plan.periods], plan.points[: plan.periods]

    scales = design.model.scales[:nx]
    travel = np.ptp(planned[:, :, :nx], axis=(0, 1)) + _LEAST_TRAVEL * scales
    state_errors = np.abs(exact[:, -1, :nx] - planned[:, -1, :nx]) / (_STATE_TOLERANCE * travel)
    sizes = limit_sizes(design, planned[:, -1])
    true, believed = (_excesses(outlook, *course) for course in ((exact, parts), (planned, mesh)))
    limit_errors = np.abs(true - believed) / (_LIMIT_TOLERANCE * sizes + _SHARE_OF_EXCESS * believed)

    if np.isnan(exact[0]).any():
        return Check(np.nan, plan.ends[0], np.where(believed[0] > LIMIT_MARGIN * sizes, believed[0], 0.0))
    chances = np.cumsum(np.append(1, ~spent.all(axis=1)))[:, None]
    numbers = np.arange(1, plan.periods + 1)[:, None]
    error = float(np.nanmax(np.hstack([state_errors / numbers**2, limit_errors / chances**2]), initial=0.0))
    return Check(error, exact[0, -1], np.where(true[0] > LIMIT_MARGIN * sizes, true[0], 0.0))


def limit_sizes(design: NmpcDesign, rows: Array) -> Array:
    """The size of each limit, by its travel from the plant's own values over ``rows`` of (x, z, p)."""
    return design.soft.along(np.vstack([design.model.vector, rows])).least_sizes


def _on_limits(outlook: Outlook, plan: Plan) -> Mask:
    """Whether each input is on a bound or a rate limit, one period a row."""
    design, inputs = outlook.design, plan.ends[:, outlook.design.moved]
    box, moves = (
        design.model.box[design.moved],
        np.diff(inputs, axis=0, prepend=outlook.present[None, design.moved]),
    )
    fall, rise = design.period * np.array([design.rates.get(n, (-np.inf, np.inf)) for n in design.inputs]).T
    room = np.min([inputs - box.lower, box.upper - inputs, moves - fall, rise - moves], axis=0)
    return np.asarray(room < _ON_LIMIT * design.model.scales[design.moved])


def _followed(outlook: Outlook, plan: Plan, parts: Mesh, chained: int) -> Array:
    """The exact (x, z, p) by period, at both ends of each of its ``parts``.

    After the first period, ``chained`` more begin where the one before has ended.
    """
    design, nx = outlook.design, outlook.design.model.equations.nx
    lengths = parts.lengths.reshape(design.steps, -1)
    rows = outlook.rows(parts)
    rows[:, :, design.moved] = plan.points[:, :1, design.moved]
    rows[:, 0, : design.size] = plan.points[:, 0, : design.size]
    apart = np.r_[0, chained + 1 : design.steps]
    rows[apart] = _crossed(design, rows[apart], lengths[apart])
    for period in range(1, chained + 1):
        rows[period, 0, :nx] = rows[period - 1, -1, :nx] + outlook.offsets.states
        rows[[period]] = _crossed(design, rows[[period]], lengths[[period]])
    return rows


def _crossed(design: NmpcDesign, rows: Array, lengths: Array) -> Array:
    """``rows`` with the (x, z) that follow from those at the start of each period."""
    size, reached = design.size, rows[:, 0]
    for number, length in enumerate(lengths.T):
        starts, ends = rows[:, 2 * number], rows[:, 2 * number + 1]
        starts[:, :size] = reached[:, :size]
        if not number or design.course.names:
            starts[:] = nearby_consistent(design.model, starts).points
        slopes = (ends - starts)[:, size:] / np.where(length > 0, length, np.inf)[:, None]
        reached = design.stepper.cross_each(starts, length, slopes, _TRIES)
        ends[:, :size] = reached[:, :size]
    return rows


def _excesses(outlook: Outlook, rows: Array, mesh: Mesh) -> Array:
    """The most by which each period passes each limit, at the ``rows`` that lie on the points of ``mesh``."""
    design = outlook.design
    times = mesh.times.reshape(design.steps, -1)[: len(rows)]
    values = evaluate_rows(design.watch, rows.reshape(-1, rows.shape[2]))[0].reshape(*times.shape, -1)
    values += outlook.offsets.at((times - times[:, :1]) / design.period)
    return np.asarray(design.soft.box.excess(values[:, :, len(design.weights) :]).max(axis=1))
