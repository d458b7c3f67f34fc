"""The moving-horizon estimator: the most probable recent trajectory that keeps within the bounds."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Annotated, Any

import casadi as ca
import numpy as np

from ..analysis.observability.model import estimation_model, measurable
from ..arguments.settings import Choice, Setting, periods_in, positive
from ..arrays import Array
from ..box import Box
from ..data.units import Quantity
from ..errors import InputError
from ..model.plant import Plant, PlantLike
from ..solvers.domain import domain_of
from ..solvers.integrate.rodas import Rodas, Steps
from ..solvers.mesh import Mesh
from ..solvers.nlp.collocation import IPOPT_OPTIONS, Collocation, sizes_of
from ..solvers.nlp.ipopt import Nlp, Solution
from ..solvers.nlp.program import Program, Start
from ..solvers.tolerances import ROUNDING, TRACE
from ..verbs import Between, Count, Names, verb
from ._covariance import root_of
from ._estimator import HISTORY, Estimator, estimator_of
from ._kalman import Kalman, Reading
from ._method import Memory, input_slopes
from ._noise import Noise, read_noise
from ._screen import FROZEN_AFTER

_DEGREE = 3  # order five, which one interval a row needs
_STEPS_AN_INTERVAL = 12  # of the integrator, whose tolerance is far tighter than a window needs
_ELEMENTS = (1, 2, 4, 8, 16)  # in an interval; a window that needs more takes longer than it is worth
_MOST_ELEMENTS_UNSOLVED = 4  # a program that fails on so fine a mesh does not fail for its mesh
_MESH_ERROR = 0.05  # of a state's standard deviation: it adds a quarter of a per cent to the variance
_CHECK_RTOL, _CHECK_TRIES = 1e-7, 2000  # a hundredth of the least error that is tolerated
_WORSE_FIT = 5.0  # times the filter's misfit and one deviation; on a linear plant the two fit alike
_LONGEST_HORIZON = 500  # intervals: a longer window takes minutes to compile


@verb
def mhe(
    plant: PlantLike,
    measured: Names,
    *,
    horizon: Annotated[int, Between(1, _LONGEST_HORIZON)] | str = 10,
    estimate: Choice = (),
    sigma: Setting | None = None,
    drift: Setting | None = None,
    uncertainty: Setting | None = None,
    period: Quantity | None = None,
    valid: Names = (),
    frozen_after: Count | None = FROZEN_AFTER,
    history: Count = HISTORY,
    **options: Any,
) -> Estimator:
    """A moving-horizon estimator for any ODE or DAE plant, as a sampled block with the outputs of `ekf`.

    At each reading IPOPT finds the most probable recent trajectory within the bounds. It minimises

        |x_0 - x̄_0|² over P⁻¹  +  Σ |w_k|² over Q_k⁻¹  +  Σ ((y_k - h(x_k))/sigma)²,

    where w_k is the error of the model over interval k (Rao, Rawlings and Mayne, 2003). The arrival cost
    (x̄_0, P) is carried along by the Kalman recursion, so on a linear plant with no active bound this is the
    Kalman filter. Each answer is checked against the exact model, and the mesh is refined until they agree.
    If that or a solve fails, or the answer fits the newest readings far worse than the filter's, the row gets
    the filter's estimate and is flagged. Readings are tested as in `ekf`.

    Args:
        plant: The model, or a steady state of it. Its values are the first estimate.
        measured: The variables that are read on line. The laboratory may report any others.
        horizon: The number of intervals in the window, or with a ``period`` its length as text, ``"5 min"``.
            Rows that lie far apart are joined by several intervals.
        estimate: Parameters or disturbances to follow as extra states.
        sigma: The standard deviations of readings and laboratory results, as in `ekf`.
        drift: How far each state strays from the model in one unit of time, as a standard deviation.
        uncertainty: The standard deviation of each state's first estimate.
        period: The time between steps, which only `simulate` needs.
        valid: Conditions that good readings meet, such as ``"T_in < T_out < T"``.
        frozen_after: The number of repeats after which a lively sensor counts as frozen; ``None`` for never.
        history: The number of rows that a laboratory sample may be late in `Estimator.step`.
        options: There are no others; any other keyword is refused.

    Returns:
        An `Estimator`, for `replay`, for ``simulate(..., sampled=[...])`` or for your own loop.

    Examples:
        A first estimate of 0 ± 1 and a reading of 1 ± 1 combine to 1/2 ± 1/√2.

        >>> b = cr.PlantBuilder("mixer")
        >>> c, c_in = b.state("c", 0.0), b.input("c_in", 0.0)
        >>> b.ode(c, c_in - c)
        >>> mixer = b.build()
        >>> window = cr.estimation.mhe(mixer, measured=["c"], horizon=5, sigma=1, uncertainty=1)
        >>> state, estimates = window.step(window.start(), 0.0, {"c": 1.0, "c_in": 0.0})
        >>> print(f"{estimates['c_hat']:.3f} {estimates['c_std']:.3f}")
        0.500 0.707
    """
    model = estimation_model(plant, estimate)
    if isinstance(horizon, str):
        if period is None:
            raise InputError(f"A horizon of {horizon} needs a period. Or give a number of intervals.")
        length = positive(period, model.time_unit, "period")
        horizon = periods_in(horizon, length, model.time_unit, _LONGEST_HORIZON)
    noise = read_noise(model, sigma, drift, uncertainty)
    return estimator_of(
        MovingHorizon(model, measurable(model, measured), noise, horizon),
        period,
        valid,
        frozen_after,
        history,
    )


class MovingHorizon(Kalman):
    """A Kalman filter whose every correction is then improved over a window of nodes.

    For each node the memory holds:

    - ``points``, the vector there, and ``lengths``, the time since the node before;
    - ``priors``, the states before its readings, and ``spreads``, the root of their covariance;
    - ``entered``, the root of the covariance of the noise since the node before;
    - its ``readings`` and their ``weights``.
    """

    def __init__(self, model: Plant, measured: list[str], noise: Noise, horizon: int) -> None:
        super().__init__(model, measured, noise)
        self.name, self._nodes = f"mhe over {horizon} intervals", horizon + 1
        self._checker = Rodas(model, _CHECK_RTOL)

    def start(self, t: float) -> Memory:
        """The window starts full, of nodes that coincide."""
        memory = super().start(t)
        node = self._node(memory, 0.0, np.zeros(memory["covariance"].shape))
        return memory | {key: np.tile(part, (self._nodes, 1)) for key, part in node.items()}

    def follow(self, memory: Memory, path: Steps) -> Memory:
        """The integrator's steps show where one polynomial would not do."""
        count = math.ceil(len(path) / _STEPS_AN_INTERVAL)
        for steps in np.array_split(np.arange(len(path)), count):
            piece = path[steps[0] : steps[-1] + 1]
            memory, entered = self.carried(memory, piece)
            node = self._node(memory, sum(length for length, _ in piece), entered)
            memory = memory | {key: np.vstack([memory[key][1:], part]) for key, part in node.items()}
        return memory

    def update(self, memory: Memory, readings: Mapping[str, Reading]) -> Memory:
        memory = super().update(memory, readings)
        points, values, weights = (memory[key].copy() for key in ("points", "readings", "weights"))
        points[-1] = memory["vector"]
        for name, (value, sigma, _, _) in readings.items():
            # Two readings of one variable at one time count as their mean.
            column = self.unknown.index(name)
            weight = sigma**-2
            weights[-1, column] += weight
            values[-1, column] += (value - values[-1, column]) * weight / weights[-1, column]
        memory = memory | {"points": points, "readings": values, "weights": weights}
        return self._improved(memory) if readings else memory

    def _node(self, memory: Memory, length: float, entered: Array) -> Memory:
        return {
            "points": memory["vector"],
            "lengths": np.array([length]),
            "priors": memory["vector"][: len(self.scales)],
            "spreads": self._root(memory["covariance"]),
            "entered": self._root(entered),
            "readings": np.zeros(len(self.unknown)),
            "weights": np.zeros(len(self.unknown)),
        }

    def _root(self, covariance: Array) -> Array:
        """S with S Sᵀ = ``covariance``, in the states' own units, column after column."""
        return np.ravel(self.scales[:, None] * root_of(covariance), order="F")

    def _improved(self, memory: Memory) -> Memory:
        """The window's best trajectory, on the coarsest mesh that the exact model confirms."""
        size, trouble = self.model.equations.unknowns.numel(), ""
        for elements in _ELEMENTS:
            if (solution := self._solved(memory, elements)).converged:
                rows = solution["trajectory"].reshape(self._nodes, -1, size)
                points = np.hstack([rows[:, 0], memory["points"][:, size:]])
                if self._misfit(memory, points[-1]) > _WORSE_FIT * (
                    1 + self._misfit(memory, memory["vector"])
                ):
                    trouble = "the window's optimum is a local one that misses the readings"
                    break
                if self._is_confirmed(memory, points[:-1], rows[:-1, -1]):
                    return memory | {"points": points, "vector": points[-1]}
                trouble = "the exact model departs from the window's trajectory"
                continue
            trouble = f"IPOPT ended with: {solution.status}"
            if elements >= _MOST_ELEMENTS_UNSOLVED:
                break
        return memory | {"trouble": f"gives the filter's estimate, as {trouble}"}

    def _misfit(self, memory: Memory, vector: Array) -> float:
        """The norm of the newest readings less their values at ``vector``, in standard deviations."""
        weights, errors = memory["weights"][-1], memory["readings"][-1] - self._readout.at(vector)[0]
        return math.sqrt(np.sum(weights * errors**2, where=weights > 0))

    def _is_confirmed(self, memory: Memory, starts: Array, ends: Array) -> bool:
        """Whether the exact model leads from the ``starts`` of the intervals to their ``ends``."""
        lengths = memory["lengths"][1:, 0]
        slopes = input_slopes(self, self.model, starts, memory["points"][1:, self._given], lengths)
        exact = self._checker.cross_each(starts, lengths, slopes, _CHECK_TRIES)
        nx, deviations = len(self.scales), np.sqrt(np.abs(np.diag(memory["covariance"])))
        allowed = _MESH_ERROR * deviations * self.scales + TRACE * (self.scales + np.abs(ends[:, :nx]))
        return bool((np.abs(exact[:, :nx] - ends[:, :nx]) <= allowed).all())

    def _solved(self, memory: Memory, elements: int) -> Solution:
        model, size = self.model, self.model.equations.unknowns.numel()
        unknowns, given = np.hsplit(memory["points"], [size])
        if self.ramps.any():
            lines, ramps = _on_straight_lines(given, elements), self._given[self.ramps] - size
            given = np.repeat(given, len(lines) // len(given), axis=0)
            given[:, ramps] = lines[:, ramps]
        seen = np.flatnonzero(memory["weights"].any(axis=0))
        shape = self._nodes, elements, len(given), tuple(self.unknown[column] for column in seen)
        nlp = model.equations.compiled(("mhe", *shape), lambda: _nlp(model, *shape))
        guess = _on_straight_lines(unknowns, elements)
        sizes = self._sizes(guess)
        interval = [model.box[:size], *[self._domain] * (len(guess) // self._nodes - 1)]
        parameters = {
            "lengths": np.append(memory["lengths"][1:], 0.0),
            "given": given,
            "prior": memory["priors"][0],
            "roots": np.vstack([memory["spreads"][0], memory["entered"][1:]]),
            "readings": memory["readings"][:, seen],
            "weights": memory["weights"][:, seen],
        }
        return nlp.solve(
            {"trajectory": Start(guess.ravel(), sizes.ravel(), Box.joined(*interval * self._nodes))},
            {name: values.ravel() for name, values in parameters.items()},
        )

    def _sizes(self, guess: Array) -> Array:
        """A root may approach its bound over decades, as [H+] does, so that distance is its size."""
        nx, sizes = len(self.scales), np.tile(sizes_of(self.model, guess), (len(guess), 1))
        box, roots = self._domain[nx:], guess[:, nx:]
        room = np.minimum(roots - box.lower, box.upper - roots)
        sizes[:, nx:] = np.where(
            room > ROUNDING * sizes[:, nx:], np.minimum(sizes[:, nx:], room), sizes[:, nx:]
        )
        return sizes

    @cached_property
    def _domain(self) -> Box:
        """Between nodes a polynomial overshoots what runs out. To forbid that would bend the estimates."""
        return domain_of(self.model)


def _on_straight_lines(nodes: Array, elements: int) -> Array:
    """A row for each point of collocation, between the rows of ``nodes``."""
    rises = np.diff(nodes, axis=0, append=nodes[-1:])
    shares = Mesh(np.linspace(0, 1, elements + 1), _DEGREE).times
    points = nodes[:, None] + shares[:, None] * rises[:, None]
    return np.asarray(points.reshape(-1, nodes.shape[1]))


def _nlp(model: Plant, nodes: int, elements: int, inputs: int, names: Sequence[str]) -> Nlp:
    """An interval of so many ``elements`` starts at each node, and the last has no length.

    ``inputs`` is the number of columns of p: one for each node, or for each point if some follow ramps.

    The state jumps at node k by S_k e_k, where S_k is the root of a covariance, so that the cost of the jump
    is |e_k|² even where that covariance is singular.
    """
    equations, nx, program = model.equations, model.equations.nx, Program()
    parameter = program.parameters.symbol
    lengths, given = parameter("lengths", nodes), parameter("given", equations.np, inputs)
    prior, roots = parameter("prior", nx), parameter("roots", nx, nx * nodes)
    readings, weights = parameter("readings", len(names), nodes), parameter("weights", len(names), nodes)
    parts = ca.repmat(lengths.T / elements, elements, 1)
    trajectory = Collocation(program, "trajectory", equations, parts, given, _DEGREE)
    errors = program.variables.symbol("errors", nx, nodes)
    jumps = ca.MX(nx, nodes * elements)
    for node, root in enumerate(ca.horzsplit(roots, nx)):
        jumps[:, node * elements] = root @ errors[:, node]
    program.subject_to("dynamics", trajectory.defects)
    program.subject_to("jumps", ca.horzcat(trajectory.first_state - prior, trajectory.gaps) - jumps)
    at_nodes = range(0, trajectory.count, trajectory.count // nodes)
    misfits = readings - trajectory.at_points(equations.stack(names), at_nodes)
    cost = ca.sumsqr(errors) + ca.sum(ca.if_else(weights > 0, weights * misfits**2, 0))
    return Nlp(program, cost, IPOPT_OPTIONS | {"expand": True})
