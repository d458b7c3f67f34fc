"""Estimates against time, with the readings and laboratory samples that they came from."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.figure import Figure

from ..arrays import Mask
from .style import COLOURS, GREY, AxesLike, legend, name_axes, panels


def plot_estimates(
    table: pd.DataFrame,
    samples: pd.DataFrame,
    flagged: Mask,
    names: Sequence[str],
    labels: Mapping[str, str],
    ax: AxesLike,
    title: str,
) -> Figure:
    """A panel shows whichever it finds of the columns ``name``, ``name_hat`` and ``name_std``."""
    figure, axes = panels(len(names), ax)
    times = table.index.to_numpy()
    for each, name in zip(axes, names, strict=True):
        estimate = table.get(f"{name}_hat")
        if estimate is None:
            each.plot(times, table[name])
        else:
            if name in table:
                each.plot(times, table[name].mask(flagged), color=GREY, linewidth=0.8, label="reading")
            each.plot(times, estimate, label=title)
        if name in samples:
            each.plot(samples.index, samples[name], "o", color=COLOURS[1], markersize=4, label="laboratory")
        each.set_ylim(each.get_ylim())  # the first, wide band would flatten the rest
        if f"{name}_std" in table:
            colour = next(line.get_color() for line in each.lines if line.get_label() == title)
            band = 2 * table[f"{name}_std"]
            each.fill_between(times, estimate - band, estimate + band, color=colour, alpha=0.2, lw=0)
        if flagged.any():
            height = each.get_xaxis_transform()
            each.fill_between(
                times, 0, 1, flagged.tolist(), color=COLOURS[4], alpha=0.25, transform=height, label="flagged"
            )
        name_axes(each, labels["time"], labels[name])
        each.ticklabel_format(axis="y", useOffset=False)
        if len(each.get_legend_handles_labels()[1]) > 1:
            legend(each)
    return figure


def plot_singular_values(
    values: pd.Series, labels: tuple[str, str], name: str, ax: AxesLike = None
) -> Figure:
    """On a logarithmic axis, as a line called ``name``, so that several sets of sensors can share it."""
    figure, (axes,) = panels(1, ax)
    axes.plot(values.index, values.where(values > 0), "o-" if len(values) < 20 else "-", label=name)
    axes.set_yscale("log" if (values > 0).any() else "linear")
    axes.locator_params("x", integer=True)
    name_axes(axes, *labels)
    legend(axes)
    return figure
