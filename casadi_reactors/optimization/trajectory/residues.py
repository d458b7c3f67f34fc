"""Residues: states that decay by many decades, such as spores, and whose end value is to be least or a trace.

A polynomial cannot follow twelve decades, nor can IPOPT tell the last of them from zero. Where some states x
have no source but each other, or a minute one, they are written as x = exp(y) v. Here y is the logarithm of
their total, each counted in its scale s, and the total of the shares v stays as it starts:

    dy/dt = Σ (f/s) / Σ (x/s),        dv/dt = f exp(-y) - v dy/dt.

That changes no trajectory. Algebraic variables that vanish with x get the same factor. An objective or a
final limit that vanishes with x is replaced by its logarithm, which is as accurate at any depth.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence

import casadi as ca
import numpy as np

from ...arguments.limits import Limits
from ...arrays import Array, Mask
from ...model.draft import Draft
from ...model.equations import Equations, column, entries
from ...model.evaluation import evaluate_rows
from ...model.plant import Plant
from ...model.signals import Drive
from ...model.smoothing import has_kinks, smoothing
from ...model.variables import Range, Variable
from .guesses import Guesses
from .problem import ControlProblem, Logarithms
from .solver import COLD

_DEEP = 1e-4  # of its peak: a state that stays above this has its four digits without logarithms
_FLOOR = 1e-40  # exp(y) in the equations: all is linear in x down there, and derivatives do not overflow
_PROBES = 30  # enough that some have each of a few controls at either bound
_COST, _RUNNING_COST = "residue.cost", "residue.running_cost"

Group = tuple[int, ...]
"""The positions of the unknowns that share one logarithm."""


def in_logarithms(guesses: Guesses) -> ControlProblem:
    """The problem of ``guesses`` with its residues in logarithms; the same object if it has none."""
    problem, plant = guesses.problem, guesses.problem.plant
    # Simulations are made only if the start leaves a doubt.
    if not any(_Survey(guesses, plant.vector[None]).groups()):
        return problem
    survey = _Survey(guesses, np.vstack([plan.rows for plan in guesses.constant()]))
    groups = {
        text: own
        for text, own in survey.groups()
        if np.max([survey.depth(group) for group in own]) > -math.log(_DEEP)
    }
    return _rewritten(survey, groups) if groups else problem


class _Survey:
    """The plant at some of ``rows``, with the controls and the design anywhere in their ranges.

    Attributes:
        aims: The end cost and the expression of each final limit.
    """

    def __init__(self, guesses: Guesses, rows: Array) -> None:
        self.problem = problem = guesses.problem
        equations, rng = problem.plant.equations, np.random.default_rng(0)
        self.aims = {_COST: problem.end_cost} | {
            text: problem.plant.expression(text) for text in problem.final
        }
        self._nx, self._count = equations.nx, equations.unknowns.numel()
        self._probes = guesses.varied(rows[np.linspace(0, len(rows) - 1, _PROBES).astype(int)], rng)
        if has_kinks(residuals := _matched_residuals(equations)):
            # The program's smooth form of max(x, 0) does not vanish with x.
            residuals = smoothing(equations.symbols, residuals, self._probes)(equations.symbols, COLD.width)
        self._residuals = problem.function(residuals)
        self._jacobian = problem.function(ca.jacobian(residuals, equations.unknowns).T)
        start = problem.plant.vector.copy()
        start[problem.design_positions] = problem.design_box.lower
        self._start, sizes = start[: self._nx], problem.sizes(rows)[: self._count]
        own_slopes = np.abs(self._jacobians((), 1.0).diagonal(axis1=1, axis2=2))
        self._minute = _DEEP * sizes * own_slopes.max(axis=0, where=np.isfinite(own_slopes), initial=0.0)
        self._sourceless = self._without_sources(
            np.append(self._start >= 0, np.ones(equations.nz, dtype=bool))
        )
        # What a run leaves of a residue is noise.
        at = np.flatnonzero(self._sourceless)
        self._probes[:, at] = np.copysign(sizes[at], rows[:, at].sum(axis=0))
        self._probes[:, at] *= rng.uniform(0.5, 1, (_PROBES, len(at)))

    def groups(self) -> Iterator[tuple[str, list[Group]]]:
        """For each aim that wants unknowns to vanish, each of those with its sources."""
        for text, aim in self.aims.items() if self._sourceless.any() else ():
            function = self.problem.function(aim if text == _COST else self._passing(text))
            usual = self._values(function)
            groups: list[Group] = []
            for unknown in np.flatnonzero(self._sourceless).tolist():
                lowered = self._values(function, (unknown,), 0.5)
                if (lowered < usual).any() and not (lowered > usual).any() and unknown not in _joined(groups):
                    group = self._with_sources(np.arange(self._count) == unknown)
                    groups = [each for each in [*groups, group] if each and not set(each) < set(group)]
            if groups and (text == _COST or self._is_trace(text, _joined(groups))):
                yield text, groups

    def depth(self, group: Group) -> float:
        """How far the logarithm of ``group`` may fall at most; NaN if it can run out or turn negative."""
        states = [unknown for unknown in group if unknown < self._nx]
        both = np.vstack([self._jacobians(group, factor)[:, group][:, :, group] for factor in (1.0, 0.0)])
        if not (self._start[states].any() and np.isfinite(both).all()):
            return math.nan
        x, z, own = slice(len(states)), slice(len(states), None), np.eye(len(states), dtype=bool)
        reduced = both[:, x, x] - both[:, x, z] @ np.linalg.pinv(both[:, z, z]) @ both[:, z, x]
        slowest = -reduced[:, own].min(axis=0).max()
        return float(slowest * self.problem.horizon[1]) if (reduced[_PROBES:, ~own] >= 0).all() else math.nan

    def vanishes(self, text: str, group: Group) -> bool:
        """Whether an aim is positive, and zero without ``group``, so that it has a logarithm."""
        if text == _COST and not self.problem.running_cost.is_zero():
            return False
        function = self.problem.function(self.aims[text])
        usual, deep, at_zero = (self._values(function, group, factor) for factor in (1.0, _FLOOR, 0.0))
        return bool((usual >= 0).all() and (deep > 0).any() and (at_zero == 0).all())

    def _is_trace(self, text: str, group: Group) -> bool:
        """Whether a final limit is still passed far down, and is on a residue or on the logarithm of one."""
        if self.vanishes(text, group):
            is_met = self.problem.final.ranges[text][1] > 0
        else:
            is_met = bool(np.isinf(self._values(self.problem.function(self.aims[text]), group, 0.0)).all())
        passing = self._values(self.problem.function(self._passing(text)), group, _DEEP)
        return is_met and bool((passing > 0).any())

    def _passing(self, text: str) -> ca.SX:
        """How far a final limit is passed."""
        lower, upper = self.problem.final.ranges[text]
        return ca.fmax(self.aims[text] - upper, lower - self.aims[text])

    def _without_sources(self, unknowns: Mask) -> Mask:
        """The most ``unknowns`` that stay near zero once all are there.

        A rate that is no number may be mended by striking off another state, such as a volume.
        """
        while unknowns.any():
            fed, undefined = (unknowns & each for each in self._at_zero(unknowns))
            if not (fed | undefined).any():
                break
            unknowns = unknowns & ~(fed if fed.any() else undefined)
        return unknowns

    def _with_sources(self, wanted: Mask) -> Group:
        """``wanted`` with all that feeds it, and nothing if it has other sources too."""
        while group := tuple(np.flatnonzero(wanted).tolist()):
            feeding = (np.abs(self._jacobians(group, 0.0)[:, wanted]) > 0).any(axis=(0, 1))
            if not (sources := feeding & self._sourceless & ~wanted).any():
                break
            wanted = wanted | sources
        return () if (wanted & np.logical_or(*self._at_zero(wanted))).any() else group

    def _at_zero(self, unknowns: Mask) -> tuple[Mask, Mask]:
        """With ``unknowns`` at zero: which are drained or more than minutely fed, and which are undefined."""
        residuals = self._values(self._residuals, tuple(np.flatnonzero(unknowns).tolist()), 0.0)
        fed = (np.abs(residuals) > self._minute) | (residuals < 0) & (np.arange(self._count) < self._nx)
        return np.asarray(fed.any(axis=0)), np.asarray(np.isnan(residuals).any(axis=0))

    def _jacobians(self, group: Group, factor: float) -> Array:
        return self._values(self._jacobian, group, factor).reshape(_PROBES, self._count, self._count)

    def _values(self, function: ca.Function, group: Group = (), factor: float = 1.0) -> Array:
        """``function`` at each probe, with the states of ``group`` multiplied by ``factor``."""
        probes = self._probes.copy()
        probes[:, list(group)] *= factor
        return evaluate_rows(function, probes)[0]


def _matched_residuals(equations: Equations) -> ca.SX:
    """The rate of each state, and then for each algebraic variable an equation of its own that holds it."""
    _, rows, columns, *_ = ca.jacobian_sparsity(equations.alg, equations.z).btf()
    matched = (equations.alg[row] for _, row in sorted(zip(columns, rows, strict=True)))
    return ca.vertcat(equations.ode, column(matched))


class _Decay:
    """The new unknowns of one group in a ``draft``: the ``logarithm`` y, and ``shares`` v by old name."""

    def __init__(self, draft: Draft, prefix: str, names: list[str]) -> None:
        self.shares = {}
        for number, name in enumerate(names):
            old = draft.variables[name]
            # A bound of zero may choose the root of an algebraic equation.
            lower = 0.0 if old.role == "algebraic" and old.lower >= 0 else -math.inf
            share = Variable(f"{prefix}.share{number}", old.role, lower=lower, scale=old.scale)
            self.shares[name] = draft.add(share, draft.values[name])
        # No residue grows to this bound, but IPOPT's iterates would, and overflow.
        logarithm = Variable(f"{prefix}.logarithm", "state", upper=-math.log(_FLOOR), scale=1.0)
        self.logarithm = draft.add(logarithm, 0.0)
        self.factor = ca.exp(self.logarithm) + _FLOOR

    def unknowns(self, factor: ca.SX) -> dict[str, ca.SX]:
        return {name: factor * share for name, share in self.shares.items()}

    def add_equations(self, draft: Draft, residuals: Mapping[str, ca.SX]) -> None:
        """``residuals`` has the rate or the equation of each old unknown, in terms of the new."""
        states = [name for name in self.shares if name in draft.names("state")]
        weights = ca.DM([1 / draft.variables[name].scale for name in states])
        shares, rates = (column(each[name] for name in states) for each in (self.shares, residuals))
        growth = ca.dot(weights, rates / self.factor) / ca.dot(weights, shares)
        draft.odes[self.logarithm.name()] = growth
        for name, share in self.shares.items():
            if name in states:
                change = residuals[name] / self.factor - growth * share
                draft.odes[share.name()] = change if len(states) > 1 else ca.SX(0)
            else:
                draft.constraints[share.name()] = residuals[name] / self.factor


class _Rewriting:
    """The ``draft`` of a plant whose residues are outputs. One in two groups is read from the smaller."""

    def __init__(self, plant: Plant, groups: set[Group]) -> None:
        self._equations, self.draft = plant.equations, plant.to_draft()
        self.decays = {
            group: _Decay(self.draft, f"residue{number}", [plant.equations.names[at] for at in group])
            for number, group in enumerate(sorted(groups, key=lambda group: (-len(group), group)))
        }
        self._floored = {n: x for each in self.decays.values() for n, x in each.unknowns(each.factor).items()}
        self._rewrite_equations()
        self.draft.expressions |= {name: self.read(plant.equations[name]) for name in plant.names("output")}
        for decay in self.decays.values():
            for name, value in decay.unknowns(ca.exp(decay.logarithm)).items():
                old = plant.variables[name]
                lower = old.lower or -math.inf  # a bound of zero holds by itself
                self.draft.add_output(dataclasses.replace(old, role="output", lower=lower), value)

    def read(self, expression: ca.SX, own: Mapping[str, ca.SX] | None = None) -> ca.SX:
        """``expression`` in the new unknowns. ``own`` says how a group reads its own members."""
        unknowns = {**self._floored, **(own or {})}
        return ca.substitute(expression, self._equations.stack(unknowns), column(unknowns.values()))

    def add_aim(self, name: str, aim: ca.SX, groups: Sequence[Group] = ()) -> None:
        """Make ``aim`` an output. Below the floor it is a straight line in the y of its ``groups``."""
        decays, factor = [self.decays[group] for group in groups], ca.SX.sym("factor")
        own: dict[str, ca.SX] = {}
        highest = functools.reduce(_smooth_max, [each.logarithm for each in decays] or [ca.SX(0)])
        for decay in decays:
            own |= decay.unknowns(factor * ca.exp(decay.logarithm - highest))
        aim = self.read(aim, own)
        line = aim + factor * ca.jacobian(aim, factor) * (highest - ca.log(factor))
        self.draft.add_output(Variable(name, "output"), ca.substitute(line, factor, ca.exp(highest) + _FLOOR))

    def _rewrite_equations(self) -> None:
        equations, draft = self._equations, self.draft
        residuals = _matched_residuals(equations)

        def by_unknown(own: Mapping[str, ca.SX]) -> dict[str, ca.SX]:
            return dict(zip(equations.names, entries(self.read(residuals, own)), strict=False))

        others = {name: residual for name, residual in by_unknown({}).items() if name not in self._floored}
        draft.odes = {name: rate for name, rate in others.items() if name in draft.odes}
        draft.constraints = {name: residual for name, residual in others.items() if name not in draft.odes}
        for decay in self.decays.values():
            decay.add_equations(draft, by_unknown(decay.unknowns(decay.factor)))


def _rewritten(survey: _Survey, groups: Mapping[str, list[Group]]) -> ControlProblem:
    problem, plant = survey.problem, survey.problem.plant
    rewriting, final = _Rewriting(plant, {group for own in groups.values() for group in own}), {}
    for number, (text, pair) in enumerate(problem.final.ranges.items()):
        aim, name = survey.aims[text], f"residue.limit{number}"
        if text in groups and survey.vanishes(text, _joined(groups[text])):
            aim, pair = _logarithmic_limit(aim, pair)
        if text in groups:
            rewriting.add_aim(name, aim, groups[text])
        final[name if text in groups else text] = pair
    of_cost = _COST in groups and survey.vanishes(_COST, _joined(groups[_COST]))
    rewriting.add_aim(_COST, ca.log(problem.end_cost) if of_cost else problem.end_cost, groups.get(_COST, ()))
    rewriting.add_aim(_RUNNING_COST, problem.running_cost)

    new, decays = plant.redrafted(rewriting.draft), rewriting.decays.values()
    share_of = {name: share.name() for decay in decays for name, share in decay.shares.items()}
    written = new.equations.stack(plant.equations.names[: len(plant.vector)])
    return dataclasses.replace(
        problem,
        plant=new,
        drive=Drive(new, problem.signals),
        design={share_of.get(name, name): pair for name, pair in problem.design.items()},
        end_cost=new.equations[_COST],
        running_cost=new.equations[_RUNNING_COST],
        limits=Limits(new, problem.limits.ranges),
        final=Limits(new, final),
        logarithms=Logarithms(
            problem,
            ca.Function("written", [new.equations.symbols], [written]),
            [new.index(decay.logarithm.name()) for decay in decays],
            of_cost,
        ),
    )


def _logarithmic_limit(aim: ca.SX, pair: Range) -> tuple[ca.SX, Range]:
    """The logarithm is moved so that its upper limit is 1. An excess is then relative to the residue."""
    lower, upper = pair
    return 1 + ca.log(aim / upper), (1 + math.log(lower / upper) if lower > 0 else -math.inf, 1.0)


def _smooth_max(one: ca.SX, other: ca.SX) -> ca.SX:
    return (one + other + ca.sqrt((one - other) ** 2 + 1)) / 2


def _joined(groups: Sequence[Group]) -> Group:
    return tuple(sorted({unknown for group in groups for unknown in group}))
