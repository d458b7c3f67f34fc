"""The equations of a geometric observer, as a block."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..analysis.observability.model import typical_rate
from ..arrays import Array
from ..model.blocks import DEFAULT_DAMPING, SIGN, ModelCopy, error_polynomial, redeclare
from ..model.builder import PlantBuilder
from ..model.equations import column, entries
from ..model.lie import lie_derivative, responds_to, solve_linear, total_jacobian
from ..model.plant import Plant
from ..model.variables import ESTIMATE
from ._method import driving_names

PREFIX = "observer"
MAP_SIGN = PREFIX + SIGN
"""The sign of the map's determinant, or zero where the correction fades. Runs report a change of it."""

_INFINITE = 1e100  # beyond any slope, yet a number, which a run needs to locate a switch
_QUICKENING = 10.0  # of the plant's rate: by then it has overtaken a default observer
_DEFAULT_FLOOR = 1e-4  # of the design's strength: below it, the inverse magnifies noise ten thousand times


def inner_name(what: str, name: str) -> str:
    """The name of one of the observer's own variables, such as ``observer.rate_T``."""
    return f"{PREFIX}.{what}_{name}"


@dataclass(frozen=True)
class ObserverDesign:
    """All that was asked for or chosen.

    Attributes:
        corrected: The positions of the states that the chains correct.
        reference: The chains' Jacobian, with respect to those states scaled, at a point where it is regular.
        filters: The rate of the filter on each input that has one.
        exact: Whether the gains allow for the coupling of the chains.
        rewind: Whether a sample acts when it was drawn, and not when it is reported.
    """

    model: Plant
    chains: "Mapping[str, Chain]"
    corrected: Sequence[int]
    reference: Array
    read: Sequence[str]
    filters: Mapping[str, float]
    exact: bool
    rewind: bool


@dataclass(frozen=True, eq=False, repr=False)
class Observer(Plant):
    """A geometric observer: a plant like any other, which also keeps what `replay` must know of it.

    Attributes:
        jacobian: The Jacobian of the chains in the estimated states, as a function of ``vector``.
    """

    design: ObserverDesign
    jacobian: ca.Function


def build_observer(design: ObserverDesign) -> Observer:
    model, equations, corrected = design.model, design.model.equations, list(design.corrected)
    b = PlantBuilder(f"observer of {model.name}", model.time_unit, model.description)
    copy = ModelCopy(b, model, PREFIX, {})
    for declare, names in ((b.state, model.names("state")), (b.algebraic, model.names("algebraic"))):
        copy.symbols |= {name: redeclare(declare, model, name, name + ESTIMATE) for name in names}
    copy.symbols |= {name: redeclare(b.reading, model, name) for name in design.read}

    jacobian, last_jacobian, derivatives = _chain_jacobians(design)
    for name, symbols in derivatives.items():
        copy.symbols[name], *filtered = _filter(b, design, name, copy[name], len(symbols))
        jacobian, last_jacobian = ca.substitute(
            [jacobian, last_jacobian], [column(symbols)], [column(filtered)]
        )
    _copy_static_part(copy)

    jacobian = copy(jacobian)
    inverse, weight = _faded_inverse(b, design, jacobian)
    coupling = copy(_regular(model, last_jacobian))[:, corrected] @ inverse
    outrun = copy(_outrunning_rate(model)) if any(c.speed_up for c in design.chains.values()) else ca.SX(0)
    corrections = sum(_correction(copy, design, name, coupling, weight, outrun) for name in design.chains)
    rates = copy(equations.ode)
    rates[corrected] += ca.if_else(weight > 0, weight * (inverse @ corrections), 0)
    for name, rate in zip(model.names("state"), entries(rates), strict=True):
        b.ode(copy[name], rate)

    block = b.build()
    return Observer(**vars(block), design=design, jacobian=_function_of(block, jacobian))


def _copy_static_part(copy: ModelCopy) -> None:
    """The model's algebraic equations and outputs, which need no correction."""
    b, model = copy.builder, copy.plant
    for number, residual in enumerate(entries(copy(model.equations.alg)), start=1):
        b.equation(residual, f"{PREFIX}.{number}")
    for v in map(model.variable, model.names("held", "output")):
        b.output(v.name + ESTIMATE, copy(model.equations[v.name]), v.unit, None, v.scale)


def _function_of(block: Plant, expression: ca.SX) -> ca.Function:
    """``expression`` is in the builder's symbols. The built block has its own, under the same names."""
    declared = ca.symvar(expression)
    own = block.equations.stack(symbol.name() for symbol in declared)
    return ca.Function(
        "chains", [block.equations.symbols], [ca.substitute(expression, column(declared), own)]
    )


