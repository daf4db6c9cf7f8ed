"""Gather a capture's events, and lay them out as the public columns."""

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import Estimates, has_note
from nettimer_py.flows.samples import ROW, Rows
from nettimer_py.flows.stalls import records
from nettimer_py.flows.stalls.records import ENDS, EVENT, KINDS, STALL, Events
from nettimer_py.flows.stalls.watch import KEPT_EVENTS
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.results import events as words
from nettimer_py.results.columns import Columns, Labels, identity
from nettimer_py.results.wording import rate

_CHANGE_MARGIN_S = 1.0  # of packets that the filter shows on either side of a change of rate


class EventSurvey:
    """Pass every finished part through `taking`, and then ask for the `columns`. Unless it
    `keeps_all`, they are those of the longest stalls and the first changes of rate."""

    def __init__(self, pipeline: Pipeline, layout: Layout, keeps_all: bool = False) -> None:
        self._watch, self._layout = pipeline.table.connections.stalls, layout
        self._watch.keeps_all = keeps_all
        self._changes = [np.empty(0, EVENT)]
        self._change_details: list[str] = []

    def taking(self, rows: Rows, estimates: Estimates) -> tuple[Rows, Estimates]:
        changed = np.flatnonzero(has_note(estimates, notes.CHANGED))
        if len(changed) and (self._watch.keeps_all or len(self._change_details) < KEPT_EVENTS):
            events = np.zeros(len(changed), EVENT)
            for name in ("row", *ENDS, "two_ended"):
                events[name] = rows[name][changed]
            stalls = events["stall"]
            stalls["kind"] = records.RATE_CHANGE
            stalls["start_ns"] = stalls["end_ns"] = estimates["change_ns"][changed]
            self._changes.append(events)
            self._change_details += [
                f"the link's rate went from {rate(earlier_bps)} to {rate(later_bps)}"
                for earlier_bps, later_bps in estimates[["earlier_bps", "capacity_bps"]][changed]
            ]
        return rows, estimates

    def columns(self, with_rows: bool = False) -> Columns:
        """One row for each event, in order of time. `with_rows` adds each one's flow's `row`."""
        found = self._watch.events()
        details = [
            words.detail(dict(zip(STALL.names or (), stall, strict=True)))
            for stall in found["stall"].tolist()
        ]
        events = np.concatenate([found, *self._changes])
        details += self._change_details
        order = np.lexsort((events["stall"]["kind"], events["row"], events["stall"]["start_ns"]))
        columns = self._lay_out(events, details) | ({"row": events["row"]} if with_rows else {})
        return {name: column[order] for name, column in columns.items()}

    def _lay_out(self, events: Events, details: list[str]) -> Columns:
        stalls, rows = events["stall"], np.zeros(len(events), ROW)
        for name in ("row", *ENDS):
            rows[name] = events[name]
        rows["start_ns"], rows["end_ns"] = stalls["start_ns"], stalls["end_ns"]
        starts = self._layout.times(stalls["start_ns"])
        durations_s = (stalls["end_ns"] - stalls["start_ns"]).round(-3) / 1e9
        begun_s = starts.view(np.int64) / 1e9
        margins_s = _CHANGE_MARGIN_S * (stalls["kind"] == records.RATE_CHANGE)
        spans = [
            words.frames_filter(first, last)
            if first and not two_ended
            else words.times_filter(start_s, end_s)
            for first, last, two_ended, start_s, end_s in zip(
                stalls["first_frame"],
                stalls["last_frame"],
                events["two_ended"],
                begun_s - margins_s - stalls["path_ns"] / 1e9,
                begun_s + margins_s + durations_s,
                strict=True,
            )
        ]
        flows = zip(*(column.tolist() for column in _ends(rows)), strict=True)
        filters = [
            f"{words.flow_filter(*flow)} && {span}" for flow, span in zip(flows, spans, strict=True)
        ]
        return {
            **self._layout.identity(rows),
            "kind": Labels(stalls["kind"], KINDS),
            "start": starts,
            "duration_s": durations_s,
            "first_frame": np.ma.masked_equal(stalls["first_frame"], 0),
            "last_frame": np.ma.masked_equal(stalls["last_frame"], 0),
            "detail": Labels(np.arange(len(events)), details),
            "filter": Labels(np.arange(len(events)), filters),
        }


def _ends(rows: Rows) -> list[Labels | np.ndarray]:
    columns = identity(rows, by_hosts=False)
    return [columns[name] for name in ("src", "sport", "dst", "dport", "protocol")]
