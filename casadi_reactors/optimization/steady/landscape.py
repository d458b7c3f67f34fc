"""The objective over the steady states around an optimum, for its figure."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from ...arrays import Array, Indices, Mask
from ...box import Box
from ...data.units import Quantity, to_number
from ...errors import InputError, listing
from ...model.variables import Bounds, Range, read_bounds
from ...plots.points import Landscape
from ...solvers.roots.steady import steady_system
from .following import growth_rates
from .problem import SteadyProblem

_POINTS = {1: 121, 2: 61}  # along each axis, by their number: smooth contours in under a second
_ROUGH_POINTS = 16  # enough to tell the feasible share of a window, at a fifteenth of the cost
_ZOOMS = 4.0 ** np.arange(7)  # the first takes in the whole range, the last a 2000th of it
_VISIBLE = 0.06  # of a window: a region that shows its shape and a few contours
_WORTH_A_ZOOM = 1.5  # the tip of a wedge has the same share in any window, and is no reason to narrow it
_SMALL_MOVE = 0.03  # of a variable's size: a jump to another branch that is smaller would hardly show


def landscapes(
    problem: SteadyProblem,
    over: Sequence[str] | Mapping[str, Bounds],
    marks: Mapping[str, Mapping[str, Quantity]],
    stable: bool,
) -> list[Landscape]:
    """One map for two variables, or else a slice for each. The problem's plant stands at the optimum.

    With ``stable``, stability counts as one more limit.
    """
    plant = problem.plant
    names = [plant.variable(name).name for name in ([over] if isinstance(over, str) else over)]
    groups = [names] if len(names) == 2 else [[name] for name in names]
    views = []
    for group in groups:
        asked = [over[name] if isinstance(over, Mapping) else None for name in group]
        places = {title: _place(problem, title, point, group) for title, point in marks.items()}
        window = Box(*np.transpose([_range(problem, *pair) for pair in zip(group, asked, strict=True)]))
        if not any(asked):
            window = _close_up(problem, group, window, [place[:-1] for place in places.values()])
        axes = _axes(window, _POINTS[len(group)])
        heights, room = _objective_over(problem, group, axes, stable)
        optimum = (*(plant[name] for name in group), _objective(problem, plant.vector[None])[0])
        labels = [plant.variables[name].label for name in group]
        views.append(Landscape(axes, labels, heights, room, optimum, places))
    return views


def _range(problem: SteadyProblem, name: str, asked: Bounds | None) -> Range:
    if name not in problem.decisions:
        raise InputError(
            f"{name} is not solved for, so it cannot be an axis. Use {listing(problem.decisions)}."
        )
    variable, value = problem.plant.variables[name], problem.plant[name]
    lower, upper = problem.ranges.ranges[name]
    if asked or name not in problem.free or lower == upper:
        lower, upper = read_bounds(asked or (variable.lower, variable.upper), variable.unit, name)
    reach = 0.5 * max(abs(value), variable.scale)
    return lower if np.isfinite(lower) else value - reach, upper if np.isfinite(upper) else value + reach


def _axes(window: Box, points: int) -> list[Array]:
    return list(np.linspace(window.lower, window.upper, points, axis=1))


def _close_up(problem: SteadyProblem, names: list[str], whole: Box, marks: Sequence[Array]) -> Box:
    """The widest window around the optimum and the ``marks`` in which the feasible region shows well."""
    points = np.array([[problem.plant[name] for name in names], *marks])
    best, best_share = whole, 0.0
    for zoom in _ZOOMS:
        reach = (whole.upper - whole.lower) / zoom
        window = Box(whole.clip(points.min(axis=0) - reach), whole.clip(points.max(axis=0) + reach))
        room = _objective_over(problem, names, _axes(window, _ROUGH_POINTS))[1]
        share = (room >= 0).all(axis=-1).mean()
        if share > _WORTH_A_ZOOM * best_share:
            best, best_share = window, share
        if share > _VISIBLE:
            break
    return best


def _place(problem: SteadyProblem, title: str, point: Mapping[str, Quantity], names: list[str]) -> Array:
    """The coordinates of a marked point and the objective there."""
    if missing := [name for name in names if name not in point]:
        raise InputError(f"The mark {title!r} needs a value of {listing(missing)}.")
    place = [to_number(point[name], problem.plant.unit_of(name), name) for name in names]
    path = np.linspace([problem.plant[name] for name in names], place, 20)
    vector = problem.plant.vector[None]
    for step in path:
        vector = _steady_at(problem, names, step[None], vector)
    return np.append(place, _objective(problem, vector))


def _objective_over(
    problem: SteadyProblem, names: list[str], axes: list[Array], stable: bool = False
) -> tuple[Array, Array]:
    """Spread outwards from the optimum, each point solved from its nearest solved one, to keep the branch."""
    plant = problem.plant
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    vectors = np.tile(plant.vector, (*grid.shape[:-1], 1))
    front = np.zeros(grid.shape[:-1], dtype=bool)
    front[tuple(np.argmin(np.abs(axis - plant[name])) for axis, name in zip(axes, names, strict=True))] = True
    solved, tried = np.zeros_like(front), front.copy()
    while front.any():
        vectors[front] = _on_same_branch(problem, names, grid[front], vectors[front])
        solved |= front & np.isfinite(vectors).all(axis=-1)
        nearest = _solved_neighbours(solved)
        front = (nearest >= 0) & ~tried
        vectors[front] = vectors.reshape(solved.size, -1)[nearest[front]]
        tried |= front
    vectors[~solved] = np.nan
    rows = vectors.reshape(-1, len(plant.vector))
    room = -problem.ranges.excess(rows)
    if stable:
        decay = -growth_rates(problem, rows)
        room = np.column_stack([room, decay / np.nanmax(np.abs(decay))])
    return _objective(problem, rows).reshape(solved.shape), room.reshape(*solved.shape, -1)


def _solved_neighbours(solved: Mask) -> Indices:
    """For each point of a grid the flat position of its nearest solved neighbour, or -1 if it has none."""
    positions = np.pad(
        np.where(solved, np.arange(solved.size).reshape(solved.shape), -1), 1, constant_values=-1
    )
    nearest = np.full(solved.shape, -1)
    for shifts in sorted(product(range(3), repeat=solved.ndim), key=lambda shifts: -shifts.count(1)):
        shifted = positions[tuple(map(slice, shifts, np.add(shifts, solved.shape)))]
        nearest = np.where(nearest < 0, shifted, nearest)
    return nearest


def _on_same_branch(problem: SteadyProblem, names: list[str], values: Array, neighbours: Array) -> Array:
    """The steady rows at ``values``, with NaN where one lies past a fold: it does not lead back."""
    plant, rows = problem.plant, _steady_at(problem, names, values, neighbours)
    sizes = np.abs(neighbours) + plant.scales[: len(plant.vector)]
    far = np.flatnonzero((np.abs(rows - neighbours) > _SMALL_MOVE * sizes).any(axis=1))
    if far.size:
        back = _steady_at(problem, names, neighbours[far][:, list(map(plant.index, names))], rows[far])
        rows[far[~(np.abs(back - neighbours[far]) < _SMALL_MOVE**2 * sizes[far]).all(axis=1)]] = np.nan
    return rows


def _steady_at(problem: SteadyProblem, names: list[str], values: Array, guesses: Array) -> Array:
    """Steady rows (x, z, p) with ``names`` at ``values``, bounds aside; NaN where there is none."""
    plant = problem.plant
    kept = problem.free if set(names) <= set(problem.free) else names
    if len(kept) != len(problem.free):
        raise InputError(f"Plot over free variables, or over exactly {len(problem.free)} variables.")
    unknowns = tuple(name for name in problem.decisions if name not in kept)
    vectors, at = guesses.copy(), [plant.index(name) for name in unknowns]
    vectors[:, [plant.index(name) for name in names]] = values
    if unknowns:
        system = steady_system(plant, unknowns)
        roots = system.solve(vectors[:, at], np.delete(vectors, at, axis=1), Box.open(len(at)))
        vectors[:, at] = roots.points
        vectors[~roots.converged] = np.nan
    return vectors


def _objective(problem: SteadyProblem, vectors: Array) -> Array:
    return problem.goal.sign * problem.costs(vectors)
