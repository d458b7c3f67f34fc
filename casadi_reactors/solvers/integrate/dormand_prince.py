"""A DAE and its sensitivities by the explicit Runge-Kutta pair of Dormand and Prince (1980).

The sensitivities S = dx/dp obey dS/dt = f_x S + f_p, and take the same steps as x. One step is one flat
expression, which costs a tenth of a step of CasADi's integrators; that is why the method is written out here.
A stiff plant would need too many steps. In a DAE each stage finds z by Newton's method from that of the
stage before, and what that leaves undone counts as an error of the step.

Where a reactant runs out under an order below one, f_x is infinite, and no step is short enough for S. The
steps close in on that moment, and S keeps its value over the shortest ones, which cross it.
"""

from typing import Any

import casadi as ca
import numpy as np

from ...arrays import Array
from ...model.evaluation import InPlace
from ...model.lie import solve_linear
from ..tolerances import TRACE
from .tableaus import DOPRI_ERROR, DOPRI_NODES, DOPRI_WEIGHTS, GREATEST_FACTOR, LEAST_FACTOR, SAFETY

_FIRST_STEP = 0.01  # of the run: short enough for its error estimate to mean something
_MOST_STEPS_A_ROW = 12  # beyond this the implicit method is cheaper
_SPARE_STEPS = 2000  # for the transients of data with few rows
_PESSIMISM = 10.0  # the estimate is of the error of order four, while the step is of order five
_SENSITIVITY_SLACK = 100.0  # a Jacobian needs two digits less than the residuals
_NEWTON_ITERATIONS = 3  # from the stage before, which is some per cent off, these leave eight digits
_SMALL_Z = 1e-9  # the traces of `TRACE`, in the wider scales of algebraic variables
_SHORTEST = 1e-10  # of the run: in a shorter step, what is left of a reactant is lost in rounding


class DormandPrince:
    """dx/dt = ``ode``, 0 = ``alg`` in (t, x, z, u, p). x is of order one; u is constant in an interval."""

    def __init__(self, dae: dict[str, ca.SX], seeds: Array) -> None:
        """Each column of ``seeds`` is the change of (x, z, p) at the start, for one sensitivity."""
        self._nx, self._nz = dae["x"].numel(), dae["z"].numel()
        self._step = _step(_stage(dae, seeds))

    def run(
        self, edges: Array, inputs: Array, start: Array, p: Array, sizes: Array, floors: Array, rtol: float
    ) -> tuple[Array | None, int]:
        """From ``start`` at the first of ``edges``. ``sizes`` are those of the varied values.

        Below its entry in ``floors``, the error of a state is absolute.

        Returns:
            The points [edge after the first, value or sensitivity, (x, z)], or ``None`` if they need too many
            steps; and the number of steps tried. The sensitivities of z are left at zero.
        """
        step, nx, nz = InPlace(self._step), self._nx, self._nz
        (carried, clock, u, given), (reached, errors, settled) = step.arguments, step.results
        carried[:], given[:] = np.concatenate([start[0, nx:], *start[:, :nx], TRACE / sizes]), [*p, *floors]
        points = np.empty((len(edges) - 1, len(carried)))
        # The entries of a memoryview are plain floats, which are several times quicker than NumPy's.
        times: Any  # its stubs know of whole numbers only
        times, error_of = clock.data, errors.data
        tolerance, states = _PESSIMISM * rtol, slice(nz + nx)
        t, ends, span = float(edges[0]), edges[1:].tolist(), float(np.ptp(edges))
        wish, shortest, tries = _FIRST_STEP * span, _SHORTEST * span, 0
        for row, end in enumerate(ends):
            u[:] = inputs[row]
            while t < end:
                if (tries := tries + 1) > _SPARE_STEPS + _MOST_STEPS_A_ROW * row:
                    return None, tries
                is_last = 1.1 * wish >= end - t
                times[0], times[1] = t, (length := end - t if is_last else wish)
                step.run()
                of_states, of_all = error_of[0] / tolerance, error_of[1] / tolerance
                excess = of_states if length < shortest else of_all
                if excess <= 1:
                    kept = slice(None) if of_all <= 1 else states
                    carried[kept], t = reached[kept], end if is_last else t + length
                elif nz:
                    carried[:nz] = settled  # after a jump of u, z may need more iterations than one stage has
                # A step that was cut short to meet a row says little about a longer one.
                if not (excess <= 1 and length < wish):
                    wish = length * _step_size_factor(excess)
            points[row] = carried
        ordered = np.zeros((len(points), *start.shape))
        ordered[:, 0, nx:] = points[:, :nz]
        ordered[:, :, :nx] = points[:, nz : nz + nx * len(start)].reshape(len(points), -1, nx)
        return ordered, tries


