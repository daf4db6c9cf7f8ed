"""Number a capture's flows from the largest, and choose those to list and to draw."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.errors import NettimerError
from nettimer_py.options.flow_choice import End, FlowChoice
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.spool import Spool

Places = NDArray[np.intp]


class Ranking:
    """`rows` has the `row` of every flow that carried data or had an event, the largest first. A
    flow's number is 1 more than its place there."""

    def __init__(self, spool: Spool, layout: Layout, stalled_s: dict[int, float]) -> None:
        """`stalled_s` is the length of the events of each connection that had any."""
        self._spool, self._layout = spool, layout
        sizes = [np.column_stack([page["row"], page["payload_bytes"]]) for page, _ in spool.pages()]
        rows, payload_bytes = np.concatenate(sizes).T
        is_silent = ~np.isin(connection_of(rows), connection_of(rows[payload_bytes > 0]))
        had_event = np.isin(connection_of(rows), list(stalled_s))
        counts = (payload_bytes > 0) | had_event & is_silent
        self.rows = rows[counts][np.argsort(-payload_bytes[counts], kind="stable")]
        self._had_event = np.isin(connection_of(self.rows), list(stalled_s))
        self.stalled_s = np.zeros(len(self.rows))
        self.stalled_s[self._had_event] = [
            stalled_s[one] for one in connection_of(self.rows[self._had_event]).tolist()
        ]

    def by_interest(self) -> Places:
        """In turn the largest flow that is left, and the one that stalled longest."""
        turns = np.arange(len(self.rows), dtype=float)
        stalled = np.flatnonzero(self._had_event)
        stalled = stalled[np.argsort(-self.stalled_s[stalled], kind="stable")]
        turns[stalled] = np.minimum(turns[stalled], np.arange(len(stalled)) + 0.5)
        return np.argsort(turns, kind="stable")

    def matching(self, choice: FlowChoice) -> Places:
        """At least one flow, the largest first."""
        if choice.number:
            places = np.arange(len(self.rows))[choice.number - 1 : choice.number]
        else:
            found = [
                rows["row"][_matches(self._layout.flows(rows, estimates), choice)]
                for rows, estimates in self._spool.pages()
            ]
            places = np.flatnonzero(np.isin(self.rows, np.concatenate(found)))
        if not len(places):
            raise NettimerError(
                f"no flow is {choice.text!r}; flows that carried data: {len(self.rows):,}"
            )
        return places


def connection_of(rows: Any) -> Any:
    """The number that the `row`s of a connection's two directions share."""
    return rows >> 1


def _matches(columns: dict[str, Any], choice: FlowChoice) -> NDArray[np.bool_]:
    def has_text(name: str, wanted: str) -> NDArray[np.bool_]:
        is_wanted = np.array([text.lower() == wanted for text in columns[name].texts], bool)
        return is_wanted[columns[name].codes]

    def is_at(end: End, host: str, port: str) -> NDArray[np.bool_]:
        fits = np.ones(len(columns[host]), bool)
        if end.host:
            fits = has_text(host, end.host) | has_text(f"{host}_name", end.host)
        return fits if end.port is None else fits & np.ma.filled(columns[port] == end.port, False)

    one, other = choice.ends
    matches = is_at(one, "src", "sport") & is_at(other, "dst", "dport")
    if not choice.is_directed:
        matches |= is_at(other, "src", "sport") & is_at(one, "dst", "dport")
    return matches & has_text("protocol", choice.protocol) if choice.protocol else matches
