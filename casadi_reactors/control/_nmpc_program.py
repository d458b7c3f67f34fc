"""The nonlinear program behind each move of a predictive controller: one collocated period, repeated.

Stage k has the inputs before it u_(k-1), its trajectory w_k, its inputs u_k and the excesses e_k ≥ 0:

    minimise    Σ_k  emphasis·cost_k + Σ e_k/size, over the limits that have no penalty of their own
    where       cost_k = weight·(y_k - y_sp)² + move_weight·(u_k - u_(k-1))² + mean running_cost + penalty·e_k
    subject to  the collocation equations, with each stage starting where the last ended plus an offset;
                lower - e_k ≤ each limit ≤ upper + e_k, with e_k under its cap;
                the bounds and rate limits of u_k.

The last stage adds the end cost. A stage after the control horizon keeps u_(k-1), and one after the end of
the batch has no length and no cost besides.
"""

import casadi as ca
import numpy as np

from ..arrays import Array
from ..box import Box
from ..model.evaluation import evaluate_rows
from ..model.smoothing import smoothed
from ..model.variables import SET_POINT
from ..solvers.domain import domain_of
from ..solvers.mesh import Mesh
from ..solvers.nlp.collocation import Collocation
from ..solvers.nlp.condensed import Stage
from ..solvers.nlp.program import Program, Start
from ..solvers.nlp.staged import StagedProgram
from ._nmpc_design import Aim, NmpcDesign, Outlook, Plan

_PENALTY = 10  # times the cost's size, for passing a limit by its own size: enough for most plans at once
_USUAL_COST = 1e-2  # of the cost's size: errors of a tenth of a scale, which the solver should see as 1
_RESTRAINT = 1e-4  # on a move by one scale, without costs: a ten-millionth of the penalty
_PROBE = 0.1  # of a scale: the gradient of a cost may vanish at the plant's own values
_KINK_WIDTH = 0.1  # of the least range that smoothing grants, since no trajectory is known yet
_LEEWAY = 1e-4  # of a limit's size, within a period: one input cannot hold all points exactly on a limit
_OUT_OF_REACH = 1e3  # sizes by which the limits are eased after the end of the batch


