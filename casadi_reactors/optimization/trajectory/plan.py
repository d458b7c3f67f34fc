"""A course of the controls with the motion that goes with it: a guess, or a solution."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Indices
from ...solvers.collocation.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Plan:
    """The controls are constant on each stage, which spans one interval of the mesh or several.

    Attributes:
        stages: The stage of each interval.
        rows: (x, z, p) at the points of the mesh.
    """

    mesh: Mesh
    stages: Indices
    rows: Array

    @property
    def first_intervals(self) -> Indices:
        """Of each stage."""
        return np.flatnonzero(np.diff(self.stages, prepend=-1))

    @property
    def stage_count(self) -> int:
        return int(self.stages[-1]) + 1

    @property
    def knots(self) -> Array:
        """The edges of the stages."""
        return np.take(self.mesh.edges, np.append(self.first_intervals, -1))

    @property
    def middles(self) -> Array:
        """Of the stages."""
        return (self.knots[:-1] + self.knots[1:]) / 2

    @property
    def stage_rows(self) -> Array:
        """(x, z, p) as each stage begins."""
        return self.rows[self.first_intervals * (self.mesh.degree + 1)]

    def refined(self, interval_parts: Indices, stage_parts: Indices) -> "Plan":
        """The same motion with intervals and stages cut into equal parts. No edge is lost."""
        edges, knots = self.mesh.split(interval_parts).edges, Mesh(self.knots).split(stage_parts).edges
        # Parts come in powers of two, so a new knot is on an edge, but for rounding, or well clear of it.
        nearest = edges[np.searchsorted((edges[:-1] + edges[1:]) / 2, knots)]
        knots = np.where(np.abs(nearest - knots) < 1e-12 * edges[-1], nearest, knots)
        mesh = Mesh(np.union1d(edges, knots))
        inside = mesh.times_at(np.clip(mesh.rule.shares, 1e-6, 1 - 1e-6))
        return Plan(mesh, Mesh(knots).locate(mesh.edges[:-1]), self.mesh.interpolate(self.rows, inside))
