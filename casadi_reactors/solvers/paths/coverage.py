"""Whether points lie on a stretch of path that is already known."""

import numpy as np

from ...arrays import Array, Mask
from .path import Node, Path

_SAME_POINT = 2e-6


def passes_through(path: Path, first: Node, second: Node, point: Array) -> Node | None:
    """The node at ``point``, if the path reaches it between two neighbours."""
    chord, offset = second.point - first.point, point - first.point
    length = path.length(chord, first)
    if path.length(offset - chord / 2, first) > 0.55 * length:
        return None
    normal = ((first.tangent + second.tangent) / path.sizes(point) ** 2)[path.coordinates]
    share = float(normal @ offset[path.coordinates] / (normal @ chord[path.coordinates]))
    node = path.between(first, second, share) if -0.01 <= share <= 1.01 else None
    return node if node and path.length(node.point - point, node) < 1e-3 * length + 1e-9 else None


@np.errstate(all="ignore")
def covered(path: Path, nodes: list[Node], points: Array) -> Mask:
    """Which of ``points`` lie on the path through ``nodes``. All unknowns must be coordinates."""
    places, sizes = np.array([node.point for node in nodes]), np.array([node.sizes for node in nodes])
    tangents = np.array([node.tangent for node in nodes])
    middles, chords = (places[:-1] + places[1:]) / 2, np.diff(places, axis=0) / sizes[:-1]
    lengths = np.linalg.norm(chords, axis=1)
    distances = np.array([np.linalg.norm((point - middles) / sizes[:-1], axis=1) for point in points])
    which, segment = np.nonzero(distances.reshape(-1, len(lengths)) < 0.55 * lengths + _SAME_POINT)

    offsets = (points[which] - places[segment]) / sizes[segment]
    ends = [tangents[segment + k] / sizes[segment] for k in (0, 1)]
    misses = _distance_from_cubic(offsets, chords[segment], *ends)
    found = np.zeros(len(points), dtype=bool)
    found[which[misses < _SAME_POINT]] = True
    # The cubic settles most points, and Newton's method the rest.
    for point, k in zip(which, segment, strict=True):
        found[point] = found[point] or passes_through(path, nodes[k], nodes[k + 1], points[point]) is not None
    return found


def _distance_from_cubic(offsets: Array, chords: Array, leaving: Array, arriving: Array) -> Array:
    """For each row, how far the offset is from the Hermite cubic over the chord with these tangents."""

    def along(vectors: Array) -> Array:
        return np.asarray(
            (vectors * chords).sum(axis=1, keepdims=True) / (chords**2).sum(axis=1, keepdims=True)
        )

    share = np.clip(along(offsets), 0, 1)
    bulge = (1 - share) * (leaving / along(leaving) - chords) - share * (arriving / along(arriving) - chords)
    return np.asarray(np.linalg.norm(offsets - share * chords - share * (1 - share) * bulge, axis=1))
