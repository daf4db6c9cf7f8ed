"""Lay rows and estimates out as the public columns of a result."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import CONFIDENCES, MEDIUM, METHOD_CODES, Estimates
from nettimer_py.diagnosis.causes import CAUSES
from nettimer_py.diagnosis.stalls import transfer_ns
from nettimer_py.flows.samples import VANTAGES, Rows
from nettimer_py.flows.state import NEVER
from nettimer_py.options.analysis import Options
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.results import wording
from nettimer_py.results.columns import Column, Columns, Labels, Result, identity, instants
from nettimer_py.results.community import community_ids


class Layout:
    def __init__(self, source: PacketSource, pipeline: Pipeline, options: Options) -> None:
        self._source, self._pipeline, self._options = source, pipeline, options

    def result(self, name: str, columns: Columns) -> Result:
        return Result(name, columns, self.account())

    def account(self) -> dict[str, Any]:
        """The `capture` object of a result: packet counts, times and warnings."""
        account = {**self._source.account(), **self._pipeline.account()}
        if account["flows_evicted"]:
            account["warnings"].append(
                f"more than {self._options.max_flows} flows were open at once: "
                f"{account['flows_evicted']} were ended early and may have more than one row; "
                "raise max_flows (--max-flows)"
            )
        return account

    def flows(self, rows: Rows, estimates: Estimates, **update: Column) -> Columns:
        """Every view orders its columns by subject: identity, span, size, capacity, cause, notes.

        `update` holds the columns that a live update adds to the span.
        """
        return {
            **self.identity(rows),
            **self.span(rows),
            **update,
            "packets": rows["packets"],
            "payload_bytes": rows["payload_bytes"],
            **self.verdict(estimates),
            **self._cause(estimates),
            **_time_spent(rows),
            **self._notes(estimates),
        }

    def estimated(self, estimates: Estimates) -> Columns:
        """All the columns that come from an estimate: capacity, cause and notes."""
        return {**self.verdict(estimates), **self._cause(estimates), **self._notes(estimates)}

    def identity(self, rows: Rows) -> Columns:
        columns = identity(rows, self._options.group_by == "hosts")
        if self._options.community_id:
            columns["community_id"] = community_ids(rows)
        return columns | self._source.naming.columns(rows, self._options.group_by == "hosts")

    def owners(self, found: NDArray[np.void], rows: Rows) -> Columns:
        """The identity columns of the flow that each record in `found` belongs to."""
        owner = np.searchsorted(rows["row"], found["row"])
        return {name: column[owner] for name, column in self.identity(rows).items()}

    def verdict(self, estimates: Estimates) -> Columns:
        """The capacity, its interval and confidence, and how it was measured."""
        rates = {name: estimates[name] for name in ("capacity_bps", "low_bps", "high_bps")}
        if self._options.overhead_bytes is not None:
            framed = 1 + self._options.overhead_bytes / estimates["segment_bytes"].astype(float)
            rates |= {f"link_{name}": rate_bps * framed for name, rate_bps in rates.items()}
        return {
            **rates,
            "slowest_bps": estimates["slowest_bps"].astype(float),
            "fastest_bps": estimates["fastest_bps"].astype(float),
            "confidence": Labels(estimates["confidence"], CONFIDENCES),
            "vantage": Labels(estimates["vantage"], VANTAGES),
            "method": Labels(estimates["method"], (self._options.method, *METHOD_CODES)),
            "samples": estimates["pairs"],
        }

    def _notes(self, estimates: Estimates) -> Columns:
        changed = estimates["notes"] & notes.CHANGED != 0
        changes_ns = estimates["change_ns"].copy()
        changes_ns[changed] = self._source.own_times(changes_ns[changed])
        return {
            "notes": wording.describe(estimates, changes_ns),
            "flags": wording.name_flags(estimates["notes"]),
        }

    def _cause(self, estimates: Estimates) -> Columns:
        """What the flow got, what limited it, and the measurements behind that."""
        queue_s = estimates["queue_ns"].astype(float).round(-3) / 1e9
        is_own_queue = estimates["notes"] & notes.ACKS_QUEUED == 0  # not on the reverse path
        is_trusted = (estimates["confidence"] >= MEDIUM) & is_own_queue
        return {
            "throughput_bps": estimates["throughput_bps"],
            "policed_bps": estimates["policed_bps"],
            "policer_burst_bytes": np.where(
                np.isnan(estimates["policed_bps"]), np.nan, estimates["policer_burst_bytes"]
            )
            .astype(float)
            .round(),
            "limited_by": Labels(estimates["cause"], CAUSES),
            "rtt_s": estimates["round_trip_ns"].astype(float).round(-3) / 1e9,
            "queue_delay_s": queue_s,
            "queue_bytes": np.where(
                is_trusted, queue_s * estimates["capacity_bps"] / 8, np.nan
            ).round(),
            "loss_share": estimates["loss_share"].astype(float).round(6),
            "window_bytes": estimates["window_bytes"].astype(float),
        }

    def span(self, records: NDArray[np.void]) -> Columns:
        """`start` and `end`. They are sorted, since a clock that stepped back can reverse them."""
        ends = self.times(records["start_ns"]), self.times(records["end_ns"])
        return {"start": np.minimum(*ends), "end": np.maximum(*ends)}

    def times(self, steady_ns: NDArray[np.int64]) -> NDArray[np.datetime64]:
        """Turn times that were corrected for clock steps back into the capture's own timestamps."""
        known = ~np.isnat(instants(steady_ns))
        return instants(np.where(known, self._source.own_times(steady_ns), steady_ns))


def _time_spent(rows: Rows) -> Columns:
    """Each row's whole TCP connection, and the five parts that add up to it."""
    times_ns = {
        "connection_s": rows["connection_ns"],
        "setup_s": rows["setup_ns"],
        "server_wait_s": rows["server_wait_ns"],
        "client_idle_s": rows["client_idle_ns"],
        "transfer_s": transfer_ns(rows),
        "stalled_s": rows["stalls_ns"],
    }
    is_known = rows["connection_ns"] != NEVER
    return {name: np.where(is_known, own_ns / 1e9, np.nan) for name, own_ns in times_ns.items()}
