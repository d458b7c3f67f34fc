"""Data beside a model: residuals, profiles and bands."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import COLOURS, GREY, AxesLike, legend, name_axes, panels

_MANY_POINTS = 200


def plot_fit(
    table: pd.DataFrame,
    against: str,
    labels: Mapping[str, str],
    headings: Mapping[str, str],
    joined: bool,
    ax: AxesLike = None,
) -> Figure:
    """Two panels for each variable in ``headings``, which heads its residuals. A ``joined`` fit is a line."""
    figure, axes = panels(2 * len(headings), ax, columns=2 if len(headings) > 1 else 1)
    several = table["experiment"].nunique() > 1
    for name, values, errors in zip(headings, axes[::2], axes[1::2], strict=True):
        for number, rows in table[table["variable"] == name].groupby("experiment"):
            rows, colour = rows.sort_values(against, kind="stable"), COLOURS[(number - 1) % len(COLOURS)]
            _dots(
                values,
                rows[against],
                rows["measured"],
                colour,
                f"experiment {number}" if several else "measured",
            )
            _dots(errors, rows[against], rows["residual"], colour)
            style = "-" if joined or against == "fitted" else "+"
            values.plot(rows[against], rows["fitted"], style, color="black", linewidth=1, label="fitted")
        errors.axhline(0, color=GREY, linewidth=0.8)
        across = f"fitted {labels[name]}" if against == "fitted" else labels[against]
        name_axes(values, across, labels[name])
        name_axes(errors, across, headings[name])
    legend(axes[0])
    return figure


def _dots(ax: Axes, x: pd.Series, y: pd.Series, colour: str, label: str | None = None) -> None:
    many = len(x) > _MANY_POINTS
    ax.plot(x, y, "o", color=colour, markersize=1.5 if many else 4, alpha=0.7, rasterized=many, label=label)


def plot_profile(
    sse: pd.Series, threshold: float, interval: tuple[float, float], heading: str, ax: AxesLike = None
) -> Figure:
    figure, (axes,) = panels(1, ax)
    axes.plot(sse.index, sse, ".-", label="least SSE")
    axes.axhline(threshold, color=GREY, linestyle="--", label="threshold")
    axes.axvspan(*np.clip(interval, sse.index[0], sse.index[-1]), alpha=0.12, label="interval")
    name_axes(axes, heading, "SSE")
    legend(axes)
    return figure


def plot_bands(table: pd.DataFrame, against: str, labels: Mapping[str, str], ax: AxesLike = None) -> Figure:
    """A panel for each of ``labels`` but ``against``. Extrapolated rows are dashed, in another colour."""
    names = [name for name in labels if name != against]
    figure, axes = panels(len(names), ax)
    table = table.sort_values(against, kind="stable")
    inside = ~table["extrapolated"]
    # The dashed part reaches to the neighbouring rows, so that the curve has no holes.
    outside = ~(inside & inside.shift(1, fill_value=True) & inside.shift(-1, fill_value=True))
    parts = ((inside, "-", COLOURS[0], "within the data"), (outside, "--", COLOURS[1], "extrapolated"))
    for each, name in zip(axes, names, strict=True):
        for rows, style, colour, text in parts:
            if rows.any():
                value, lower, upper = (table[name + end].where(rows) for end in ("", "_lower", "_upper"))
                each.plot(
                    table[against],
                    value,
                    style,
                    color=colour,
                    label=text,
                    marker="." if len(table) < 20 else "",
                )
                each.fill_between(table[against], lower, upper, color=colour, alpha=0.2, linewidth=0)
        name_axes(each, labels[against], labels[name])
    legend(axes[0])
    return figure
