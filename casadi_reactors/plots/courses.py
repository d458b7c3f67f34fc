"""Planned courses in time: held controls as steps, and the limits that they come near."""

from collections.abc import Collection, Mapping

import pandas as pd
from matplotlib.figure import Figure

from .style import GREY, AxesLike, name_axes, panels

_NEAR = 0.25  # of the range that a curve covers


def plot_courses(
    table: pd.DataFrame,
    held: Collection[str],
    limits: Mapping[str, tuple[float, float]],
    labels: Mapping[str, str],
    ax: AxesLike = None,
) -> Figure:
    """One panel for each column of ``table``."""
    figure, axes = panels(len(table.columns), ax)
    for each, (name, series) in zip(axes, table.items(), strict=True):
        each.plot(series.index, series, drawstyle="steps-post" if name in held else "default", label=name)
        margin = _NEAR * (series.max() - series.min())
        for limit in limits.get(name, ()):
            if series.min() - margin <= limit <= series.max() + margin:
                each.axhline(limit, color=GREY, linestyle=":", linewidth=1)
        name_axes(each, labels["time"], labels[name])
        if each.get_yscale() == "linear":
            each.ticklabel_format(axis="y", useOffset=False)
    return figure
