"""The special points of one branch."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...solvers.paths.events import Bracket, above_noise, refined, sign_changes
from ...solvers.paths.path import Node, Path
from ...solvers.programs.defining import DefiningSystem
from ...solvers.roots.steady import steady_violations
from .local import spectrum
from .locating import locate_fold, locate_hopf
from .points import BranchPoint, Corner, SpecialPoint

# The gauges: the parameter's slope, the orientation, and then the real parts of the eigenvalues.
_TURN, _CROSSING, _RATES = 0, 1, 2
_VERTICAL = 1e-9  # a slope of the parameter below this has no sign
_ROUNDING = 1e-14  # of the fastest eigenvalue
_NEUTRAL = 1e-10  # of an eigenvalue's own size
_ABRUPT = 1e-2  # of its usual size: a real part that changes by more has jumped
_BLURRED = 1e-4  # the length of path over which a crossing is uncertain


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
    typical = np.median(np.abs([node.readings[0] for node in nodes]), axis=0)

    def gauges(node: Node) -> Array:
        rates, noise = node.readings
        turn = above_noise(node.tangent[-1:] / node.sizes[-1], _VERTICAL)
        return np.concatenate([turn, [node.orientation], above_noise(rates, noise + _ROUNDING * typical)])

    nodes = refined(path, nodes, lambda node: np.delete(gauges(node), _CROSSING))
    rows = [[_row(system, node)] for node in nodes]
    found = sign_changes(path, nodes, gauges)
    for bracket in found:
        if _turns_at_a_fork(path, bracket, found):
            continue
        if point := _identify(system, path, bracket, typical):
            growth = max(point.eigenvalues.real, default=np.nan)
            rows[bracket.interval].append(Row(point.plant.vector, growth, False, point))
    return [row for group in rows for row in group]


def _row(system: DefiningSystem, node: Node) -> Row:
    rates, noise = node.readings
    return Row(system.vectors(node.point), max(rates, default=np.nan), bool((rates < -noise).all()))


def _turns_at_a_fork(path: Path, bracket: Bracket, others: list[Bracket]) -> bool:
    """The side branch of a pitchfork turns where it crosses, and that is no fold."""
    if bracket.changed[_CROSSING] or not bracket.changed[_TURN]:
        return False
    crossings = (other.first for other in others if other.changed[_CROSSING])
    return any(path.length(bracket.first.point - node.point, node) < _BLURRED for node in crossings)


def _identify(system: DefiningSystem, path: Path, bracket: Bracket, typical: Array) -> SpecialPoint | None:
    """What happens in ``bracket``. ``typical`` holds the usual size of each eigenvalue's real part."""
    plant, (parameter,), sizes = system.plant, system.parameters, bracket.first.sizes
    modes = np.flatnonzero(bracket.changed[_RATES:])
    gauge = _RATES + modes[0] if modes.size else np.argmax(bracket.changed)
    point = bracket.root(int(gauge))
    if bracket.changed[_CROSSING]:
        return _unrefined(BranchPoint, system, point)
    corner = _unrefined(Corner, system, _kink(path, bracket))
    if path.bends_sharply(bracket.first, bracket.second):
        return corner
    if bracket.changed[_TURN]:
        return locate_fold(plant, parameter, bracket.root(_TURN), sizes) or corner

    critical = spectrum(path.evaluate(point).slopes, plant.equations.nx, system.count)[modes[0]]
    if abs(critical.imag) > abs(critical.real):
        return locate_hopf(plant, parameter, point, sizes, abs(critical.imag)) or corner
    if (np.abs(bracket.after - bracket.before)[_RATES:] > _ABRUPT * typical)[modes].any():
        return corner
    # One real eigenvalue belongs to a fold or a crossing nearby. With a symmetry two cross at once.
    return _unrefined(BranchPoint, system, point) if modes.size > 1 else None


def _kink(path: Path, bracket: Bracket) -> Array:
    """Tracing leaves one of the two nodes on the kink, and the other's tangent points at it."""
    first, second = bracket.first, bracket.second
    chord = second.point - first.point
    misses = [
        path.length(chord - path.length(chord, first) * node.tangent, first) for node in (second, first)
    ]
    return first.point if misses[0] < misses[1] else second.point


def _unrefined(kind: type[SpecialPoint], system: DefiningSystem, point: Array) -> SpecialPoint:
    """A point that has no defining system, where bisection left it."""
    vector = system.vectors(point)
    residual = float(steady_violations(system.plant, vector[None]).max())
    return kind(system.plant.at(vector), system.parameters, residual)