def _chain_jacobians(design: ObserverDesign) -> tuple[ca.SX, ca.SX, dict[str, list[ca.SX]]]:
    """The Jacobians of the chains and of their last rates, and the filtered inputs' derivatives in them."""
    equations = design.model.equations
    longest = max(chain.index for chain in design.chains.values())
    inputs = {name: [equations[name], *entries(ca.SX.sym(name, longest - 1))] for name in design.filters}
    lower = column(symbol for chain in inputs.values() for symbol in chain[:-1])
    higher = column(symbol for chain in inputs.values() for symbol in chain[1:])

    def rate_of(expression: ca.SX) -> ca.SX:
        through_inputs = total_jacobian(equations, expression, lower) @ higher if lower.numel() else 0.0
        return ca.cse(lie_derivative(equations, expression) + through_inputs)

    coordinates, last_rates = [], []
    for name, chain in design.chains.items():
        coordinates.append(equations[name])
        for _ in range(chain.index - 1):
            coordinates.append(rate_of(coordinates[-1]))
        last_rates.append(rate_of(coordinates[-1]) if design.exact else ca.SX(0.0))

    phi, last = column(coordinates), column(last_rates)
    derivatives = {}
    for name, symbols in inputs.items():
        entering = [i for i, symbol in enumerate(symbols) if responds_to(equations, phi, symbol)]
        count = max(entering, default=0) + 1
        derivatives[name], unused = symbols[1:count], column(symbols[count:])
        last = ca.substitute(last, unused, ca.SX.zeros(unused.numel()))
    return (
        total_jacobian(equations, phi, equations.x),
        total_jacobian(equations, last, equations.x),
        derivatives,
    )


def _filter(
    b: PlantBuilder, design: ObserverDesign, name: str, reading: ca.SX, derivatives: int
) -> list[ca.SX]:
    """The filtered input and its derivatives."""
    rate, scale = design.filters[name], design.model.variables[name].scale
    lags = [redeclare(b.state, design.model, name, inner_name("filtered", name))]
    for order in range(1, derivatives + 1):
        lags.append(b.state(inner_name(f"derivative{order}", name), 0.0, scale=scale * rate**order))
    symbol = b.parameter(inner_name("rate", name), rate, design.model.rate_unit)
    gains = error_polynomial(len(lags), symbol, DEFAULT_DAMPING)
    for lag, following, gain in zip(lags, [*lags[1:], 0.0], gains, strict=True):
        b.ode(lag, following + gain * (reading - lags[0]))
    return lags


