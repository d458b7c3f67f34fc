"""The places where equations switch, bend or peak, which an integrator's long step can pass unseen.

A landmark is an expression whose zero marks such a place: the difference of the sides of a comparison, the
argument of abs or tanh, or the d in a bell such as exp(-d²) or 1/(w² + d²). The equations may change within
no time at all, while a landmark varies as slowly as the states do, and so a few samples find it.
"""

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ...arrays import Array, Mask
from ...model.equations import column
from ...model.sigmoids import as_written

_BETWEEN_OPERANDS = {ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX}
_AT_ZERO = {ca.OP_FABS, ca.OP_SIGN, ca.OP_TANH, ca.OP_ERF, ca.OP_ATAN}
_AT_WHOLE_NUMBERS = {ca.OP_FLOOR, ca.OP_CEIL, ca.OP_FMOD}
_EVEN = {ca.OP_SQ, ca.OP_FABS, ca.OP_COSH}
_ARITHMETIC = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQRT, ca.OP_SQ}
# The operand that can make a bell, or a rounded corner.
_SHARPENING = {ca.OP_EXP: 0, ca.OP_INV: 0, ca.OP_DIV: 1, ca.OP_SQRT: 0, ca.OP_LOG: 0}
_DEEPEST = 5  # operations between a square and its bell, as in exp(-0.5 * (d**2 + e**2) / w**2)
_POWERS = {ca.OP_POW, ca.OP_CONSTPOW}
_MARKING = {*_BETWEEN_OPERANDS, *_AT_ZERO, *_AT_WHOLE_NUMBERS, *_SHARPENING, *_POWERS}

LADDER = 4.0 ** -np.arange(13)
"""Distances from a landmark, as shares of a step. A pulse beside it shows at one, whatever its width."""


