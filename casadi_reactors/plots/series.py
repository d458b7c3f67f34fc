"""Columns of a table against its index."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure

from .style import AxesLike, legend, name_axes, panels


def plot_series(
    table: pd.DataFrame, groups: Sequence[Sequence[str]], labels: Mapping[str, str], ax: AxesLike = None
) -> Figure:
    """One panel for each group of columns. ``labels`` heads the index and the first column of a group."""
    figure, axes = panels(len(groups), ax)
    shared = len(set(axes)) < len(groups)
    for each, group in zip(axes, groups, strict=True):
        for position, name in enumerate(group):
            each.plot(table.index, table[name], "--" if position else "-", label=name)
        name_axes(each, labels[table.index.name], "" if shared else labels[group[0]])
        if each.get_yscale() == "linear":
            each.ticklabel_format(axis="y", useOffset=False)
        if shared or len(group) > 1:
            legend(each)
    return figure
