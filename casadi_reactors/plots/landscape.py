"""An objective over one or two variables, with the optimum marked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..arrays import Array, Mask
from ..data.units import format_quantity
from .style import COLOUR_MAP, COLOURS, GREY, AxesLike, legend, literal, name_axes, panels

_BROKEN = "#E4E4E4"
_ON_THE_LIMIT = -1e-7


@dataclass(frozen=True)
class Landscape:
    """``heights`` and ``room`` lie on the grid of ``axes``. Room has a layer a limit, negative where broken.

    ``optimum`` and each of ``marks`` hold the coordinates and then the height.
    """

    axes: Sequence[Array]
    labels: Sequence[str]
    heights: Array
    room: Array
    optimum: Sequence[float]
    marks: Mapping[str, Array]

    @property
    def feasible(self) -> Mask:
        return np.asarray((self.room >= _ON_THE_LIMIT).all(axis=-1) & np.isfinite(self.heights))


def plot_landscapes(views: Sequence[Landscape], heading: str, ax: AxesLike) -> Figure:
    figure, axes = panels(len(views), ax)
    for view, each in zip(views, axes, strict=True):
        (_draw_map if len(view.axes) == 2 else _draw_slice)(each, view, heading)
        points = {"optimum": np.array(view.optimum), **view.marks}
        for (title, point), marker in zip(points.items(), cycle("*osD^"), strict=False):
            each.plot(
                *point[:2],
                marker,
                markersize=14 if marker == "*" else 8,
                color=COLOURS[1] if marker == "*" else "white",
                markeredgecolor="black",
                label=f"{title}: {format_quantity(point[-1])}" if np.isfinite(point[-1]) else title,
                clip_on=False,
                zorder=5,
            )
    legend(axes[0])
    return figure


def _draw_slice(ax: Axes, view: Landscape, heading: str) -> None:
    if not view.feasible[np.isfinite(view.heights)].all():
        ax.plot(view.axes[0], view.heights, ":", color=GREY, label="limit broken")
    ax.plot(view.axes[0], np.where(view.feasible, view.heights, np.nan), color=COLOURS[0])
    name_axes(ax, view.labels[0], heading)


def _draw_map(ax: Axes, view: Landscape, heading: str) -> None:
    shown = np.append(view.heights[view.feasible], view.optimum[-1])
    # The poorest tenth would take most of the colours.
    low, high = np.percentile(shown, [10, 90])
    levels = MaxNLocator(12).tick_values(min(low, view.optimum[-1]), max(high, view.optimum[-1]))
    filled = ax.contourf(*view.axes, view.heights.T, levels, cmap=COLOUR_MAP, extend="both")
    ax.figure.colorbar(filled, ax=ax, label=literal(heading))
    # Each limit is drawn alone: the least of them has creases, which would make the border ragged.
    for room in view.room.T:
        if (room < _ON_THE_LIMIT).any():
            ax.contourf(*view.axes, room, [np.nanmin(room) - 1, _ON_THE_LIMIT], colors=[_BROKEN])
    if not view.feasible.all():
        ax.set_facecolor(_BROKEN)  # where there is no steady state at all
        ax.fill([], [], color=_BROKEN, label="not feasible")
    ax.grid(False)
    name_axes(ax, *view.labels)
