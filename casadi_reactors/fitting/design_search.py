"""The points that maximise det(PᵀP + Σ FᵢᵀFᵢ), for the prior's rows P and the effects Fᵢ of each point.

Fedorov's exchange replaces one point after another by the best of many candidates. L-BFGS-B then moves the
points freely, along d ln det = 2 Σ tr(M⁻¹ Fᵢᵀ dFᵢ). The two take turns until neither gains.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Indices
from ..progress import tracked
from .design_space import DesignSpace

_EXCHANGE_STARTS = 8  # exchanges have local optima, of which the best is usually met in three starts
_MOST_TURNS = 5  # the second rarely finds anything
_MOST_SWEEPS = 30  # every point is offered an exchange in each
_MOST_ITERATIONS = 100
_GAIN = 1e-7  # in ln det: no error changes visibly by less
_RIDGE = 1e-12  # of the information of an average design: it lets a singular start be improved
_STEP = 1e-4  # of a value's size: central differences then have eight digits


@dataclass(frozen=True, eq=False)
class DesignSearch:
    """``whitening`` takes the estimates to coordinates in which an average design has the information I."""

    space: DesignSpace
    prior: Array
    whitening: Array

    def best(self, candidates: Array, effects: Array, count: int) -> Array:
        """``count`` points, found from the ``candidates`` with these ``effects``."""
        effects, rng = effects @ self.whitening, np.random.default_rng(0)
        starts = rng.integers(len(candidates), size=(_EXCHANGE_STARTS, count))
        chosen = max(
            (self._exchanged(effects, start) for start in starts), key=lambda c: self._worth(effects[c])
        )
        for _ in tracked(range(_MOST_TURNS), "Designing"):
            distinct, counts = np.unique(chosen, return_counts=True)
            points = np.repeat(self._polished(candidates[distinct], counts), counts, axis=0)
            polished = self._effects(points)
            candidates, effects = np.vstack([points, candidates]), np.vstack([polished, effects])
            chosen = self._exchanged(effects, np.repeat(np.cumsum(counts) - 1, counts))
            if self._worth(effects[chosen]) < self._worth(polished) + 100 * _GAIN:
                break
        return points

    def _effects(self, points: Array) -> Array:
        return np.asarray(self.space.effects(points) @ self.whitening)

    def _information(self, effects: Array) -> Array:
        rows = np.vstack([self.prior @ self.whitening, *effects])
        return np.asarray(rows.T @ rows + _RIDGE * np.eye(rows.shape[1]))

    def _worth(self, effects: Array) -> float:
        return float(np.linalg.slogdet(self._information(effects))[1])

    def _exchanged(self, effects: Array, start: Indices) -> Indices:
        """Adding a point multiplies the determinant by det(I + F M⁻¹ Fᵀ)."""
        chosen, identity = start.copy(), np.eye(effects.shape[1])
        for _ in range(_MOST_SWEEPS):
            before = self._worth(effects[chosen])
            for slot in range(len(chosen)):
                values, vectors = np.linalg.eigh(self._information(effects[np.delete(chosen, slot)]))
                scaled = effects @ (vectors / np.sqrt(values.clip(_RIDGE)))
                gains = np.linalg.slogdet(identity + scaled @ scaled.transpose(0, 2, 1))[1]
                chosen[slot] = gains.argmax() if gains.max() > gains[chosen[slot]] + _GAIN else chosen[slot]
            if self._worth(effects[chosen]) < before + _GAIN:
                break
        return chosen

    def _polished(self, start: Array, counts: Indices) -> Array:
        """The best points near ``start``, each of which is measured so many times."""
        from scipy.optimize import Bounds, minimize

        box, weights = self.space.box, np.sqrt(counts)[:, None, None]
        widths = box.upper - box.lower
        # In a range that spans decades, a small value must move in small steps.
        sizes = np.where(start != 0, np.minimum(np.abs(start), widths), 1e-2 * widths).clip(self.space.finest)
        worst = -self._worth(weights * self._effects(start))

        def cost(moves: Array) -> tuple[float, Array]:
            points = box.clip(start + sizes * moves.reshape(start.shape))
            effects = weights * self._effects(points)
            if np.isnan(effects).any():
                return worst + 1, np.zeros(moves.size)
            pulls = 2 * effects @ np.linalg.inv(self._information(effects))
            slopes = [(pulls * weights * each).sum(axis=(1, 2)) for each in self._slopes(points, sizes)]
            return -self._worth(effects), -(np.column_stack(slopes) * sizes).ravel()

        bounds = Bounds(((box.lower - start) / sizes).ravel(), ((box.upper - start) / sizes).ravel())
        options = {"maxfun": _MOST_ITERATIONS, "ftol": 1e-13, "gtol": 1e-7}
        found = minimize(
            cost, np.zeros(start.size), method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return box.clip(start + sizes * found.x.reshape(start.shape)) if found.fun < worst else start

    def _slopes(self, points: Array, sizes: Array) -> list[Array]:
        """The derivatives of the effects along each variable; zero beside a place where the model fails."""
        slopes = []
        for along in np.eye(points.shape[1]):
            ahead, behind = (self.space.box.clip(points + side * _STEP * sizes * along) for side in (1, -1))
            change = np.subtract(*np.split(self._effects(np.vstack([ahead, behind])), 2))
            slopes.append(np.nan_to_num(change / ((ahead - behind) @ along)[:, None, None]))
        return slopes
