"""The driver of a run: it cuts time into smooth pieces, keeps z consistent, and checks what SUNDIALS returns.

`simulate`, the sampled blocks, and the checks of `optimal_control` and `tune` all integrate through
`Integration`. A `Walk` takes over where there are events, and where SUNDIALS fails or leaves a doubt.
SUNDIALS restarts at first order after each jump, which is slow for a log with a new input in every row, so
`sensitivity` and `rodas` cross such rows with one-step methods.
"""

import copy
import dataclasses
import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...arrays import Array, Indices
from ...attempts import Retry
from ...errors import SolveError
from ...model.events import Event
from ...model.signals import Drive
from ...model.smoothing import with_safe_powers
from ..roots.consistency import consistent, nearby_consistent, onto_zero, polish, residuals_at
from ..tolerances import NEGLIGIBLE
from . import doubts
from .dae import Piece, given_values, with_signals
from .depths import Depths
from .diagnosis import when
from .machine_run import MachineRun
from .sundials import Settings, run_piece, run_restarting
from .walk import Follower, Walk

_MOST_COMPILED_PIECES = 24  # compiling more costs more than restarting at every output time
_RESTARTS_A_CALL = 1000  # bounds the size of one compiled loop
_MOST_CAUTIOUS_STEPS = 3000  # a piece that needs more is better halved
_SAME_TIME = 1e-12  # relative: what summing thousands of periods leaves of rounding
_STEPS_A_WINDOW = 4  # its width is only estimated, from the rows on either side
_MOST_SHORT_STEPS = 500  # windows' widths to cross: beyond this a `Walk` is the cheaper way to check one
_JUST_BEFORE = 1e-6  # of the interval before a jump: clear of rounding, and the signals have all but arrived
_GAPS_A_STEP = 4  # a step of a `Walk` reads a signal at least once in every fifth of its length


