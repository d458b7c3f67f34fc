"""What SUNDIALS can get wrong without failing, read from the rows that it returns."""

from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...arrays import Array, Indices, Mask
from ...model.evaluation import evaluate_rows
from ...model.plant import Plant
from ...model.signals import Drive
from ..roots.consistency import nearby_consistent, residuals_at
from ..tolerances import NEGLIGIBLE, TRACE
from .landmarks import LADDER, crossings, dips, landmarks, phases, poles, pulses

_SAME_EDGE = 1e-12  # of a row's interval: abs(d) and sign(d) cross together, with no window between them
_BUILT_UP = 500  # times rtol: what the errors of some hundred steps add up to
_MISREAD = 1e-3  # of an algebraic value: IDAS leaves less wherever its tolerance is relative
_WIDEST_ANGLE = 1.0  # between two rows, in radians: six rows to a period show each crest as a dip
_SECANT_STEPS = 3  # between two rows a landmark is nearly straight, so these find its zero to many digits
_WHOLE_STEP = 2.0  # a reach that finds a pulse under half a step long; the stages of a step meet any other
_MOST_PARTS = 100_000  # of a log's intervals: a switch that recurs more often is not searched, but suspected
_LEAST_STEPS = 50  # across a piece with landmarks: they cost little, and any window wider than one is seen


def longest_step(drive: Drive, grid: Array) -> float:
    """At rest the steps would grow until one jumps over a smooth pulse, or over a window."""
    if drive.formulas or len(grid) == 1 or not RowSurvey.of(drive).edges:
        return longest_for_formulas(drive, grid)
    return max(float(np.diff(grid, prepend=0.0).max()), grid[-1] / _LEAST_STEPS)


def longest_for_formulas(drive: Drive, grid: Array) -> float:
    """A signal that is a formula is read at least once between two output times."""
    return float(np.diff(grid, prepend=0.0).max()) if drive.formulas else np.inf


class Window(NamedTuple):
    """The ``rows`` about a place that one step may have passed. A ``width`` of zero is one that they hide."""

    rows: slice
    width: float


