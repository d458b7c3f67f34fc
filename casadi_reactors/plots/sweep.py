"""The figures of a sweep against the values that were varied."""

import itertools

import pandas as pd
from matplotlib.figure import Figure

from .style import COLOURS, AxesLike, legend, name_axes, panels

_MOST_VARIED = 4


def plot_sweep(varied: pd.DataFrame, figures: pd.DataFrame, failed: pd.Series, ax: AxesLike = None) -> Figure:
    """A row of panels for each figure, and a column for each of the most influential varied values."""
    ranks = figures.astype(float).rank()
    both = pd.concat([varied.rank(), ranks], axis=1, ignore_index=True).corr().abs()
    influence = both.iloc[: varied.shape[1], varied.shape[1] :].max(axis=1).fillna(0)
    shown = varied.columns[sorted(influence.nlargest(_MOST_VARIED).index)]

    figure, axes = panels(len(shown) * figures.shape[1], ax, columns=len(shown))
    for axis, (y, x) in zip(axes, itertools.product(figures, shown), strict=True):
        axis.plot(varied[x], figures[y].astype(float), ".", color=COLOURS[0], alpha=0.7)
        if failed.any():
            bottom = axis.get_xaxis_transform()
            at = varied[x][failed]
            axis.plot(at, [0.03] * len(at), "x", color=COLOURS[1], transform=bottom, label="failed")
        name_axes(axis, x, y)
    legend(axes[0])
    return figure
