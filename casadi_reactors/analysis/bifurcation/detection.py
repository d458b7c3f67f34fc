"""The special points of one branch."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...arrays import Array
from ...solvers.defining import DefiningSystem
from ...solvers.paths.events import Bracket, brackets, refined
from ...solvers.paths.path import Node, Path
from ...solvers.steady import steady_violations
from .local import spectrum
from .locating import locate_fold, locate_hopf
from .points import BranchPoint, Corner, SpecialPoint

# The gauges: the parameter's slope, the orientation, and then the real parts of the eigenvalues.
_TURN, _CROSSING, _RATES = 0, 1, 2
_VERTICAL = 1e-11
_ROUNDING = 1e-13  # of the fastest eigenvalue
_NEUTRAL = 1e-10  # of an eigenvalue's own size
_ABRUPT = 1e-2


@dataclass(frozen=True)
class Row:
    """One row of a diagram: the plant's (x, z, p), the rightmost real part, and the special point if any."""

    vector: Array
    growth: float
    stable: bool
    special: SpecialPoint | None = None


def read_rates(system: DefiningSystem, slopes: Array) -> Array:
    """The real parts of the eigenvalues, rightmost first, and in a second row the noise in each."""
    values = spectrum(slopes, system.plant.equations.nx, system.count)
    sizes = np.abs(values)
    return np.array([values.real, _ROUNDING * sizes.max(initial=0.0) + _NEUTRAL * sizes])


def survey(system: DefiningSystem, path: Path, nodes: list[Node]) -> list[Row]:
    """The rows of a branch: its nodes, more where two special points may hide, and those points.

    Counting the eigenvalues on the right of the axis cannot mistake a neutral saddle for a Hopf point.
    """
    nodes = refined(path, nodes, _smooth_gauges)
    typical = np.median(np.abs([_gauges(node) for node in nodes]), axis=0)
    rows = [_row(system, nodes[0])]
    for first, second in pairwise(nodes):
        for bracket in brackets(path, first, second, _gauges):
            point = _identify(system, path, bracket, typical)
            growth = max(point.eigenvalues.real, default=np.nan)
            rows.append(Row(point.plant.vector, growth, False, point))
        rows.append(_row(system, second))
    return rows


def _row(system: DefiningSystem, node: Node) -> Row:
    rates, noise = node.readings
    return Row(system.vectors(node.point), max(rates, default=np.nan), bool((rates < -noise).all()))


def _gauges(node: Node) -> Array:
    rates, noise = node.readings
    return np.concatenate([[node.tangent[-1] / node.sizes[-1] - _VERTICAL, node.orientation], rates - noise])


def _smooth_gauges(node: Node) -> Array:
    return np.delete(_gauges(node), _CROSSING)


def _identify(system: DefiningSystem, path: Path, bracket: Bracket, typical: Array) -> SpecialPoint:
    plant, (parameter,) = system.plant, system.parameters
    changed, sizes = bracket.changed, bracket.first.sizes
    crossing = _RATES + np.flatnonzero(changed[_RATES:])
    point = bracket.root(int(crossing[0] if crossing.size else np.argmax(changed)))
    smooth = not path.bends_sharply(bracket.first, bracket.second)

    if changed[_CROSSING]:
        return _as_it_is(BranchPoint, system, point)
    found: SpecialPoint | None = None
    if smooth and changed[_TURN]:
        found = locate_fold(plant, parameter, bracket.root(_TURN), sizes)
    elif smooth:
        critical = spectrum(path.evaluate(point).slopes, plant.equations.nx, system.count)[
            crossing[0] - _RATES
        ]
        if abs(critical.imag) > abs(critical.real):
            found = locate_hopf(plant, parameter, point, sizes, abs(critical.imag))
        elif (np.abs(bracket.after - bracket.before) < _ABRUPT * typical)[crossing].all():
            # With a symmetry, two real eigenvalues cross at once and the orientation stays.
            found = _as_it_is(BranchPoint, system, point)
    return found or _as_it_is(Corner, system, _corner(path, bracket))


def _corner(path: Path, bracket: Bracket) -> Array:
    """Tracing leaves one of the two nodes on the kink, and the other's tangent points at it."""
    first, second = bracket.first, bracket.second
    chord = second.point - first.point
    gap = path.length(chord, first)
    on_first = path.length(chord - gap * second.tangent, first) < path.length(
        chord - gap * first.tangent, first
    )
    return first.point if on_first else second.point


def _as_it_is(kind: type[SpecialPoint], system: DefiningSystem, point: Array) -> SpecialPoint:
    vector = system.vectors(point)
    residual = float(steady_violations(system.plant, vector[None]).max())
    return kind(system.plant.at(vector), system.parameters, residual)
