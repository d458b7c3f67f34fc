"""Runs of one log with forward sensitivities, by one-step methods, which lose nothing where an input jumps.

They differentiate the computed solution itself: Dormand-Prince, or CasADi's L-stable Rosenbrock method for a
stiff plant and a DAE with many algebraic variables.
"""

import casadi as ca
import numpy as np

from ...arrays import Array, Indices
from ...attempts import Retry
from ...errors import SolveError
from ...model.plant import Plant
from ..guard import guarded
from ..tolerances import RTOL, TRACE
from .dae import dae_scales, scaled_dae
from .dormand_prince import DormandPrince
from .log import Log

FAILED = "The integration failed. simulate tells where, and why."

_STEPS_A_RUN = 20_000  # a trial that needs more has run into a singularity
_LEAST_STEPS_A_ROW = 3000  # any one row may hold an ignition
_ROWS_A_CALL = 2000  # bounds the memory of a long log
_MOST_ALGEBRAICS = 8  # for the explicit method, whose written-out elimination grows with their cube
_IMPLICIT_WORK = 10  # explicit steps that cost as much as one of Rosenbrock's


class LogIntegration:
    """Runs of one ``log``, with sensitivities along the ``varied`` positions of (x, z, p).

    A point is an array whose first row is (x, z) and whose other rows are its sensitivities.

    Attributes:
        work: What all runs have cost, in explicit steps.
    """

    def __init__(self, plant: Plant, log: Log, varied: Indices) -> None:
        self._plant, self._log, self._varied = plant, log, varied
        self._key = (log.names, log.ramps, varied.tobytes())
        self._scales = dae_scales(plant)
        self._seeds = np.asarray(varied[:, None] == np.arange(len(plant.vector)), dtype=float)
        self.work = 0

    def run(self, vector: Array, rtol: float, depths: Array) -> Array:
        """The point at each edge of the log, from a consistent ``vector``. Only x is sure to be accurate.

        ``depths`` are factors on the absolute tolerance of each state.
        """
        log, size = self._log, len(self._scales)
        start = np.vstack([vector, self._seeds])
        point, p = start[:, :size] / self._scales, start[:, size:]
        sizes = np.where(vector == 0, self._plant.scales[: len(vector)], np.abs(vector))[self._varied]
        reached = [point[None]]
        explicit = self._plant.equations.nz <= _MOST_ALGEBRAICS
        for first in range(0, len(log.edges) - 1, _ROWS_A_CALL):
            times = log.edges[first : first + _ROWS_A_CALL + 1]
            edges, inputs, points = times - times[0], self._inputs(times), None
            if explicit:
                points, steps = self._dormand_prince().run(
                    edges, inputs, point, p[0], sizes, TRACE * depths, rtol
                )
                self.work += steps
            if points is None:
                if explicit and not Retry.IMPLICIT_SENSITIVITIES.begin():
                    raise SolveError(FAILED)
                explicit, points = False, self._run_implicit(edges, inputs, point, p, depths, rtol)
            reached.append(points)
            point = points[-1]
        return np.asarray(np.concatenate(reached) * self._scales)

    def _inputs(self, times: Array) -> Array:
        """The controls of `_dae` in each interval, with t counted from the first of ``times``."""
        starts, slopes = times[:-1], self._log.slopes_at(times[:-1])
        intercepts = self._log.at(starts) - slopes * (starts - times[0])[:, None]
        return np.hstack([intercepts, slopes[:, self._log.is_ramp]])

    def _dae(self) -> dict[str, ca.SX]:
        """The `scaled_dae` with the logged values as intercept + slope t. Those are its controls ``u``."""
        log, equations, t = self._log, self._plant.equations, ca.SX.sym("t")
        intercepts = {name: ca.SX.sym("intercept") for name in log.names}
        slopes = {name: ca.SX.sym("slope") for name in log.names if name in log.ramps}
        p = ca.SX(equations.p)
        for name in log.names:
            p[self._plant.index(name) - len(self._scales)] = intercepts[name] + slopes.get(name, 0) * t
        u = ca.vertcat(ca.SX(0, 1), *intercepts.values(), *slopes.values())
        return {"t": t, "p": equations.p, "u": u, **scaled_dae(self._plant, p)}

    def _dormand_prince(self) -> DormandPrince:
        return self._plant.equations.compiled(
            ("runge kutta", self._key), lambda: DormandPrince(self._dae(), self._seeds.T)
        )

    def _run_implicit(
        self, edges: Array, inputs: Array, start: Array, p: Array, depths: Array, rtol: float
    ) -> Array:
        nx, rows = self._plant.equations.nx, len(start)
        jumps = np.flatnonzero(np.append(True, np.diff(inputs, axis=0).any(axis=1)))
        controls = np.zeros((len(jumps), rows, inputs.shape[1]))
        controls[:, 0] = inputs[jumps]
        # Time is counted in lengths of the run, so that no step depends on its unit.
        p = np.column_stack([p, np.outer(np.arange(rows) == 0, [*depths, edges[-1]])])
        arguments = {"x0": start[:, :nx] / depths, "z0": start[:, nx:], "p": p, "u": controls}
        with guarded():
            function = self._rosenbrock(edges[1:] / edges[-1], np.diff(jumps, append=len(inputs)), rtol)
            shaped = {
                name: ca.DM(values.ravel()).reshape(function.size_in(name))
                for name, values in arguments.items()
                if values.size
            }
            try:
                ends = function.call(shaped)
            except RuntimeError:
                self.work += _IMPLICIT_WORK * _LEAST_STEPS_A_ROW
                raise SolveError(FAILED) from None
            self.work += _IMPLICIT_WORK * function.stats()["n_steps"]
        points = np.array(ca.vertcat(ends["xf"], ends["zf"]).nonzeros()).reshape(-1, *start.shape)
        points[..., :nx] *= depths
        return points

    def _rosenbrock(self, grid: Array, groups: Indices, rtol: float) -> ca.Function:
        """From 0 to each share in ``grid`` of a length of time, which is the last entry of p.

        Before it stand the depths, by which x is divided. The controls hold for ``groups`` of so many shares.
        """

        def build() -> ca.Function:
            dae = self._dae()
            steps_a_row = max(_STEPS_A_RUN / len(grid), _LEAST_STEPS_A_ROW)
            options = {
                "nfwd": len(self._seeds),
                "reltol": rtol,
                "abstol": TRACE * rtol,
                "control_group_size": groups.tolist(),
                "max_num_steps": int(steps_a_row * (RTOL / rtol) ** 0.25),
                "min_step_size": 1e-30,
                "init_max_iter": 100,
                "show_eval_warnings": False,
            }
            t, x = dae["t"], dae["x"]
            length, depths = ca.SX.sym("length"), ca.SX.sym("depths", x.numel())
            dae["p"] = ca.vertcat(dae["p"], depths, length)
            dae["ode"], dae["alg"] = ca.substitute(
                [length * dae["ode"] / depths, dae["alg"]], [t, x], [length * t, depths * x]
            )
            return ca.integrator("log", "rosenbrock", dae, 0.0, grid.tolist(), options)

        return self._plant.equations.compiled(
            ("rosenbrock", self._key, rtol, grid.tobytes(), groups.tobytes()), build
        )
