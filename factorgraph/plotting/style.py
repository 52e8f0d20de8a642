"""What the plots share: panels, colours, markers, labels and scales."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

#: Okabe and Ito's colours, which colour-blind readers can tell apart; each has its own marker too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
MARKERS = "osD^vP*X"
#: A panel's size, in inches.
PANEL_WIDTH = 5.4
PANEL_HEIGHT = 4.2
#: A strip's height, in inches: that of its axis and label, and that of each line in it.
STRIP_MARGIN = 0.6
LINE_HEIGHT = 0.25
#: Small enough that a legend of eight curves leaves the data in view.
LEGEND_FONT_SIZE = 8
#: The scale is logarithmic if the largest value is over this many times the smallest.
LOGARITHMIC_SPAN = 20
#: It reaches no lower than this by default, where double precision ends.
LEAST_SHOWN = 1e-16

BER_LABEL = "bit error rate"
CHANGE_LABEL = "D, the mean squared change of m"


def panels(count: int) -> tuple[Figure, list[Axes]]:
    size = (PANEL_WIDTH * count, PANEL_HEIGHT)
    figure, axes = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)
    for panel in axes[0]:
        panel.grid(alpha=0.25)
    return figure, list(axes[0])


def panels_over_strips(count: int, strips: int, lines: int) -> tuple[Figure, list[Axes]]:
    """A row of panels and then, below it, a row of low strips with room for one value on each of their `lines`."""
    if not strips:
        return panels(count)
    heights = (PANEL_HEIGHT, STRIP_MARGIN + LINE_HEIGHT * lines)
    figure = plt.figure(figsize=(PANEL_WIDTH * count, sum(heights)), layout="constrained")
    # Each row is laid out alone, so that a strip's long labels take no room from the panel above it.
    upper, lower = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    axes = [*upper.subplots(1, count, squeeze=False)[0], *lower.subplots(1, strips, squeeze=False)[0]]
    for panel in axes:
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def marked(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": MARKERS[index % len(MARKERS)], "markersize": 4.5}


def literal(text: str) -> str:
    """A user's label as it stands: matplotlib takes $ for mathematics, and leaves _names out of legends."""
    escaped = text.replace("$", r"\$")
    return "\N{ZERO WIDTH SPACE}" + escaped if text.startswith("_") else escaped


def label_by_iteration(axes: Axes, ylabel: str) -> None:
    axes.set(xlabel="iteration", ylabel=ylabel)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def finish(axes: Axes, least: float = LEAST_SHOWN) -> None:
    """Add the legend, and take a logarithmic scale, down to `least`, if the values span a wide range."""
    by_line = [np.asarray(line.get_ydata(), float) for line in axes.lines]
    values = np.concatenate(by_line) if by_line else np.zeros(0)
    values = values[values > 0]
    if values.size and values.max() > max(LOGARITHMIC_SPAN * values.min(), least):
        axes.set_yscale("log")
        axes.set_ylim(max(values.min() / 2, least), values.max() * 2)
    handles, _ = axes.get_legend_handles_labels()
    if handles:
        axes.legend(fontsize=LEGEND_FONT_SIZE)
