"""The four graphs of a flow as lines and marks, for whichever library draws them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.output.page import style
from nettimer_py.output.page.flow_plots.time_plot import SHADES, rates_over_time
from nettimer_py.output.page.graphs.contents import FlowGraphs
from nettimer_py.output.page.names import Names
from nettimer_py.results.wording import duration

Floats = NDArray[np.float64]


class Look(NamedTuple):
    label: str
    colour: str
    shape: str  # a line: steps or dashes; or a marker: dot, cross, triangle or square


_LOOKS = {
    "data": Look("data", style.BLUE, "dot"),
    "ack": Look("ACK", style.GREY, "steps"),
    "window_edge": Look("receive window", style.GREEN, "steps"),
    "sack": Look("SACK", style.PURPLE, "dot"),
    "gap": Look("after a gap", style.ORANGE, "triangle"),
    "retransmission": Look("retransmitted or late", style.VERMILION, "cross"),
    "zero_window": Look("zero window", "#000000", "square"),
    "capacity": Look("capacity", style.VERMILION, "steps"),
    "capacity, a guess": Look("capacity, a guess", style.VERMILION, "dashes"),
    "lower bound": Look("lower bound", style.ORANGE, "dashes"),
    "throughput": Look("throughput", "#000000", "steps"),
    "round_trip": Look("from data to its ACK", style.BLUE, "dot"),
    "mean_round_trip": Look("whole path, mean", "#000000", "steps"),
    "in_flight": Look("in flight", style.BLUE, "dot"),
    "unacknowledged": Look("unacknowledged at the capture", style.BLUE, "dot"),
    "window": Look("receive window", style.GREEN, "steps"),
    "known_window": Look("receive window, scale guessed", style.GREEN, "dashes"),
}
NOT_SHOWN = "The capture does not show this."
_IN_FIRST_GRAPH = ("data", "ack", "window_edge", "sack", "gap", "retransmission", "zero_window")


@dataclass(frozen=True)
class Curve:
    name: str
    look: Look
    times_s: Floats  # after the connection's first packet
    values: Floats  # NaN breaks a line
    frames: NDArray[np.int64]  # 0 for a point that is no packet


class Panel(NamedTuple):
    title: str
    unit: str
    curves: list[Curve]


class Span(NamedTuple):
    """A period or an event."""

    label: str
    colour: str
    start_s: float
    end_s: float


def panels_of(flow: FlowGraphs) -> list[Panel]:
    def of_packets(*names: str) -> list[Curve]:
        return [
            Curve(name, _LOOKS[name], _seconds(flow, own["time_ns"]), values, own["frame"])
            for name in names
            if len(own := flow.points[name])
            for values in [own["value"] / (1e9 if name == "round_trip" else 1)]
        ]

    timeline = flow.evidence.timeline
    rates = [_over_time(flow, *named) for named in rates_over_time(timeline).items()]
    round_trips, rtt_s = of_packets("round_trip"), np.asarray(timeline["rtt_s"])
    if flow.evidence.interval_ns and not np.isnan(rtt_s).all():
        if flow.row["vantage"] == "receiver":  # there, an ACK follows its data at once
            round_trips.clear()
        round_trips.append(_over_time(flow, "mean_round_trip", rtt_s))
    flight = of_packets("in_flight") or of_packets("unacknowledged")
    window = of_packets("window") or of_packets("known_window")
    numbers = "Sequence number" if flow.row["protocol"] == "tcp" else "Bytes sent"
    return [
        Panel(numbers, "B", of_packets(*_IN_FIRST_GRAPH)),
        Panel("Throughput", "b/s", rates),
        Panel("Round trip", "s", round_trips),
        Panel("Bytes in flight", "B", flight + window),
    ]


def _seconds(flow: FlowGraphs, times: NDArray[np.int64] | NDArray[np.datetime64]) -> Floats:
    return (times.astype(np.int64) - flow.first_ns) / 1e9


def _intervals(flow: FlowGraphs) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The start and end of each of the timeline's intervals, and whether the next follows it."""
    ends_s = _seconds(flow, np.asarray(flow.evidence.timeline["time"]))
    interval_s = flow.evidence.interval_ns / 1e9
    is_followed = np.abs(np.diff(ends_s, append=np.inf) - interval_s) < interval_s / 2
    return ends_s - interval_s, ends_s, is_followed


