"""Pool flows by service: one row for all that a name sent to a host, and one for the way back.

A service's servers may lie on different paths, so their packet pairs are not mixed. Each connection
is estimated alone, and the row has the estimate of the one that carried most.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.estimate import Estimates
from nettimer_py.flows.samples import Rows
from nettimer_py.flows.state import NEVER
from nettimer_py.periods.slices import Slices
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.spool import gather
from nettimer_py.results import wording
from nettimer_py.results.columns import Columns, Labels
from nettimer_py.runtime.groups import Groups

SLOW_SERVICE = "slow_service"  # the flag
_SLOW_SERVICE_SHARE = 1 / 3  # of the fastest to the same host; sharing a line explains a half
# A shorter transfer may be slow only because it never left slow start.
_LEAST_COMPARED_BYTES, _LEAST_SLOW_S = 250_000, 2.0
_ACTIVITY = np.dtype([("row", "i8"), ("start_ns", "i8"), ("end_ns", "i8"), ("ip_bytes", "f8")])


def by_service(layout: Layout, finished: Iterable[tuple[Rows, Estimates, Slices]]) -> Columns:
    rows, estimates, activity = gather(
        (rows, estimates, _activity(slices)) for rows, estimates, slices in finished
    )
    rows["connection_ns"] = NEVER  # a service is no one connection
    columns: dict[str, Any] = layout.flows(rows, estimates)
    if not len(rows):
        return columns
    service = _service_numbers(columns)
    order = np.argsort(service, kind="stable")
    members = Groups(service[order])
    largest = order[members.first_best(rows["payload_bytes"][order])]
    pooled = {name: column[largest] for name, column in columns.items()}
    pooled |= {name: np.ma.masked_array(pooled[name], True) for name in ("sport", "dport")}
    pooled |= {name: members.sum(columns[name][order]) for name in ("packets", "payload_bytes")}
    pooled["start"] = np.fmin.reduceat(columns["start"][order], members.starts)
    pooled["end"] = np.fmax.reduceat(columns["end"][order], members.starts)
    owners = np.searchsorted(rows["row"], activity["row"])
    bits, active_s = _delivered(activity, service[owners], estimates["throughput_bps"][owners])
    is_pooled = np.flatnonzero((active_s > 0) & (members.sizes[: len(active_s)] > 1))
    pooled["throughput_bps"][is_pooled] = bits[is_pooled] / active_s[is_pooled]
    return pooled | _noting_slow_services(pooled)


def _activity(slices: Slices) -> NDArray[np.void]:
    activity = np.empty(len(slices), _ACTIVITY)
    for name in ("row", "start_ns", "end_ns"):
        activity[name] = slices[name]
    activity["ip_bytes"] = slices["sums"]["own_bytes"]
    return activity


def _service_numbers(columns: dict[str, Any]) -> NDArray[np.intp]:
    """From 0, in order of first appearance. An end without a name goes by its address."""
    ends = []
    for end in ("src", "dst"):
        names, addresses = columns[f"{end}_name"], columns[end]
        ends.append(np.where(_is_named(names), -1 - names.codes, addresses.codes))
    keys = np.stack([*ends, columns["protocol"].codes], axis=1)
    _, firsts, service = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[service.ravel()]


def _is_named(names: Labels) -> NDArray[np.bool_]:
    return np.asarray(np.array([*map(bool, names.texts)])[names.codes])


def _delivered(
    activity: NDArray[np.void], service: NDArray[np.intp], throughput_bps: NDArray[np.float64]
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Each service's bits, and the seconds that they took. Those are the sum of its flows' own,
    less the share in which flows ran side by side."""
    is_timed = (throughput_bps > 0) & (activity["end_ns"] > activity["start_ns"])
    activity, service = activity[is_timed], service[is_timed]
    bits = 8 * activity["ip_bytes"]
    edges_ns, owners = np.append(activity["start_ns"], activity["end_ns"]), np.tile(service, 2)
    order = np.lexsort((edges_ns, owners))
    running = np.cumsum(np.repeat([1, -1], len(service))[order])[:-1]
    any_ns = np.bincount(owners[order][:-1], np.diff(edges_ns[order]) * (running > 0))
    each_ns = np.bincount(service, activity["end_ns"] - activity["start_ns"])
    own_s = np.bincount(service, bits / throughput_bps[is_timed])
    return np.bincount(service, bits), own_s * any_ns / np.maximum(each_ns, 1)


def _noting_slow_services(pooled: dict[str, Any]) -> Columns:
    """The notes and flags, with a word on each name that sent a host far less than another did."""
    sizes, hosts = pooled["payload_bytes"], pooled["dst"].codes
    rates_bps = np.where(sizes >= _LEAST_COMPARED_BYTES, pooled["throughput_bps"], np.nan)
    fastest_bps = np.zeros(hosts.max() + 1)
    np.fmax.at(fastest_bps, hosts, rates_bps)
    is_slow = _is_named(pooled["src_name"]) & (rates_bps < _SLOW_SERVICE_SHARE * fastest_bps[hosts])
    is_slow &= 8 * sizes >= _LEAST_SLOW_S * rates_bps
    notes, flags = pooled["notes"].tolist(), pooled["flags"].tolist()
    for place in np.flatnonzero(is_slow).tolist():
        own, other = wording.rate(rates_bps[place]), wording.rate(fastest_bps[hosts[place]])
        note = f"slow service: it delivered {own}, and another {other} to the same host"
        notes[place] = "; ".join(filter(None, [note, notes[place]]))
        flags[place] = f"{flags[place]} {SLOW_SERVICE}".strip()
    codes = np.arange(len(notes))
    return {"notes": Labels(codes, notes), "flags": Labels(codes, flags)}