def _faded_inverse(b: PlantBuilder, design: ObserverDesign, jacobian: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The inverse of the chains' Jacobian, and a weight that falls from 1 to 0 as it turns singular."""
    corrected = list(design.corrected)
    scales = ca.diag(ca.DM(design.model.scales[corrected]))
    lengths = np.linalg.norm(design.reference, axis=1)
    rows = ca.diag(ca.DM(1 / lengths))
    inverse, determinant = solve_linear(rows @ jacobian[:, corrected] @ scales, ca.SX.eye(len(corrected)))
    inverse_at_design = np.linalg.inv(design.reference / lengths[:, None])
    ratio = float(np.linalg.norm(inverse_at_design)) / ca.norm_fro(inverse)
    meaning = "How strongly the states show in the measurements, relative to the design point"
    strength = b.output(f"{PREFIX}.strength", ca.if_else(ratio > 0, ratio, 0), scale=1.0, description=meaning)
    meaning = "The strength below which the correction fades"
    floor = b.parameter(f"{PREFIX}.floor", _DEFAULT_FLOOR, description=meaning)
    faded, sign = strength < floor, ca.if_else(determinant < 0, -1, 1)
    b.output(MAP_SIGN, ca.if_else(faded, 0, sign), scale=1.0, description="the observability map")
    return scales @ inverse @ rows, ca.if_else(faded, (strength / floor) ** 2, 1)


def _regular(model: Plant, slopes: ca.SX) -> ca.SX:
    """``slopes`` with zero for one that is infinite, as that of √h is in an empty tank."""
    unknowns = model.equations.unknowns
    nonzeros = (
        ca.if_else(ca.fabs(slope) < _INFINITE, slope, 0) if ca.depends_on(slope, unknowns) else slope
        for slope in (slopes.nz[number] for number in range(slopes.nnz()))
    )
    return ca.SX(slopes.sparsity(), ca.densify(column(nonzeros)))


def _outrunning_rate(model: Plant) -> ca.SX:
    """By how much the plant's present rate exceeds ten times that at its values, as when a batch is heated.

    Eigenvalues have no formula, so the present rate is the median size of the Jacobian's diagonal.
    """
    equations = model.equations
    diagonal = entries(_regular(model, ca.diag(total_jacobian(equations, equations.ode, equations.x))))
    rates = [ca.fabs(entry) for entry in diagonal if not entry.is_zero()]
    moving = ca.vertcat(equations.unknowns, equations.stack(driving_names(model)))
    if not rates or not ca.depends_on(column(rates), moving):
        return ca.SX(0)
    for _ in range((len(rates) - 1) // 2):  # each pass moves the greatest to the end, where it is dropped
        for i in range(len(rates) - 1):
            rates[i], rates[i + 1] = ca.fmin(*rates[i : i + 2]), ca.fmax(*rates[i : i + 2])
        rates.pop()
    median = functools.reduce(ca.fmax, rates)
    at_design = float(ca.evalf(ca.substitute(median, equations.symbols, ca.SX(model.vector))))
    return median - _QUICKENING * max(at_design, typical_rate(model, "higher"))


def _correction(
    copy: ModelCopy, design: ObserverDesign, name: str, coupling: ca.SX, weight: ca.SX, outrun: ca.SX
) -> ca.SX:
    """What the output ``name`` adds to the rates of the chains' coordinates."""
    b, chain, model = copy.builder, design.chains[name], design.model
    rate = b.parameter(inner_name("rate", name), chain.rate, model.rate_unit)
    if chain.speed_up and not outrun.is_zero():
        rate = ca.fmax(rate, chain.speed_up * outrun)
    damping = b.parameter(inner_name("damping", name), chain.damping) if chain.order > 1 else chain.damping
    online = b.parameter(inner_name("online", name), float(chain.online), scale=1.0)
    error = online * (redeclare(b.reading, model, name) - copy(model.equations[name]))
    coefficients = error_polynomial(chain.order, rate, damping)
    correction = continuous_gain(design.chains, name, coefficients, coupling) * error
    if chain.integral:
        scale = model.variables[name].scale * chain.rate**chain.index
        integral = b.state(inner_name("integral", name), 0.0, scale=scale)
        b.ode(integral, weight * coefficients[-1] * error)
        correction[positions(design.chains)[name][-1]] += integral if chain.spread else 0.0
    return correction


@dataclass(frozen=True)
class Chain:
    """One output and ``index`` - 1 of its derivatives, with the tuning of their error.

    Attributes:
        online: Whether it is read continuously, and not from laboratory samples.
        spread: Whether its integral state acts all the time, and not only when a sample is reported.
        speed_up: A default rate over the plant's, which it regains if the plant quickens; 0 for a given one.
    """

    index: int
    rate: float
    damping: float
    integral: bool = False
    online: bool = True
    deadbeat: bool = False
    spread: bool = True
    speed_up: float = 0.0

    @property
    def order(self) -> int:
        return self.index + self.integral


def positions(chains: Mapping[str, Chain]) -> dict[str, range]:
    """Where each chain stands among the coordinates of all."""
    ends = np.cumsum([chain.index for chain in chains.values()]).tolist()
    return {name: range(end - chains[name].index, end) for name, end in zip(chains, ends, strict=True)}


def continuous_gain(
    chains: Mapping[str, Chain], name: str, coefficients: Sequence[Any], coupling: ca.SX
) -> ca.SX:
    """What a unit error in the output ``name`` adds to the rates of the coordinates of all chains.

    A row of ``coupling`` is the derivative of one chain's last rate with respect to those coordinates. Where
    it is zero the gain is just the ``coefficients``. Otherwise this is Ackermann's formula by Horner's rule,
    in which a chain joins only at the powers below its own length: that leaves the error dynamics triangular.
    """
    places = positions(chains)
    gain = ca.SX.zeros(coupling.shape[1])
    gain[places[name][-1]] = 1.0
    for power, coefficient in zip(reversed(range(chains[name].index)), coefficients, strict=False):
        fed_back = coupling @ gain
        shifted = []
        for row, (other, place) in enumerate(places.items()):
            last = fed_back[row] if len(place) > power else ca.SX(0.0)
            shifted += [*(gain[i] for i in place[1:]), last + coefficient if other == name else last]
        gain = ca.vertcat(*shifted)
    return gain


def transition(order: int, elapsed: float) -> Array:
    """exp(Γt), which carries a chain of integrators over the time ``elapsed``, forwards or back."""
    terms = [elapsed**power / math.factorial(power) * np.eye(order, k=power) for power in range(order)]
    return np.asarray(sum(terms))


def sampled_gain(chain: Chain, interval: float) -> Array:
    """The correction for a unit error in a sample, as of the time when that was drawn.

    With samples ``interval`` apart, the error has the poles exp(s·interval) for the roots s of the chain's
    polynomial; deadbeat ones are zero. Ackermann's formula, with the interval as the unit of time.
    """
    order = chain.order
    roots = np.roots([1.0, *error_polynomial(order, chain.rate * interval, chain.damping)])
    step = transition(order, 1.0)
    polynomial = np.zeros((order, order))
    for coefficient in np.poly(np.zeros(order) if chain.deadbeat else np.exp(roots)).real:
        polynomial = polynomial @ step + coefficient * np.eye(order)
    seen = np.array([transition(order, count)[0] for count in range(1, order + 1)])
    return np.asarray(polynomial @ np.linalg.inv(seen)[:, -1] / interval ** np.arange(order))