class Integration:
    """Integrates a driven plant over any part of the time from ``start`` to ``end``.

    With events, the parts must follow each other. The event ``until`` ends the run, and every row after it
    repeats the values at that moment.

    Attributes:
        walk: What has taken over from SUNDIALS, if anything has. It knows the events that fired.
        depths: The states that are followed far below their scale.
    """

    def __init__(
        self,
        drive: Drive,
        start: float,
        end: float,
        settings: Settings,
        until: Event | None = None,
        follower: Follower | None = None,
    ) -> None:
        self.drive, self.plant, self._settings = drive, drive.plant, settings
        self._cautious = Settings(
            settings.rtol, min(settings.most_steps, _MOST_CAUTIOUS_STEPS), cautious=True
        )
        self._start, self._end = start, end
        self._unknowns = self.plant.equations.nx + self.plant.equations.nz
        self._z = slice(self.plant.equations.nx, self._unknowns)
        self.depths = Depths(self.plant)
        self._machine = MachineRun(drive, settings) if settings.compiled and self._z.start else None
        self.walk: Walk | None = None
        if self.plant.events or until or follower:
            self.walk = Walk(drive, (start, end), settings.rtol, until, self.depths, follower, self._machine)

    @property
    def stop(self) -> tuple[float, Array] | None:
        """The time and the (x, z, p) at which ``until`` has ended the run."""
        return self.walk.modes.stop if self.walk else None

    @cached_property
    def breakpoints(self) -> Array:
        """The times at which a signal jumps or bends."""
        return self.drive.breakpoints(self._start, self._end + _SAME_TIME * abs(self._end))

    def make_consistent(self, vector: Array, t: float) -> Array:
        """``vector`` with the signals as they are just after ``t``, and algebraic values that agree."""
        time = snapped(np.array([t]), self.breakpoints)
        vector = with_signals(self.drive, vector[None, : self._unknowns], vector, time)[0]
        if not self.plant.equations.nz:
            return np.asarray(vector)
        if t > self._start and self.plant.box[self._z].excess(vector[self._z]).any():
            # A run that has left its bounds stays on its root, and does not search them for another.
            roots = nearby_consistent(self.plant, vector[None])
            if roots.converged[0]:
                return np.asarray(roots.points[0])
        try:
            vector = consistent(self.plant.at(vector), double_roots=True).vector
        except SolveError as error:
            raise SolveError(f"At {when(self.plant, t)}: {error}") from None
        is_trace = np.abs(vector[self._z]) < NEGLIGIBLE * self.plant.scales[self._z]
        return np.asarray(polish(self.plant, vector[None]).points[0]) if is_trace.any() else vector

    def advance(self, vector: Array, times: Array) -> Array:
        """Rows of (x, z, p) at ``times``, from a consistent ``vector`` at ``times[0]``.

        A row on a breakpoint or an event has the values just after it. A `SolveError` keeps the rows so far.
        """
        times = snapped(times, self.breakpoints)
        breaks = self.breakpoints[(self.breakpoints > times[0]) & (self.breakpoints <= times[-1])]
        stops = np.union1d(times, breaks) if self.breakpoints.size else times
        rows = [vector[None]]
        try:
            if self.walk:
                rows[0] = self.walk.settle(vector, times[0])[None]
            for span in _spans(len(stops), np.searchsorted(stops, breaks)):
                for block in self._blocks(rows[-1][-1], stops[span], breaks):
                    rows += [block] if len(block) else []
        except SolveError as error:
            reached = np.vstack(rows)
            wanted = np.searchsorted(stops, times)
            raise type(error)(str(error), reached[wanted[wanted < len(reached)]]) from None
        reached = np.concatenate(rows)
        return reached if stops is times else reached[np.searchsorted(stops, times)]

    def cross(self, vector: Array, piece: Piece) -> Array | None:
        """Rows of (x, z, p) at the grid of one ``piece``, with its signals; ``None`` on a failure."""
        if not self.plant.equations.nx:
            return self._within(piece, np.tile(vector[: self._unknowns], (len(piece.grid), 1)), vector)
        if (unknowns := run_piece(self.drive, vector, piece, self._settings)) is not None:
            rows, survey = self._within(piece, unknowns, vector), doubts.RowSurvey.of(self.drive)
            if survey.hidden_pulses(np.vstack([vector, rows[:-1]]), rows, self._settings.rtol).any():
                shares = np.append(0.0, piece.grid / piece.grid[-1])
                return self._walked_anew(vector, np.interp(shares, [0, 1], [piece.start, piece.end]))
            return rows
        # Caution only helps a DAE to start, and a root such as sqrt(h) to reach zero.
        can_help = self.plant.equations.nz or self._safe_drive.plant.equations is not self.plant.equations
        return self._cross_cautiously(vector, piece) if can_help else None

    def _blocks(self, vector: Array, times: Array, breaks: Array) -> Iterator[Array]:
        """The rows at ``times[1:]``: all at once if that gives sound ones, and else step by step."""
        if self.walk is None:
            if (rows := self._at_once(vector, times, breaks)) is not None:
                yield rows[1:]
                return
            if not self.plant.equations.nx:
                for t in times[1:]:
                    yield (vector := self.make_consistent(vector, t))[None]
                return
            if not Retry.STEPWISE_INTEGRATION.begin():
                raise SolveError(f"The integration failed after {when(self.plant, times[0])}.")
            span, rtol = (self._start, self._end), self._settings.rtol
            self.walk = Walk(self.drive, span, rtol, depths=self.depths, machine=self._machine)
            vector = self.walk.settle(vector, times[0])
        yield from self._walked(self.walk, vector, times, breaks)

    def _walked(self, walk: Walk, vector: Array, times: Array, breaks: Array) -> Iterator[Array]:
        if self.drive.formulas:
            walk.longest_step = _GAPS_A_STEP * np.diff(times).max()
        jumps = np.flatnonzero(np.isin(times, breaks))
        for first, last in pairwise(np.union1d(jumps, [0, len(times) - 1])):
            vector = yield from walk.cross(vector, times[first : last + 1])
            if last in jumps:
                vector = walk.settle(self.make_consistent(vector, times[last]), times[last])
            yield vector[None]

    def _at_once(self, vector: Array, times: Array, breaks: Array) -> Array | None:
        """The rows at ``times`` from machine code or SUNDIALS, unless those fail or leave a doubt."""
        restarted = len(breaks) > _MOST_COMPILED_PIECES
        marched = (
            self._machine.through(vector, times, restarted, self._settings.deep) if self._machine else None
        )
        if (unknowns := self._unknowns_at(vector, times, restarted) if marched is None else marched) is None:
            return None
        rows = np.concatenate([vector[None], with_signals(self.drive, unknowns, vector, times[1:])])
        if self.plant.equations.nz and not self._put_on_roots(rows, times, breaks):
            return None
        seen = rows
        if breaks.size and times[-1] in breaks:  # the integrator has not met what lies after the jump
            just_before = times[-1:] - _JUST_BEFORE * (times[-1] - times[-2])
            seen = np.vstack([rows[:-1], with_signals(self.drive, unknowns[-1:], vector, just_before)])
        if self.depths.deepens(seen):
            self._settings = dataclasses.replace(self._settings, deep=self.depths.positions)
            return self._at_once(vector, times, breaks)
        if not self.plant.equations.nx:
            return rows
        if (survey := doubts.RowSurvey.of(self.drive)).passes_a_pole(seen):
            return None
        if marched is not None or not survey.edges:  # the compiled steppers watch the landmarks themselves
            return rows
        if survey.is_too_coarse(seen):
            return None
        windows = survey.windows(times, seen, self._settings.rtol, restarted)
        return rows if all(self._is_right(rows[at], times[at], width) for at, width in windows) else None

    def _put_on_roots(self, rows: Array, times: Array, breaks: Array) -> bool:
        """Polish the algebraic values after the first of ``rows``, and tell whether they are sound."""
        plant, rough = self.plant, rows[1:].copy()
        if (jumped := np.isin(times[1:], breaks) | (not plant.equations.nx)).any():
            rough[jumped] = nearby_consistent(plant, rough[jumped]).points
        roots = polish(plant, rough)
        rows[1:] = roots.points
        if not roots.converged.all() or doubts.left_its_root(plant, rows):
            return False
        return not doubts.misread_roots(plant, times, rough, roots.points, self._settings.rtol)

    def _unknowns_at(self, vector: Array, times: Array, restarted: bool) -> Array | None:
        if not self.plant.equations.nx:
            return np.tile(vector[: self._unknowns], (len(times) - 1, 1))
        if restarted:
            return run_restarting(self.drive, vector, times, self._settings)
        return run_piece(self.drive, vector, Piece.through(times), self._settings)

    def _is_right(self, rows: Array, times: Array, width: float) -> bool:
        """Whether steps that cannot pass a window of this ``width`` lead through the same ``rows``."""
        if np.ptp(times) < _MOST_SHORT_STEPS * width:
            # In powers of two, so that few integrators are compiled.
            steps = 2 ** math.ceil(math.log2(_STEPS_A_WINDOW * np.ptp(times) / width))
            settings = dataclasses.replace(self._settings, least_steps=steps)
            again = run_piece(self.drive, rows[0], Piece.through(times), settings)
        else:
            again = self._walked_anew(rows[0], times)
        return again is not None and doubts.agree(self.plant, rows[1:], again, self._settings.rtol)

    def _walked_anew(self, vector: Array, times: Array) -> Array | None:
        """The rows at ``times[1:]`` from a `Walk` of their own; ``None`` on a failure."""
        walk = Walk(self.drive, (times[0], times[-1]), self._settings.rtol)
        try:
            return np.vstack(list(self._walked(walk, walk.settle(vector, times[0]), times, np.empty(0))))
        except SolveError:
            return None

    def _cross_cautiously(self, vector: Array, piece: Piece) -> Array | None:
        """With safe roots, so that a tank can fill from empty or run dry under an outflow of sqrt(h).

        The rows count only if the true model is defined at each.
        """
        plant = self.plant
        if not Retry.CAUTIOUS_INTEGRATION.begin():
            return None
        if (unknowns := run_piece(self._safe_drive, vector, piece, self._cautious)) is None:
            return None
        roots = nearby_consistent(
            plant, onto_zero(plant, self._within(piece, unknowns, vector), self._cautious.rtol)
        )
        usable = roots.converged.all() and np.isfinite(residuals_at(plant, roots.points)).all()
        return roots.points if usable else None

    @cached_property
    def _safe_drive(self) -> Drive:
        safe = copy.copy(self.drive)
        safe.plant = with_safe_powers(self.plant, any_base=True)
        return safe

    def _within(self, piece: Piece, unknowns: Array, vector: Array) -> Array:
        """Rows (x, z) at the grid of ``piece``, with the p of ``vector`` and its moving signals."""
        p = vector[self._unknowns :]
        if self.drive.formulas or self.drive.ramps:
            return np.hstack(
                [unknowns, given_values(self.drive, piece.grid, piece.parameters(self.drive, p))]
            )
        return np.hstack([unknowns, np.broadcast_to(p, (len(unknowns), len(p)))])


def snapped(times: Array, marks: Array) -> Array:
    """``times``, with those that miss one of the sorted ``marks`` by rounding alone moved onto it."""
    if not marks.size:
        return times
    reach = _SAME_TIME * np.abs(times)
    nearest = marks[np.maximum(np.searchsorted(marks, times + reach, side="right") - 1, 0)]
    return np.where(np.abs(nearest - times) <= reach, nearest, times)


def _spans(count: int, restarts: Indices) -> Iterator[slice]:
    """The parts of ``count`` stops that one call crosses: a piece each if they are few, else many at once."""
    many = len(restarts) > _MOST_COMPILED_PIECES
    edges = {0, *(range(0, count - 1, _RESTARTS_A_CALL) if many else restarts.tolist()), count - 1}
    return (slice(first, last + 1) for first, last in pairwise(sorted(edges)))
