"""The picture on a report's first page: a line against its claim, or its speed over days."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from nettimer_py.output.cells import Row
from nettimer_py.output.line_table import WAYS
from nettimer_py.output.page.style import BLUE, GREEN, GREY, VERMILION, styled
from nettimer_py.results.wording import TRUSTED_CONFIDENCES, rate


def answer_figure(rows: list[Row]) -> Figure:
    """For each direction: what was claimed, what the line can carry, and what was delivered."""
    with styled():
        figure = Figure(figsize=(7.6, 1.5), layout="constrained")
        for axes, row in zip(figure.subplots(1, len(rows), squeeze=False)[0], rows, strict=True):
            _bars(axes, row)
    return figure


def _bars(axes: Axes, row: Row) -> None:
    is_bound = row["confidence"] not in TRUSTED_CONFIDENCES
    bars = [
        ("claimed", row.get("claimed_bps", math.nan), GREY, ""),
        ("can carry", row["low_bps" if is_bound else "capacity_bps"], BLUE, "at least " * is_bound),
        ("delivered", row["delivered_bps"], GREEN, ""),
    ]
    bars = [bar for bar in bars if bar[1] > 0]
    for place, (_, rate_bps, colour, prefix) in enumerate(bars):
        fill: dict[str, Any] = {"fill": False, "hatch": "////"} if prefix else {"color": colour}
        drawn = axes.barh(place, rate_bps, 0.6, edgecolor=colour, **fill)
        axes.bar_label(drawn, [f"{prefix}{rate(rate_bps)}"], padding=4)
    axes.set_yticks(range(len(bars)), [bar[0] for bar in bars])
    axes.set(title=WAYS[row["direction"]], xticks=[], ylim=(2.5, -0.5))
    axes.set_xlim(0, 1.6 * max(bar[1] for bar in bars))
    axes.spines["bottom"].set_visible(False)
    axes.tick_params(length=0)


def history_figure(ways: dict[str, list[Row]], claims_bps: dict[str, float]) -> Figure:
    """A panel for each direction in `ways`, with a point for each capture at its `time`."""
    with styled():
        figure = Figure(figsize=(7.6, 0.5 + 1.4 * len(ways)), layout="constrained")
        panels = figure.subplots(len(ways), 1, sharex=True, squeeze=False)[:, 0]
        for axes, (way, rows) in zip(panels, ways.items(), strict=True):
            _by_time(axes, rows, claims_bps.get(way))
            axes.set_title(WAYS[way])
        times = [row["time"] for rows in ways.values() for row in rows]
        margin = max((max(times) - min(times)) / 20, np.timedelta64(1, "m"))
        panels[-1].set_xlim(min(times) - margin, max(times) + margin)
        locator = AutoDateLocator(tz="UTC")
        panels[-1].xaxis.set_major_locator(locator)
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, tz="UTC"))
        marks = {n: h for a in panels for h, n in zip(*a.get_legend_handles_labels(), strict=True)}
        figure.legend(list(marks.values()), list(marks), loc="outside lower center", ncols=4)
    return figure


def _by_time(axes: Axes, rows: list[Row], claimed_bps: float | None) -> None:
    times = np.array([row["time"] for row in rows])
    capacity, low, delivered = (
        np.array([row[name] for row in rows])
        for name in ("capacity_bps", "low_bps", "delivered_bps")
    )
    for rates_bps, marker, colour, fill, label in (
        (capacity, "o", BLUE, BLUE, "can carry"),
        (np.where(np.isnan(capacity), low, np.nan), "^", BLUE, "none", "at least"),
        (delivered, "x", GREEN, GREEN, "delivered"),
    ):
        if not np.isnan(rates_bps).all():
            axes.plot(times, rates_bps, marker, ms=4.5, color=colour, mfc=fill, label=label)
    if claimed_bps:
        axes.axhline(claimed_bps, color=VERMILION, ls="--", lw=1, label="claimed")
    axes.set_ylim(0, 1.12 * np.nanmax([*capacity, *low, *delivered, claimed_bps or 1]))
    axes.yaxis.set_major_formatter(EngFormatter("b/s"))