def landmarks(expressions: ca.SX, moving: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The landmarks of ``expressions`` that depend on the symbols ``moving``: the edges, and the centres.

    A switch has one edge, and a window two. A bell has a centre, and what it takes the exponential or the
    inverse of counts as an edge, which dips towards zero there. The u of 1/(1 + exp(u)) or of exp(-exp(u))
    is an edge too.
    """
    edges: list[ca.SX] = []
    centres: list[ca.SX] = []
    for node in _nodes(expressions, _MARKING):
        operation, (operand, is_edge) = node.op(), _operand_of(node)
        turns = [d for d in _centres(operand, _DEEPEST) if operation == ca.OP_EXP or not d.is_leaf()]
        centres += turns
        edges += [operand] if is_edge or turns else []
        if operation == ca.OP_EXP:
            edges += [term.dep(0) for term in _terms(operand, _DEEPEST) if term.is_op(ca.OP_EXP)]
        elif not is_edge and operand.is_op(ca.OP_ADD):
            edges += [term.dep(0) for term in map(operand.dep, (0, 1)) if term.is_op(ca.OP_EXP)]
    return _depending_on(moving, column(edges)), _depending_on(moving, column(centres))


def poles(expressions: ca.SX, moving: ca.SX) -> ca.SX:
    """The denominators that are sums. Where K is small, S/(K + S) turns just before its pole."""
    sums = (node.dep(node.n_dep() - 1) for node in _nodes(expressions, {ca.OP_DIV, ca.OP_INV}))
    return _depending_on(moving, column(each for each in sums if each.is_op(ca.OP_ADD)))


def phases(marks: ca.SX, moving: ca.SX) -> ca.SX:
    """The angles by which periodic landmarks recur."""
    return _depending_on(moving, column(node.dep(0) for node in _nodes(marks, {ca.OP_SIN, ca.OP_COS})))


def _nodes(expressions: ca.SX, operations: set[int]) -> Iterator[ca.SX]:
    code = ca.Function("code", [column(ca.symvar(expressions))], [as_written(expressions)])
    nodes = code.instructions_sx()
    return (nodes[step] for step in range(code.n_instructions()) if code.instruction_id(step) in operations)


def _depending_on(moving: ca.SX, marks: ca.SX) -> ca.SX:
    return column([marks[sorted(set(ca.jacobian_sparsity(marks, moving).row())), 0]])


def _operand_of(node: ca.SX) -> tuple[ca.SX, bool]:
    """What decides a marking operation, and whether its zero is an edge in any case."""
    operation = node.op()
    if operation in _SHARPENING:
        return node.dep(_SHARPENING[operation]), False
    if operation in _POWERS:  # 10^(-d²) and (1 + d²)^-n are bells, and a positive power makes none
        base, exponent = node.dep(0), node.dep(1)
        is_positive = exponent.is_constant() and float(exponent) > 0
        return base if exponent.is_leaf() and not is_positive else exponent, False
    if operation in _AT_WHOLE_NUMBERS:
        return ca.sin(np.pi * node.dep(0) / (node.dep(1) if operation == ca.OP_FMOD else 1)), True
    return node.dep(0) - node.dep(1) if operation in _BETWEEN_OPERANDS else node.dep(0), True


def _centres(node: ca.SX, depth: int) -> Iterator[ca.SX]:
    operation = node.op()
    if operation in _EVEN or (operation in _POWERS and _is_even(node.dep(1))):
        yield node.dep(0)
    elif operation in (ca.OP_SIN, ca.OP_COS):
        yield ca.sin(2 * node.dep(0))
    elif depth and operation in _ARITHMETIC | _POWERS:
        operands = [node.dep(k) for k in range(node.n_dep())]
        if operation == ca.OP_MUL and _share_a_symbol(*operands):  # as in -a * (z - c) * (z - c)
            yield from (each for each in operands if each.is_op(ca.OP_ADD) or each.is_op(ca.OP_SUB))
        for operand in operands:
            yield from _centres(operand, depth - 1)


def _terms(node: ca.SX, depth: int) -> Iterator[ca.SX]:
    """What ``node`` is made of by arithmetic alone."""
    if depth and node.op() in _ARITHMETIC:
        for k in range(node.n_dep()):
            yield from _terms(node.dep(k), depth - 1)
    else:
        yield node


def _share_a_symbol(one: ca.SX, other: ca.SX) -> bool:
    first, second = (
        {term.name() for term in _terms(node, _DEEPEST) if term.is_symbolic()} for node in (one, other)
    )
    return not first.isdisjoint(second)


def _is_even(exponent: ca.SX) -> bool:
    return bool(exponent.is_constant()) and float(exponent) % 2 == 0


@np.errstate(invalid="ignore")
def crossings(values: Array, noise: Array) -> Mask:
    """[interval, landmark]: whether it changes sign between two rows, by more than ``noise``."""
    before, after = values[:-1], values[1:]
    return np.asarray(((before < 0) != (after < 0)) & (np.abs(after - before) > noise))


@np.errstate(invalid="ignore")
def pulses(values: Array) -> Array:
    """[rung, ...]: by how much ``values`` [rung of the `LADDER`, side, ...] stand out further in.

    They are held against the range of each rung and the next, widened by twice its width. So neither a jump
    nor a kink stands out.
    """
    highest, lowest = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    high, low = np.fmax(highest[:-2], highest[1:-1]), np.fmin(lowest[:-2], lowest[1:-1])
    peak, trough = np.fmax.accumulate(highest[:1:-1])[::-1], np.fmin.accumulate(lowest[:1:-1])[::-1]
    return np.asarray(np.fmax(peak - high, low - trough) - 2 * (high - low))


@np.errstate(all="ignore")
def dips(times: Array, values: Array, noise: Array) -> Mask:
    """[interval, landmark]: whether it may reach zero and return between two rows.

    It may if the parabola through three rows turns there, at less than half the largest of the three.
    """
    lengths = np.diff(times)[:, None]
    slopes = np.diff(values, axis=0) / lengths
    curvatures = np.diff(slopes, axis=0) / (lengths[:-1] + lengths[1:])
    middle, middle_slopes = values[1:-1], slopes[:-1] + curvatures * lengths[:-1]
    offsets = -middle_slopes / (2 * curvatures)
    side = np.where(middle < 0, -1.0, 1.0)
    lowest = side * (middle + middle_slopes * offsets / 2)
    highest = np.maximum(side * values[:-2], side * values[2:])
    # The vertex is nearest to the middle row, but for the first and the last rows, which have one neighbour.
    earliest, latest = -lengths[:-1] / 2, lengths[1:] / 2
    earliest[0], latest[-1] = -lengths[0], lengths[-1]
    turning = (offsets >= earliest) & (offsets <= latest) & (side * curvatures > 0)
    deep = turning & (lowest < highest / 2) & (highest - lowest > noise)
    found = np.zeros(slopes.shape, dtype=bool)
    found[:-1] |= deep & (offsets <= 0)
    found[1:] |= deep & (offsets >= 0)
    return found
