"""Steady states and their eigenvalues. Stable points are filled and unstable ones hollow."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..arrays import Mask
from ..data.units import label
from .style import COLOURS, GREY, AxesLike, legend, name_axes, panels


def mark_states(ax: Axes, x: ArrayLike, y: ArrayLike, stable: Mask) -> None:
    for name, chosen, face in (("stable", stable, "black"), ("unstable", ~stable, "white")):
        if chosen.any():
            points = np.asarray(x)[chosen], np.asarray(y)[chosen]
            ax.plot(*points, "o", color="black", markerfacecolor=face, label=name, zorder=5, clip_on=False)


def plot_states(x: ArrayLike, y: ArrayLike, stable: Mask, labels: tuple[str, str], ax: AxesLike) -> Figure:
    figure, (axes,) = panels(1, ax)
    mark_states(axes, x, y, stable)
    name_axes(axes, *labels)
    legend(axes)
    return figure


def plot_eigenvalues(eigenvalues: ArrayLike, rate_unit: str, ax: AxesLike = None) -> Figure:
    figure, (axes,) = panels(1, ax)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.plot(np.real(np.asarray(eigenvalues)), np.imag(np.asarray(eigenvalues)), "x", color=COLOURS[0])
    name_axes(axes, label("real part", rate_unit), label("imaginary part", rate_unit))
    return figure
