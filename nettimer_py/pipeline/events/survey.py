"""Gather a capture's events, and lay them out as the public columns."""

import numpy as np

from nettimer_py.capacity.estimate import Estimates
from nettimer_py.diagnosis.stalls import blame_black_holes
from nettimer_py.flows.samples import ROW, Rows
from nettimer_py.flows.stalls import records
from nettimer_py.flows.stalls.records import ENDS, EVENT, KINDS, STALL, Events
from nettimer_py.flows.stalls.watch import KEPT_EVENTS, longest
from nettimer_py.options.analysis import Options
from nettimer_py.pipeline.events import sources
from nettimer_py.pipeline.events.sources import Described, together
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.results import events as words
from nettimer_py.results.columns import Columns, Labels, identity

_CHANGE_MARGIN_S = 1.0  # of packets that the filter shows on either side of a change of rate


class EventSurvey:
    """Pass every finished part through `taking`, and then ask for the `columns`. Unless it
    `keeps_all`, only the longest events are held."""

    def __init__(
        self, source: PacketSource, pipeline: Pipeline, options: Options, keeps_all: bool = False
    ) -> None:
        self._source, self._layout = source, Layout(source, pipeline, options)
        self._by_hosts = options.group_by == "hosts"
        self._watch = pipeline.table.connections.stalls
        self._watch.keeps_all = keeps_all
        self._changes = self._lookups = self._errors = Described(
            np.empty(0, EVENT), np.empty(0, object)
        )

    def taking(self, rows: Rows, estimates: Estimates) -> tuple[Rows, Estimates]:
        """It also corrects the cause of a row whose stalls ICMP's "too big" explains."""
        self._changes = self._kept(together(self._changes, sources.rate_changes(rows, estimates)))
        opened_ns = self._source.own_times(rows["opened_ns"])
        for book in self._source.naming.books:
            lookups = together(self._lookups, sources.slow_lookups(rows, opened_ns, book))
            self._lookups = self._kept(_first_of_each_answer(lookups))
        if parts := [part for tally in self._source.tallies for part in tally.icmp_errors]:
            errors = sources.icmp_errors(rows, opened_ns, np.concatenate(parts), self._by_hosts)
            self._errors = self._kept(together(self._errors, errors))
            too_big = errors.events["row"][errors.events["stall"]["kind"] == records.BLACK_HOLE]
            blame_black_holes(estimates, rows, rows["timeouts_ns"] * np.isin(rows["row"], too_big))
        return rows, estimates

    def columns(self, with_rows: bool = False) -> Columns:
        """One row for each event, in order of time. `with_rows` adds each one's flow's `row`."""
        stalls = self._watch.events()
        details = [
            words.detail(dict(zip(STALL.names or (), stall, strict=True)))
            for stall in stalls["stall"].tolist()
        ]
        found = sources.explained_by_icmp(
            Described(stalls, np.array(details, object)), self._errors
        )
        found = together(found, self._changes, self._lookups)
        keys = found.events["stall"]["kind"], found.events["row"], found.events["stall"]["start_ns"]
        events, texts = found.chosen(np.lexsort(keys))
        stalls, rows = events["stall"], np.zeros(len(events), ROW)
        for name in ("row", *ENDS, "opened_ns", "has_syn"):
            rows[name] = events[name]
        rows["end_ns"] = np.maximum(stalls["end_ns"], events["opened_ns"])
        return {
            **self._layout.identity(rows),
            "kind": Labels(stalls["kind"], KINDS),
            "start": self._layout.times(stalls["start_ns"]),
            "duration_s": (stalls["end_ns"] - stalls["start_ns"]).round(-3) / 1e9,
            "first_frame": np.ma.masked_equal(stalls["first_frame"], 0),
            "last_frame": np.ma.masked_equal(stalls["last_frame"], 0),
            "detail": Labels(np.arange(len(events)), texts.tolist()),
            "filter": Labels(np.arange(len(events)), self._filters(events, rows)),
            **({"row": events["row"]} if with_rows else {}),
        }

    def _kept(self, found: Described) -> Described:
        return found if self._watch.keeps_all else found.chosen(longest(found.events, KEPT_EVENTS))

    def _filters(self, events: Events, rows: Rows) -> list[str]:
        """By frames; or by time, where those are unknown or lie in two captures."""
        stalls, ends = events["stall"], identity(rows, by_hosts=False)
        margins_s = _CHANGE_MARGIN_S * (stalls["kind"] == records.RATE_CHANGE)
        starts_s = self._source.own_times(stalls["start_ns"] - stalls["path_ns"]) / 1e9 - margins_s
        ends_s = self._source.own_times(stalls["end_ns"]) / 1e9 + margins_s
        flows = zip(
            *(ends[name].tolist() for name in ("src", "sport", "dst", "dport", "protocol")),
            strict=True,
        )
        filters = []
        for place, flow in enumerate(flows):
            first, last = stalls["first_frame"][place], stalls["last_frame"][place]
            if stalls["kind"][place] == records.SLOW_DNS:
                filters.append(f"dns && {words.frames_filter(first, last)}")
            elif first and not events["two_ended"][place]:
                filters.append(f"{words.flow_filter(*flow)} && {words.frames_filter(first, last)}")
            else:
                times = words.times_filter(starts_s[place], ends_s[place])
                filters.append(f"{words.flow_filter(*flow)} && {times}")
        return filters


def _first_of_each_answer(lookups: Described) -> Described:
    """A browser opens several connections after one look-up."""
    order = np.lexsort((lookups.events["row"], lookups.events["opened_ns"]))
    _, firsts = np.unique(lookups.events["stall"]["last_frame"][order], return_index=True)
    return lookups.chosen(order[firsts])
