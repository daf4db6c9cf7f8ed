"""The events that TCP's own packets do not show: changes of rate, slow look-ups, ICMP's errors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import Estimates, has_note
from nettimer_py.capture.packets import TCP
from nettimer_py.flows.lookup import host_numbers, pair_numbers
from nettimer_py.flows.samples import Rows
from nettimer_py.flows.stalls import records
from nettimer_py.flows.stalls.records import ENDS, EVENT, LONG_WAIT_NS, Events
from nettimer_py.pipeline.names.book import NameBook
from nettimer_py.results.events import icmp_words
from nettimer_py.results.wording import rate

Times = NDArray[np.int64]

_PROMPT_CONNECTION_NS = 10**9  # a client that connects later was not waiting for the answer
_LATEST_ERROR_NS = 5 * 10**9  # a router gives up on ARP after some seconds, and only then reports


class Described(NamedTuple):
    events: Events
    details: NDArray[np.object_]

    def chosen(self, places: NDArray[np.intp]) -> "Described":
        return Described(self.events[places], self.details[places])


def together(*parts: Described) -> Described:
    events, details = zip(*parts, strict=True)
    return Described(np.concatenate(events), np.concatenate(details))


def _events(rows: Rows, kind: int, start_ns: Times, end_ns: Times, details: list[str]) -> Described:
    events = np.zeros(len(rows), EVENT)
    for name in ("row", *ENDS, "opened_ns", "has_syn", "two_ended"):
        events[name] = rows[name]
    stalls = events["stall"]
    stalls["kind"], stalls["start_ns"], stalls["end_ns"] = kind, start_ns, end_ns
    return Described(events, np.array(details, object))


def rate_changes(rows: Rows, estimates: Estimates) -> Described:
    places = np.flatnonzero(has_note(estimates, notes.CHANGED))
    own = estimates.take(places)
    details = [
        f"the link's rate went from {rate(earlier_bps)} to {rate(later_bps)}"
        for earlier_bps, later_bps in own[["earlier_bps", "capacity_bps"]].tolist()
    ]
    return _events(rows[places], records.RATE_CHANGE, own["change_ns"], own["change_ns"], details)


def slow_lookups(rows: Rows, opened_ns: Times, book: NameBook) -> Described:
    """The slow look-up that each connection followed at once. `opened_ns` are the rows' by the
    capture's own clock. The detail leaves the name to `dst_name`."""
    places = np.flatnonzero((rows["row"] & 1 == 0) & (rows["has_syn"] | (rows["protocol"] != TCP)))
    lookups, _ = book.lookups_before(rows.take(places), opened_ns[places])
    is_slow = lookups["time_ns"] - lookups["asked_ns"] >= LONG_WAIT_NS
    is_slow &= opened_ns[places] - lookups["time_ns"] <= _PROMPT_CONNECTION_NS
    is_other_version = (lookups["client_high"] == 0) != (rows["src_high"][places] == 0)
    is_slow &= (lookups["client_low"] == rows["src_low"][places]) | is_other_version
    places, lookups = places[is_slow], lookups[is_slow]
    shift_ns = rows["opened_ns"][places] - opened_ns[places]
    times_ns = lookups["asked_ns"] + shift_ns, lookups["time_ns"] + shift_ns
    details = ["the connection waited for the DNS answer with its server's address"] * len(places)
    found = _events(rows[places], records.SLOW_DNS, *times_ns, details)
    stalls = found.events["stall"]
    stalls["first_frame"], stalls["last_frame"] = lookups["query_frame"], lookups["answer_frame"]
    return found


def direction_keys(flows: NDArray[np.void], with_ports: bool = True) -> Times:
    src, dst = (host_numbers(flows[f"{end}_high"], flows[f"{end}_low"]) for end in ("src", "dst"))
    ports = (flows["sport"].astype(np.int64) << 16 | flows["dport"]) * with_ports
    return pair_numbers(pair_numbers(src, dst), ports << 8 | flows["protocol"])


def icmp_errors(
    rows: Rows, opened_ns: Times, errors: NDArray[np.void], by_hosts: bool
) -> Described:
    """For each row, the first error that quotes it: BLACK_HOLE for "too big", or else RESET."""
    keys = direction_keys(errors["quoted"], not by_hosts)
    order = np.lexsort((errors["quoted"]["time_ns"], keys))
    errors, keys, own_keys = errors[order], keys[order], direction_keys(rows, not by_hosts)
    starts, stops = np.searchsorted(keys, own_keys), np.searchsorted(keys, own_keys, side="right")
    places = np.flatnonzero(stops > starts)
    times_ns = np.ascontiguousarray(errors["quoted"]["time_ns"])
    first = starts[places] + np.array(
        [np.searchsorted(times_ns[starts[n] : stops[n]], opened_ns[n]) for n in places], np.intp
    )
    places, errors = places[first < stops[places]], errors[first[first < stops[places]]]
    times_ns = errors["quoted"]["time_ns"] + rows["opened_ns"][places] - opened_ns[places]
    is_own = times_ns <= rows["end_ns"][places] + _LATEST_ERROR_NS
    places, errors, times_ns = places[is_own], errors[is_own], times_ns[is_own]
    details = [
        icmp_words(*error) for error in errors[["is_v6", "too_big", "code", "mtu_bytes"]].tolist()
    ]
    found = _events(rows[places], records.RESET, times_ns, times_ns, details)
    stalls = found.events["stall"]
    stalls["kind"][errors["too_big"]] = records.BLACK_HOLE
    stalls["first_frame"] = stalls["last_frame"] = errors["quoted"]["frame"]
    return found


def explained_by_icmp(stalls: Described, errors: Described) -> Described:
    """The stalls, with what ICMP said during each. "Too big" makes timeouts a black hole; where the
    sender heeded it at once, it cost nothing and is no event. "Unreachable" outside a stall is a
    moment of its own."""
    events, details = stalls.events.copy(), stalls.details.copy()
    found, said = events["stall"], errors.events["stall"]
    may_be_told = np.isin(found["kind"], (records.HANDSHAKE_RETRY, records.TIMEOUT))
    may_be_told |= found["kind"] == records.BLACK_HOLE
    keys, error_keys = direction_keys(events), direction_keys(errors.events)
    is_alone = said["kind"] == records.RESET
    for place in np.flatnonzero(may_be_told & np.isin(keys, error_keys)):
        stall = found[place]
        latest_ns = stall["end_ns"] + _LATEST_ERROR_NS * stall["unresolved"]
        is_during = (stall["start_ns"] <= said["start_ns"]) & (said["start_ns"] <= latest_ns)
        for error in np.flatnonzero(is_during & (error_keys == keys[place]))[:1]:
            is_alone[error] = False
            details[place] += f"; {errors.details[error]} in frame {said['last_frame'][error]}"
            if said["kind"][error] == records.BLACK_HOLE and stall["kind"] == records.TIMEOUT:
                stall["kind"] = records.BLACK_HOLE
    return together(Described(events, details), errors.chosen(np.flatnonzero(is_alone)))
