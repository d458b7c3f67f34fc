"""Finding where gauges, continuous functions along a path, change sign."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...arrays import Array, Mask
from .path import Node, Path

Gauges = Callable[[Node], Array]

_ROUNDS = 24
_FINEST = 1e-8
_CAUTION = 3.0
_MOST_ADDED = 2000
_BRACKET = 1e-5
_LEAST_HALVINGS = 3


@dataclass(frozen=True)
class Bracket:
    """Two nodes, all but the same, with the gauges at each."""

    first: Node
    second: Node
    before: Array
    after: Array

    @property
    def changed(self) -> Mask:
        return np.asarray(((self.before > 0) != (self.after > 0)) & np.isfinite(self.before + self.after))

    def root(self, gauge: int) -> Array:
        """The point at which one of the changed gauges is zero, by interpolation."""
        share = self.before[gauge] / (self.before[gauge] - self.after[gauge])
        return np.asarray(self.first.point + share * (self.second.point - self.first.point))


@np.errstate(all="ignore")
def refined(path: Path, nodes: list[Node], gauges: Gauges) -> list[Node]:
    """``nodes``, and more wherever a gauge could cross zero and come back between two of them."""
    nodes, most = list(nodes), len(nodes) + _MOST_ADDED
    values = [gauges(node) for node in nodes]
    lengths = [path.length(b.point - a.point, a) for a, b in pairwise(nodes)]
    for _ in range(_ROUNDS if len(nodes) > 2 else 0):
        count = len(nodes)
        for k in np.flatnonzero(_doubtful(np.array(values), np.array(lengths)))[::-1]:
            if len(nodes) < most and (middle := path.between(nodes[k], nodes[k + 1])):
                nodes.insert(k + 1, middle)
                values.insert(k + 1, gauges(middle))
                lengths[k : k + 1] = [lengths[k] / 2] * 2
        if len(nodes) == count:
            break
    return nodes


def _doubtful(values: Array, lengths: Array) -> Mask:
    """The intervals on which some gauge bends enough both to turn round and to reach zero."""
    changes = np.diff(values, axis=0)
    bends = np.abs(np.diff(changes / lengths[:, None], axis=0)) / (lengths[:-1] + lengths[1:])[:, None]
    bends = np.pad(bends, ((1, 1), (0, 0)))
    reach = _CAUTION * np.maximum(bends[:-1], bends[1:]) * lengths[:, None] ** 2
    clearance = np.where(
        values[:-1] * values[1:] < 0, 0.0, np.minimum(np.abs(values[:-1]), np.abs(values[1:]))
    )
    return np.asarray(((clearance < reach) & (np.abs(changes) < reach)).any(axis=1) & (lengths > _FINEST))


@np.errstate(all="ignore")
def brackets(path: Path, first: Node, second: Node, gauges: Gauges, halvings: int = 0) -> list[Bracket]:
    """Each change of sign between two neighbours, in order, narrowed by bisection."""
    whole = Bracket(first, second, gauges(first), gauges(second))
    if not whole.changed.any():
        return []
    # Where two paths cross, Newton's method loses the more digits the nearer it comes.
    enough = halvings >= _LEAST_HALVINGS or first.orientation != second.orientation
    narrow = enough and path.length(second.point - first.point, first) < _BRACKET
    middle = None if narrow else path.between(first, second)
    if middle is None:
        return [whole]
    halves = (first, middle), (middle, second)
    return [found for half in halves for found in brackets(path, *half, gauges, halvings + 1)]