def _stage(dae: dict[str, ca.SX], seeds: Array) -> ca.Function:
    """From (t, x beside S, a guess of z, u, p) to their rates, z, and the error that is left in z."""
    t, x, z, u, p = (dae[key] for key in "txzup")
    nx, nz = x.numel(), z.numel()
    both = ca.vertcat(dae["ode"], dae["alg"])
    partials = ca.horzcat(ca.jacobian(both, x), ca.jacobian(both, p) @ ca.sparsify(seeds[nx + nz :]))
    totals, root, left = partials[:nx, :], z, ca.SX(0)
    if nz:
        g_z = ca.jacobian(dae["alg"], z)
        totals -= ca.jacobian(dae["ode"], z) @ solve_linear(g_z, partials[nx:, :])[0]
        newton = ca.Function("newton", [t, x, z, u, p], [solve_linear(g_z, dae["alg"])[0]])
        for _ in range(_NEWTON_ITERATIONS):
            root = root - (last := newton(t, x, root, u, p))
        left = ca.sumsqr(last / (ca.fabs(root) + _SMALL_Z))  # the next step is about the square of the last
    point, f_x, forcing = ca.horzcat(x, ca.SX.sym("S", nx, seeds.shape[1])), totals[:, :nx], totals[:, nx:]
    moving = _reached(f_x.sparsity(), forcing.sparsity() + ca.sparsify(seeds[:nx]).sparsity())
    change = ca.densify(ca.horzcat(dae["ode"], f_x @ ca.project(point[:, 1:], moving) + forcing))
    results = [ca.substitute(change, z, root), root, left]
    return ca.Function("stage", [t, point, z, u, p], results, {"cse": True})


def _reached(couplings: ca.Sparsity, sources: ca.Sparsity) -> ca.Sparsity:
    """The sensitivities that can differ from zero. Those of a clock or a programmed temperature cannot."""
    while (grown := sources + ca.mtimes(couplings, sources)).nnz() > sources.nnz():
        sources = grown
    return sources


def _step_size_factor(excess: float) -> float:
    """The step grows by safety · excess^(-1/5), where ``excess`` is its error over the tolerance."""
    if not excess < np.inf:
        return LEAST_FACTOR
    return float(min(GREATEST_FACTOR, max(LEAST_FACTOR, SAFETY * (excess + 1e-9) ** -0.2)))


def _step(stage: ca.Function) -> ca.Function:
    """From (z, point, peaks), (t, length), u and (p, floors) to the next of the first.

    It also gives the errors of the states and of all, and z as the first stage settled it. The error of a
    sensitivity is measured against its peak so far.
    """
    t, point, guess, u, p = stage.sx_in()
    length, peaks = ca.SX.sym("length"), ca.SX.sym("peaks", 1, point.shape[1] - 1)
    floors = ca.SX.sym("floors", point.shape[0])
    rate, settled, unsolved = stage(t, point, guess, u, p)
    stages, z, shape = ca.vec(rate), settled, point.shape
    for node, weights in zip(DOPRI_NODES, DOPRI_WEIGHTS, strict=True):
        end = point + length * ca.reshape(stages @ ca.DM(weights), shape)
        rate, z, left = stage(t + node * length, end, z, u, p)
        stages, unsolved = ca.horzcat(stages, ca.vec(rate)), unsolved + left
    error = length * ca.reshape(stages @ ca.DM(DOPRI_ERROR), shape)

    columns = range(peaks.numel())
    higher = ca.horzcat(ca.SX(1, 0), *(ca.fmax(peaks[j], ca.norm_inf(end[:, j + 1])) for j in columns))
    of_states = ca.sumsqr(error[:, 0] / (ca.fmax(ca.fabs(point[:, 0]), ca.fabs(end[:, 0])) + floors))
    of_states += unsolved**2
    of_sensitivities = sum(ca.sumsqr(error[:, j + 1] / (_SENSITIVITY_SLACK * higher[j])) for j in columns)
    errors = ca.sqrt(ca.vertcat(of_states, of_states + of_sensitivities))
    arguments = [ca.veccat(guess, point, peaks), ca.vertcat(t, length), u, ca.vertcat(p, floors)]
    return ca.Function("step", arguments, [ca.veccat(z, end, higher), ca.densify(errors), settled])