def _over_time(flow: FlowGraphs, name: str, values: Floats) -> Curve:
    """A level for each interval, and nothing in idle time; or a dot for each sliding window."""
    starts_s, ends_s, is_followed = _intervals(flow)
    look, times_s = _LOOKS[name], ends_s
    if flow.evidence.interval_ns:
        breaks = 2 * np.flatnonzero(~is_followed) + 2
        times_s = np.column_stack([starts_s, ends_s]).ravel()
        times_s = np.insert(times_s, breaks, ends_s[~is_followed])
        values = np.insert(values.repeat(2), breaks, np.nan)
    else:
        look = look._replace(shape="triangle" if look.shape == "dashes" else "dot")
    return Curve(name, look, times_s, values.astype(float), np.zeros(len(values), np.int64))


def periods_of(flow: FlowGraphs) -> list[Span]:
    """Runs of intervals with one cause. Idle time, and time of unknown cause, are in none."""
    if not flow.evidence.interval_ns:
        return []
    periods: list[Span] = []
    causes, last = flow.evidence.timeline["limited_by"].tolist(), None
    for cause, start_s, end_s, is_followed in zip(causes, *_intervals(flow), strict=True):
        if cause in SHADES:
            start_s = periods.pop().start_s if cause == last else start_s
            end_s = min(end_s, length_s(flow))
            periods.append(Span(cause.replace("_", " "), SHADES[cause], start_s, end_s))
        last = cause if is_followed else None
    return periods


def events_of(flow: FlowGraphs) -> list[Span]:
    starts_s = _seconds(flow, np.array([event["start"] for event in flow.events], "M8[ns]"))
    return [
        Span(event["kind"].replace("_", " "), "#000000", start_s, start_s + event["duration_s"])
        for event, start_s in zip(flow.events, starts_s.tolist(), strict=True)
    ]


def described_events(flow: FlowGraphs, names: Names) -> list[dict[str, Any]]:
    """Each event's span and texts. A detail may name a host, so an anonymous page has none."""
    described = []
    for span, event in zip(events_of(flow), flow.events, strict=True):
        frames = dict.fromkeys(
            str(event[end]) for end in ("first_frame", "last_frame") if event[end]
        )
        terms = event["filter"].split(" && ")
        texts = {
            "length": duration(1e9 * event["duration_s"]) if event["duration_s"] else "-",
            "frames": " to ".join(frames) or "unknown",
            "detail": "" if names.anonymous else event["detail"],
            "filter": " && ".join(one for one in terms if not (names.anonymous and ".addr" in one)),
        }
        described.append(span._asdict() | texts)
    return described


def length_s(flow: FlowGraphs) -> float:
    return (flow.last_ns - flow.first_ns) / 1e9


def time_range_s(flow: FlowGraphs) -> tuple[float, float]:
    """The connection and its events, of which a look-up comes before it, with a margin."""
    events = events_of(flow)
    first_s = min([0, *(event.start_s for event in events)])
    last_s = max([length_s(flow), *(event.end_s for event in events)])
    margin_s = (last_s - first_s) / 100 or 0.001
    return first_s - margin_s, last_s + margin_s


def time_label(flow: FlowGraphs) -> str:
    clock = np.datetime_as_string(np.datetime64(flow.first_ns, "ns"), "ms").replace("T", " ")
    return f"time after {clock} UTC"


def remarks_on(flow: FlowGraphs, panels: list[Panel]) -> list[str]:
    """What the graphs leave out."""
    thinned = [
        f"{curve.look.label}, {len(curve.values):,} of {flow.thinned_from[curve.name]:,}"
        for panel in panels
        for curve in panel.curves
        if curve.name in flow.thinned_from
    ]
    remarks = []
    if thinned:
        remarks.append(
            f"Thinned to the lowest and highest of each run of points: {'; '.join(thinned)}. "
            "Every retransmission, gap, zero window and event is kept. "
            "--start and --end bring back every packet of a shorter time."
        )
    if len(flow.points["ack"]) and not len(flow.points["window"]):
        remarks.append(
            "The capture does not show the window's scale, so the first graph has no window."
        )
    if flow.row["vantage"] == "both":
        remarks.append(
            "The first graph has the times and frames of the capture at this flow's source; "
            "the others, and gaps between datagrams, may have the other capture's."
        )
    return remarks