class NmpcProgram:
    """The program for one number of ``elements`` in a period. Its ``equations`` have no kinks."""

    def __init__(self, design: NmpcDesign, elements: int) -> None:
        self._design, self._elements, model = design, elements, design.model
        costs = [model.expression(design.running_cost), model.expression(design.end_cost)]
        self.equations, (self._running_cost, self._end_cost, self._watched) = smoothed(
            model.equations, [*costs, design.watch(model.equations.symbols)], model.vector[None], _KINK_WIDTH
        )
        self._follows_inputs = design.responding(design.inputs)
        self._program = Program()
        stage = self._stage()
        mesh = Mesh(np.linspace(0, design.period, elements + 1), design.degree)
        rows = np.tile(model.vector, (1, len(mesh.times), 1))
        variables = self._variables(model.vector, Plan(rows, np.zeros((1, len(design.limits))), elements))
        typical = self._program.parameters.pack(self._course(mesh, rows) | {"may move": 1.0}, count=1)
        self._chain = StagedProgram(stage, design.steps, variables[0], typical[0])

    def solve(self, outlook: Outlook, guess: Plan, aim: Aim) -> Plan | None:
        """The plan near ``guess`` that best serves the ``aim``; ``None`` on a failure."""
        design, spans, present = self._design, self._program.variables.spans, outlook.present
        mesh = outlook.mesh(self._elements)
        rows, numbers = outlook.rows(mesh), np.arange(design.steps)[:, None]
        moves, offsets = min(design.moves, outlook.periods), outlook.offsets
        parameters = {
            **self._course(mesh, rows),
            "is last": numbers == design.steps - 1,
            "may move": numbers < moves,
            "emphasis": aim.emphasis,
            "offsets": np.concatenate([offsets.states, offsets.early, offsets.late]),
            "grace": np.where(numbers == 0, self._present_excess(outlook, rows[0, 0]), 0.0),
        }
        given = self._program.parameters.pack(parameters, count=design.steps)
        start = np.concatenate([present[design.moved], design.model.split(present)[0]])
        caps = self._program.variables.pack({"excesses": aim.caps}, np.inf, design.steps)
        first = self._variables(present, guess)
        # An economic cost has little curvature, so the limits that it meets decide the plan.
        constrained = {design.running_cost, design.end_cost} != {"0"} and design.meets_limits(guess)
        if (stages := self._chain.solve(start, given, first, caps, constrained)) is None:
            return None
        rows[:, :, : design.size] = stages[:, spans["trajectory"]].reshape(*rows.shape[:2], -1)
        rows[:, :, design.moved] = stages[np.minimum(numbers, moves - 1), spans["inputs"]]
        objective = self._chain.objective(stages, given)
        return Plan(rows, stages[:, spans["excesses"]], self._elements, aim, objective, outlook.periods)

    def _variables(self, present: Array, guess: Plan) -> Array:
        design, count = self._design, len(guess.points)
        inputs = guess.ends[:, design.moved]
        blocks = {
            "before": np.vstack([present[design.moved], inputs[:-1]]),
            "trajectory": guess.points[:, :, : design.size].reshape(count, -1),
            "inputs": inputs,
            "excesses": guess.excesses,
        }
        return self._program.variables.pack(blocks, count=count)

    def _course(self, mesh: Mesh, rows: Array) -> dict[str, Array]:
        """The parameters that say when the stages are, and what is given in them."""
        design, lengths = self._design, mesh.lengths.reshape(len(rows), -1)
        return {
            "lengths": lengths,
            "is running": np.sign(lengths.sum(axis=1, keepdims=True)),
            "p": rows[:, -1, design.size :],
            "signals": rows[:, :, design.driven].reshape(len(rows), -1),
        }

    def _present_excess(self, outlook: Outlook, row: Array) -> Array:
        """What is past its limit has the whole first period to return, or noise would jerk the inputs."""
        design = self._design
        values = evaluate_rows(design.watch, row[None])[0][0] + outlook.offsets.early
        excess = np.nan_to_num(design.soft.box.excess(values[len(design.weights) :]), posinf=0.0)
        return np.where(self._follows_inputs, 0.0, excess)

    def _stage(self) -> Stage:
        """The variables begin with the stage's state, (inputs before, x), as fatrop needs."""
        design, program, nx = self._design, self._program, self.equations.nx
        parameter, scales = program.parameters.symbol, ca.DM(design.model.scales[design.moved])
        given, lengths = parameter("p", self.equations.np), parameter("lengths", self._elements)
        running, may_move = parameter("is running"), parameter("may move")
        offsets = parameter("offsets", nx + 2 * len(design.watched))
        jump, early, late = ca.vertsplit(offsets, [0, nx, nx + len(design.watched), offsets.numel()])

        before = program.variables.symbol("before", len(design.inputs))
        chosen = ca.MX.sym("inputs", len(design.inputs))
        inputs = may_move * chosen + (1 - may_move) * before
        p = self._given_at_points(given, inputs)
        self._trajectory = trajectory = Collocation(
            program, "trajectory", self.equations, lengths, p, design.degree
        )
        moves = program.variables.add("inputs", chosen) - before
        program.subject_to("dynamics", trajectory.residuals)
        for name, (fall, rise) in design.rates.items():
            move = moves[design.inputs.index(name)]
            program.subject_to(("rate", name), move, fall * design.period, rise * design.period)

        shares = ca.DM(Mesh(np.linspace(0, 1, self._elements + 1), design.degree).times).T
        values = trajectory.at_points(self._watched) + early @ (1 - shares) + late @ shares
        fines, shortfall = self._impose_limits(values[len(design.weights) :, :], running)
        cost = ca.sum2(trajectory.integrals(self._running_cost)) / design.period + fines
        cost += parameter("is last") * trajectory.at_end(self._end_cost)
        cost += may_move * ca.dot(ca.MX(ca.DM(design.move_weights)), moves**2)
        for number, (name, weight) in enumerate(design.weights.items()):
            target = given[design.model.index(name + SET_POINT) - design.size]
            cost += running * weight * (values[number, -1] - target) ** 2
        emphasis = parameter("emphasis")
        objective = (emphasis * cost / self._cost_size() + _PENALTY * shortfall) / _USUAL_COST
        # An input without effect, or without a cost, would drift wherever the barrier takes it.
        objective += (1 - may_move + _RESTRAINT * (emphasis == 0)) * ca.sumsqr(moves / scales)

        reached = ca.vertcat(inputs, trajectory.at_end(self.equations.x) + running * jump)
        outputs = [objective, reached, program.constraints.column]
        function = ca.Function("stage", [program.variables.column, program.parameters.column], outputs)
        _, sizes, bounds = program.packed(self._starts())
        return Stage(
            function.expand(),
            bounds,
            program.limits(),
            sizes,
            trajectory.residuals.numel(),
            len(design.limits),
        )

    def _given_at_points(self, given: ca.MX, inputs: ca.MX) -> ca.MX:
        design, count = self._design, self._elements * (self._design.degree + 1)
        signals = self._program.parameters.symbol("signals", len(design.driven), count)
        p = ca.repmat(given, 1, count)
        p[(design.moved - design.size).tolist(), :] = ca.repmat(inputs, 1, count)
        if len(design.driven):
            p[(design.driven - design.size).tolist(), :] = signals
        return p

    def _impose_limits(self, values: ca.MX, running: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The cost of passing the limits that have a penalty, and by how many sizes the others are passed."""
        design, program, limits = self._design, self._program, self._design.soft
        excesses = program.variables.symbol("excesses", len(limits))
        grace = program.parameters.symbol("grace", len(limits))
        can_jump = self._follows_inputs | design.responding(list(design.course.names))
        fines, shortfall = ca.MX(0), ca.MX(0)
        for number, (text, size) in enumerate(zip(limits, limits.least_sizes.tolist(), strict=True)):
            points = self._limit_points(text, can_jump[number])
            within = ca.DM([point != points[-1] for point in points]).T
            slack = within * (grace[number] + _LEEWAY * size) + (1 - running) * _OUT_OF_REACH * size
            slack += 0 if text in design.hard else excesses[number]
            program.subject_to_each(
                text, limits.constraints(number, values[number, points], slack=[slack] * 2)
            )
            if text in design.penalties:
                fines += design.penalties[text] * excesses[number]
            else:
                shortfall += excesses[number] / size
        return fines, shortfall

    def _limit_points(self, text: str, can_jump: bool) -> list[int]:
        """A mere bound holds where the elements end: within one, a fast decay to zero seems to overshoot."""
        trajectory = self._trajectory
        if can_jump:
            return list(range(trajectory.count))
        if text in self._design.stated:
            return trajectory.collocated
        return list(range(trajectory.degree, trajectory.count, trajectory.degree + 1))

    def _starts(self) -> dict[str, Start]:
        """A stage's sizes and bounds. A state's bounds are soft limits, unless the model ends there."""
        design, model = self._design, self._design.model
        hard = domain_of(model, model.expression(design.running_cost))
        return {
            "before": Start(0.0, model.scales[design.moved]),
            "trajectory": self._trajectory.start(model.vector, model.scales, hard),
            "inputs": Start(0.0, model.scales[design.moved], model.box[design.moved]),
            "excesses": Start(0.0, design.soft.least_sizes, Box.between(0.0, np.inf)),
        }

    def _cost_size(self) -> float:
        """How much the cost of a period changes when the variables change by their scales."""
        design, model = self._design, self._design.model
        symbols, moving = self.equations.symbols, [*range(design.size), *design.moved]
        gradient = ca.gradient(self._running_cost + self._end_cost, symbols)
        gradient_function = ca.Function("derivative", [symbols], [ca.densify(gradient)])
        probes = np.tile(model.vector, (2, 1))
        probes[1, moving] += _PROBE * model.scales[moving]
        gradients = np.nan_to_num(np.abs(evaluate_rows(gradient_function, probes)[0]), posinf=0.0).max(axis=0)
        tracking = sum(weight * model.variables[name].scale ** 2 for name, weight in design.weights.items())
        return float(gradients[moving] @ model.scales[moving] + tracking) or 1.0