class RowSurvey:
    """The `landmarks` of a plant along the rows (x, z, p) of a run, in which the given ``varying`` move."""

    def __init__(self, plant: Plant, varying: Collection[str]) -> None:
        equations, scales = plant.equations, plant.scales
        self._plant = plant  # whose equations alone are read
        self._symbols, self._unknowns = equations.symbols, equations.unknowns
        self._floors = TRACE * scales[: equations.nx + equations.nz]
        moving = ca.vertcat(equations.unknowns, equations.stack(varying))
        edges, centres = landmarks(equations.residuals, moving)
        self._marks, self.edges = ca.vertcat(edges, centres), edges.numel()
        self.landmarks = ca.Function("landmarks", [self._symbols], [self._marks])
        self._poles, self._phases = (
            ca.Function("course", [self._symbols], [course]) if course.numel() else None
            for course in (poles(equations.residuals, moving), phases(self._marks, moving))
        )

    @classmethod
    def of(cls, drive: Drive) -> "RowSurvey":
        return cls.varying(drive.plant, tuple(dict.fromkeys([*drive.formulas, *drive.ramps])))

    @classmethod
    def varying(cls, plant: Plant, names: tuple[str, ...]) -> "RowSurvey":
        return plant.equations.compiled(("survey", names), lambda: cls(plant, names))

    def passes_a_pole(self, rows: Array) -> bool:
        """Whether a state has leapt over a pole, from one of ``rows`` to the next, to a value below zero.

        It has if it all but stops falling at zero. Other poles may be passed, as that of a clipped law.
        """
        if self._poles is None:
            return False
        signs, states = np.sign(evaluate_rows(self._poles, rows)[0]), rows[:, : self._plant.equations.nx]
        sunk = (states[1:] < 0) & (states[:-1] > NEGLIGIBLE * states[1:])
        row, state = np.nonzero(sunk & (signs[:-1] * signs[1:] < 0).any(axis=1, keepdims=True))
        if not row.size:
            return False
        emptied, each = rows[row], np.arange(len(row))
        emptied[each, state] = 0.0
        probes = nearby_consistent(self._plant, emptied).points, rows[row + 1]
        at_zero, beyond = (residuals_at(self._plant, points)[each, state] for points in probes)
        return bool((at_zero >= -NEGLIGIBLE * np.abs(beyond)).any())

    def is_too_coarse(self, rows: Array) -> bool:
        """Whether a landmark recurs so often that the ``rows`` may meet it in the same phase each time."""
        return bool((self._parts(rows[:-1], rows[1:]) > 1).any())

    @np.errstate(all="ignore")
    def windows(self, times: Array, rows: Array, rtol: float, restarted: bool) -> list[Window]:
        """The places where two edges lie closer than the longest step, or one dips, or a bell is passed.

        A single edge can be missed only if a pulse lies at it, beyond which the equations are as before. If
        the integrator was ``restarted`` at each row, only what lies between two rows can be missed.
        """
        marks, smooth = evaluate_rows(self.landmarks, rows)[0], not restarted and len(times) > 2
        marks = marks[:, : self.edges] if smooth else marks  # three rows show a bell as a dip
        hidden = dips(times, marks, np.zeros(1)) if smooth else np.zeros((len(times) - 1, 1), dtype=bool)
        if not (hidden.any() or crossings(marks, np.zeros(1)).any()):
            return []
        noise = 10 * rtol * evaluate_rows(self._mark_sizes, rows)[0][:, : marks.shape[1]]
        crossed = crossings(marks, np.fmax.reduce(noise))
        nearby = np.fmax(noise[:-2], noise[2:])  # far from its dip, the noise of d⁶ exceeds the whole dip
        hidden = dips(times, marks, nearby) if smooth else crossed[:, self.edges :]
        at, mark = np.nonzero(crossed[:, : self.edges])
        zeros = np.sort(at + marks[at, mark] / (marks[at, mark] - marks[at + 1, mark]))
        zeros = zeros[np.diff(zeros, prepend=-1) > _SAME_EDGE]
        first, last = (np.minimum(ends, len(hidden) - 1).astype(int) for ends in (zeros[:-1], zeros[1:]))
        widths = np.diff(np.interp(zeros, np.arange(len(times)), times))
        longest = max(np.ptp(times) / _LEAST_STEPS, np.diff(times).max()) if smooth else 0.0
        close = times[last] - times[first + 1] < longest
        found = [Window(slice(row, row + 2), 0.0) for row in np.flatnonzero(hidden.any(axis=1))]
        found += map(Window, map(slice, first[close], last[close] + 2), widths[close])
        lengths = np.diff(times)[at]
        reaches = np.maximum(longest / lengths, 1.0)
        edge, spans = self._pulses(rows[at], rows[at + 1] - rows[at], mark, reaches, rtol)
        first, last = np.searchsorted(times, times[at[edge]] + spans * lengths[edge]).tolist()
        found += (Window(slice(max(a - 1, 0), b + 1), 0.0) for a, b in zip(first, last, strict=True))
        return _merged(found, overlap=1 if smooth else 2)

    def passes_a_landmark(self, start: Any, end: Any) -> Any:
        """In symbols, whether a step may have. Only such a step needs the search of `hidden_pulses`."""
        passes = ca.sum1((self.landmarks(start) < 0) != (self.landmarks(end) < 0))
        if self._phases is not None:
            passes += ca.norm_inf(self._phases(end) - self._phases(start)) > _WIDEST_ANGLE
        return ca.densify(passes)

    @np.errstate(all="ignore")
    def hidden_pulses(self, starts: Array, ends: Array, rtol: float) -> Mask:
        """Whether a step from each of ``starts`` to its end may pass a window or a peak without seeing it."""
        found = np.zeros(len(starts), dtype=bool)
        if not (self.edges and len(starts)):
            return found
        steps = np.arange(len(starts))
        if (parts := self._parts(starts, ends)).sum() > len(parts) + _MOST_PARTS:
            return parts > 1
        if parts.max() > 1:
            steps = np.repeat(steps, parts.astype(int))
            chords = ((ends - starts) / parts[:, None])[steps]
            starts = starts[steps] + chords * (np.arange(len(steps)) - np.searchsorted(steps, steps))[:, None]
            ends = starts + chords
        marks = np.array([evaluate_rows(self.landmarks, rows)[0] for rows in (starts, ends)])
        at, mark = np.nonzero(crossings(marks, np.zeros(1))[0])
        found[steps[at[self._pulses(starts[at], (ends - starts)[at], mark, _WHOLE_STEP, rtol)[0]]]] = True
        return found

    @np.errstate(all="ignore")
    def _parts(self, starts: Array, ends: Array) -> Array:
        """Into how many parts each step must be cut, so that no landmark recurs within one."""
        if self._phases is None:
            return np.ones(len(starts))
        angles = evaluate_rows(self._phases, ends)[0] - evaluate_rows(self._phases, starts)[0]
        return np.asarray(np.nan_to_num(np.abs(angles).max(axis=1)) // _WIDEST_ANGLE + 1)

    def _pulses(
        self, starts: Array, chords: Array, mark: Indices, reach: Array | float, rtol: float
    ) -> tuple[Indices, Array]:
        """The chords on which an equation has a pulse about the zero of their landmark ``mark``.

        With them come the shares of a chord between which each lies. None is sought further than ``reach``.
        """
        if not mark.size:
            return mark, np.empty((2, 0))
        offsets = np.multiply.outer(np.outer(LADDER, [-1, 1]), reach * np.ones(len(mark)))
        shares = self._zeros(starts, chords, mark) + offsets
        probes = (starts + shares[..., None] * chords).reshape(-1, starts.shape[1])
        heights = pulses(residuals_at(self._plant, probes).reshape(*shares.shape, -1))
        noise = rtol * evaluate_rows(self._residual_sizes, starts)[0] if (heights > 0).any() else 0.0
        rung, edge = np.nonzero((heights > noise).any(axis=2))
        return edge, shares[rung + 1, :, edge].T

    def _zeros(self, starts: Array, chords: Array, mark: Indices) -> Array:
        """The share of each chord at which its landmark ``mark`` is zero, by the secant method."""

        def values(shares: Array) -> Array:
            marks = evaluate_rows(self.landmarks, starts + shares[:, None] * chords)[0]
            return marks[np.arange(len(mark)), mark]

        earlier, shares = np.zeros(len(mark)), np.ones(len(mark))
        before = values(earlier)
        for _ in range(_SECANT_STEPS):
            now = values(shares)
            step = np.where(now == before, 0.0, now * (shares - earlier) / (now - before))
            earlier, before, shares = shares, now, np.clip(shares - step, 0, 1)
        return shares

    @cached_property
    def _mark_sizes(self) -> ca.Function:
        return self._term_sizes(self._marks)

    @cached_property
    def _residual_sizes(self) -> ca.Function:
        return self._term_sizes(self._plant.equations.residuals)

    def _term_sizes(self, expressions: ca.SX) -> ca.Function:
        """The size of the terms of each expression, by which its noise is told from a change."""
        sizes = ca.fabs(ca.jacobian(expressions, self._unknowns)) @ (ca.fabs(self._unknowns) + self._floors)
        return ca.Function("sizes", [self._symbols], [ca.densify(ca.if_else(sizes < np.inf, sizes, 0))])


def _merged(windows: list[Window], overlap: int) -> list[Window]:
    """One window for those that share at least ``overlap`` rows."""
    merged: list[Window] = []
    for rows, width in sorted(windows, key=lambda window: window.rows.start):
        if merged and merged[-1].rows.stop - rows.start >= overlap:
            earlier = merged.pop()
            rows, width = (
                slice(earlier.rows.start, max(earlier.rows.stop, rows.stop)),
                min(earlier.width, width),
            )
        merged.append(Window(rows, width))
    return merged


def agree(plant: Plant, rows: Array, others: Array, rtol: float) -> bool:
    """Whether two runs over a short time have the same states, within the error that each builds up."""
    nx = plant.equations.nx
    allowed = _BUILT_UP * rtol * (np.abs(rows[:, :nx]).max(axis=0) + NEGLIGIBLE * plant.scales[:nx])
    return bool((np.abs(rows[:, :nx] - others[:, :nx]) <= allowed).all())


def left_its_root(plant: Plant, rows: Array) -> bool:
    """Whether an algebraic variable leaves its bounds, where another root may lie within them."""
    equations = plant.equations
    z = slice(equations.nx, equations.nx + equations.nz)
    outside = plant.box[z].excess(rows[:, z]) > 0
    if not (leaving := (outside[1:] & ~outside[:-1]).any(axis=0)).any():
        return False
    nonlinear = equations.compiled(
        "nonlinear algebraics", lambda: np.array(ca.which_depends(equations.alg, equations.z, 2, False))
    )
    return bool((leaving & nonlinear).any())


@np.errstate(all="ignore")
def misread_roots(plant: Plant, times: Array, rough: Array, exact: Array, rtol: float) -> bool:
    """Whether the ``rough`` algebraic values were so far from the ``exact`` ones that the states suffered."""
    nx = plant.equations.nx
    if not (off := (np.abs(rough - exact) > _MISREAD * np.abs(exact)).any(axis=1)).any():
        return False
    drift = np.diff(times)[off] @ np.abs(residuals_at(plant, rough[off]) - residuals_at(plant, exact[off]))
    return bool(
        (drift[:nx] > _BUILT_UP * rtol * (np.abs(exact[:, :nx]).max(axis=0) + plant.scales[:nx])).any()
    )
