"""Columns of a table against its index."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .style import AxesLike, legend, name_axes, panels


def plot_series(
    table: pd.DataFrame,
    groups: Sequence[Sequence[str]],
    labels: Mapping[str, str],
    ax: AxesLike = None,
    title: str = "",
) -> Figure:
    """One panel for each group of columns. ``labels`` heads the index and the first column of a group.

    A ``title`` tells this table from others on the same axes, and gives its columns one colour.
    """
    figure, axes = panels(len(groups), ax)
    shared = len(set(axes)) < len(groups)
    for each, (main, *companions) in zip(axes, groups, strict=True):
        caption = f"{title} {main}".strip() if shared else title or main
        (line,) = each.plot(table.index, table[main], label=caption)
        for name in companions:
            style: dict[str, Any] = (
                {"color": line.get_color(), "linewidth": 0.8} if title else {"label": name}
            )
            each.plot(table.index, table[name], "--", **style)
        name_axes(each, labels[table.index.name], "" if shared else labels[main])
        if each.get_yscale() == "linear":
            each.ticklabel_format(axis="y", useOffset=False)
        if companions and not title:
            legend(each)
    if title or shared:
        legend(axes[0])
    return figure
