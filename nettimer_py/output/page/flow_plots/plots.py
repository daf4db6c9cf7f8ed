"""A flow's evidence as one matplotlib figure of three panels: two of its pairs, one over time."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, NullLocator
from numpy.typing import NDArray

from nettimer_py.capacity import nettimer
from nettimer_py.output.cells import Row, as_printed
from nettimer_py.output.page.contents import Evidence
from nettimer_py.output.page.flow_plots.time_plot import time_panel
from nettimer_py.output.page.style import BLUE, GREY, LEGEND, ORANGE, VERMILION, styled

# In inches. Having matplotlib fit the panels to their labels would triple the time to draw them.
_WIDTH, _HEIGHT, _TITLE_HEIGHT = 7.6, 5.5, 0.3
_PAIRS_BOTTOM = 3.2
_TIME_PANEL = (0.92, 0.8, 6.4, 1.4, 0.74)  # left, bottom, width, height; the y label's distance
_LABEL_BELOW = 0.25
_TITLE_LETTERS = 76  # in a line
_MOST_POINTS = 1000
_RIVAL_APART = 0.1  # nearer to the chosen rate than this, a candidate is the same answer
_PLOTTED_RIVALS = 3


def rival_modes(row: Row, evidence: Evidence) -> NDArray[np.void]:
    """The most probable candidate rates that differ from the chosen one and from each other."""
    taken, places = [row["capacity_bps"]], []
    for place, rate_bps in enumerate(evidence.rivals["rate_bps"]):
        if not any(abs(rate_bps / other - 1) <= _RIVAL_APART for other in taken):
            taken.append(rate_bps)
            places.append(place)
    return evidence.rivals[places[:_PLOTTED_RIVALS]]


def flow_figure(row: Row, evidence: Evidence) -> Figure:
    with styled():
        figure = titled_figure(_HEIGHT)
        draw_pairs(figure, row, evidence, _PAIRS_BOTTOM)
        axes = panel(figure, *_TIME_PANEL)
        if len(evidence.timeline["time"]):
            time_panel(axes, evidence)
        else:
            _show_message(axes, "The flow is too short for a timeline.")
    return figure


def titled_figure(height: float, title: str | None = None) -> Figure:
    lines = textwrap.wrap(title or "", _TITLE_LETTERS)
    figure = Figure(figsize=(_WIDTH, height + _TITLE_HEIGHT * len(lines)))
    if title:
        below_top = 1 - _TITLE_HEIGHT / 3 / figure.get_figheight()
        figure.suptitle("\n".join(lines), y=below_top, fontweight="bold", fontsize=10)
    return figure


def draw_pairs(figure: Figure, row: Row, evidence: Evidence, bottom: float) -> None:
    """Two panels side by side, so many inches up the figure."""
    left = panel(figure, 0.92, bottom, 2.95, 2.05, 0.74)
    right = panel(figure, 4.62, bottom, 2.7, 2.05, 0.33)
    if len(evidence.pairs) and evidence.scores:
        shown = np.unique(np.linspace(0, len(evidence.pairs) - 1, _MOST_POINTS).astype(int))
        _pairs_panel(left, as_printed(row), *nettimer.rates(evidence.pairs[shown]))
        _density_panel(right, as_printed(row), evidence, shown)
    else:
        for axes in (left, right):
            _show_message(axes, "No pair has a measurable gap.")


def panel(
    figure: Figure, left: float, bottom: float, width: float, height: float, beside: float
) -> Axes:
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.xaxis.set_label_coords(0.5, -_LABEL_BELOW / height)
    axes.yaxis.set_label_coords(-beside / width, 0.5)
    return axes


def _show_message(axes: Axes, text: str) -> None:
    axes.set_axis_off()
    axes.text(0.5, 0.5, text, ha="center", color=GREY, transform=axes.transAxes)


def _limits(*rates: Any) -> tuple[float, float]:
    """Axis limits that hold nearly all the rates, and span a decade or more so that a sharp mode
    looks sharp."""
    ends = [np.quantile(r, [0.01, 0.995]) for r in map(_finite, rates) if len(r)]
    low, high = np.min(ends) / 1.4, np.max(ends) * 1.4
    widen = math.sqrt(max(10 * low / high, 1))
    return low / widen, high * widen


def _finite(rates: Any) -> NDArray[np.float64]:
    rates = np.atleast_1d(rates)
    return rates[np.isfinite(rates)]


def _rate_ticks(axis: Axis, limits: tuple[float, float]) -> None:
    decades = math.log10(limits[1] / limits[0])
    steps = (1, 2, 5) if decades < 1.3 else (1, 3) if decades < 2 else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=5 if steps == (1,) else 20))
    axis.set_major_formatter(EngFormatter("b/s"))
    axis.set_minor_locator(NullLocator())


def _pairs_panel(axes: Axes, row: Row, received: Any, sent: Any) -> None:
    dots: dict[str, Any] = {"s": 11, "alpha": 0.55, "linewidths": 0, "color": BLUE}
    limits = _limits(received, sent, row["capacity_bps"])
    axes.set(yscale="log", ylim=limits, ylabel="received rate")
    _rate_ticks(axes.yaxis, limits)
    if np.isnan(sent).all():
        axes.set(title="Received rate (no sent times at this end)", xlabel="pair, in order")
        axes.scatter(np.arange(len(received)), received, label="pair", **dots)
    else:
        axes.set(title="Received against sent rate", xlabel="sent rate", xscale="log", xlim=limits)
        _rate_ticks(axes.xaxis, limits)
        beyond = sent > limits[1] / 1.15
        axes.scatter(sent[~beyond], received[~beyond], label="pair", **dots)
        if beyond.any():
            edge = np.full(beyond.sum(), limits[1] / 1.1)
            axes.scatter(edge, received[beyond], marker=">", label="sent at once", **dots)
        axes.plot(limits, limits, color=GREY, linestyle=":", linewidth=1, label="x = y")
    if not math.isnan(row["capacity_bps"]):
        axes.axhline(row["capacity_bps"], color=VERMILION, linewidth=1, label="capacity")
    axes.legend(ncols=4, bbox_to_anchor=(0.42, -0.2), handlelength=1.2, **LEGEND)


def _density_panel(axes: Axes, row: Row, evidence: Evidence, shown: Any) -> None:
    assert evidence.scores
    received, _ = nettimer.rates(evidence.pairs)
    rivals_bps = rival_modes(row, evidence)["rate_bps"]
    limits = _limits(received, row["capacity_bps"], *rivals_bps)
    axes.set(title="Density and score", xlabel="received rate", ylabel="relative to the highest")
    axes.set(xscale="log", xlim=limits, ylim=(0, 1.08))
    _rate_ticks(axes.xaxis, limits)
    grid = np.unique(np.append(np.geomspace(*limits, 300), _finite(row["capacity_bps"])))
    distance = np.abs(received / grid[:, None] - 1) / nettimer.KERNEL_WIDTH
    density = np.maximum(1 - distance, 0).sum(axis=1)
    axes.fill_between(
        grid, density / max(density.max(), 1), color=BLUE, alpha=0.35, lw=0, label="density"
    )
    score = evidence.scores.f / np.max(np.nan_to_num(evidence.scores.f), initial=1e-9)
    axes.scatter(received[shown], score[shown], s=3, color=GREY, linewidths=0, label="f(x)")
    if not math.isnan(row["capacity_bps"]):
        axes.axvline(row["capacity_bps"], color=VERMILION, linewidth=1, label="chosen")
    for number, rate_bps in enumerate(rivals_bps):
        axes.axvline(rate_bps, color=ORANGE, ls="--", lw=1, label=None if number else "rival")
    axes.legend(ncols=4, bbox_to_anchor=(0.45, -0.2), handlelength=1.2, markerscale=2, **LEGEND)
