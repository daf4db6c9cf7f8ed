"""A flow's four graphs as one matplotlib figure, below the panels of its pairs if it has any."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from nettimer_py.output.page import style
from nettimer_py.output.page.flow_plots import plots
from nettimer_py.output.page.graphs import panels as graphs
from nettimer_py.output.page.graphs.contents import FlowGraphs

# In inches, from the top graph down: each one's bottom and height.
_GRAPH_PLACES = ((4.7, 2.1), (3.3, 1.15), (1.9, 1.15), (0.5, 1.15))
_LEFT, _GRAPH_WIDTH, _LABEL_BESIDE, _GRAPHS_HEIGHT = 0.92, 4.95, 0.74, 7.15
_PAIRS_HEIGHT = 3.0
_THROUGHPUT = 1  # the graph whose legend also names the shades
_MARKERS = {"dot": (".", 3), "cross": ("x", 4), "triangle": ("^", 3.5), "square": ("s", 3)}
_MOST_VECTOR_POINTS = 3000  # more would make an SVG slow, and become pixels in it
_MOST_EVENT_LABELS = 4  # side by side


def graphs_figure(flow: FlowGraphs, title: str | None = None) -> Figure:
    panels, has_pairs = graphs.panels_of(flow), flow.evidence.scores is not None
    with style.styled():
        figure = plots.titled_figure(_GRAPHS_HEIGHT + _PAIRS_HEIGHT * has_pairs, title)
        if has_pairs:
            plots.draw_pairs(figure, flow.row, flow.evidence, _GRAPHS_HEIGHT + 0.7)
        axes: dict[int, Axes] = {}
        for place in sorted(range(len(panels)), key=lambda place: place != _THROUGHPUT):
            bottom, height = _GRAPH_PLACES[place]
            axes[place] = plots.panel(figure, _LEFT, bottom, _GRAPH_WIDTH, height, _LABEL_BESIDE)
            if place != _THROUGHPUT:
                axes[place].sharex(axes[_THROUGHPUT])
            _draw_panel(axes[place], panels[place], from_zero=place > 0)
            _shade(axes[place], flow, is_named=place == _THROUGHPUT)
            if axes[place].get_legend_handles_labels()[0]:
                axes[place].legend(
                    loc="upper left",
                    bbox_to_anchor=(1, 1.08),
                    fontsize=7,
                    handlelength=1.3,
                    labelspacing=0.25,
                )
        lowest = axes[len(panels) - 1]
        thinned = "; thinned, with every loss and event kept" * bool(flow.thinned_from)
        lowest.set(xlim=graphs.time_range_s(flow), xlabel=graphs.time_label(flow) + thinned)
        lowest.tick_params(labelbottom=True)
        lowest.xaxis.set_major_formatter("{x:g} s")
        _name_events(axes[0], flow)
    return figure


def _draw_panel(axes: Axes, panel: graphs.Panel, from_zero: bool) -> None:
    for curve in panel.curves:
        label, colour, shape = curve.look
        look: dict[str, Any] = {"drawstyle": "steps-post", "ls": "--" if shape == "dashes" else "-"}
        if shape in _MARKERS:
            look = {"ls": "", "marker": _MARKERS[shape][0], "ms": _MARKERS[shape][1]}
        look["rasterized"] = len(curve.values) > _MOST_VECTOR_POINTS
        label = textwrap.fill(label, 22)
        axes.plot(curve.times_s, curve.values, label=label, color=colour, lw=1, **look)
    axes.set_ylabel(panel.title)
    axes.yaxis.set_major_formatter(EngFormatter(panel.unit))
    axes.tick_params(labelbottom=False)
    if not panel.curves:
        axes.set_yticks([])
        axes.text(0.5, 0.5, graphs.NOT_SHOWN, ha="center", transform=axes.transAxes)
    elif from_zero:
        axes.set_ylim(0, 1.1 * np.nanmax(np.concatenate([c.values for c in panel.curves])) or 1)


def _shade(axes: Axes, flow: FlowGraphs, is_named: bool) -> None:
    periods, whole_height = graphs.periods_of(flow), axes.get_xaxis_transform()
    for label, colour in {period.label: period.colour for period in periods}.items():
        own = [(one.start_s, one.end_s - one.start_s) for one in periods if one.label == label]
        shade: dict[str, Any] = {"color": colour, "alpha": 0.2, "lw": 0}
        axes.broken_barh(own, (0, 1), transform=whole_height, label=label * is_named, **shade)
    if events := [(one.start_s, one.end_s - one.start_s) for one in graphs.events_of(flow)]:
        edges: dict[str, Any] = {"fc": "#00000012", "ec": style.GREY, "ls": ":", "lw": 0.8}
        axes.broken_barh(events, (0, 1), transform=whole_height, label="event" * is_named, **edges)


def _name_events(axes: Axes, flow: FlowGraphs) -> None:
    """The longest first, and of the others those that have room."""
    room_s = np.ptp(axes.get_xlim()) / _MOST_EVENT_LABELS
    named_s: list[float] = []
    for event in sorted(graphs.events_of(flow), key=lambda one: one.start_s - one.end_s):
        middle_s = (event.start_s + event.end_s) / 2
        if all(abs(middle_s - other_s) > room_s for other_s in named_s):
            named_s.append(middle_s)
            above = axes.get_xaxis_transform()
            axes.text(middle_s, 1.02, event.label, ha="center", size=7.5, transform=above)
