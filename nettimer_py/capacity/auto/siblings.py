"""Flows between the same two hosts cross the same links, so the surest speaks for the others."""

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto.grades import AT_MOST_MEDIUM, DOUBTS, settle
from nettimer_py.capacity.auto.limits import FLOOR_SLACK
from nettimer_py.capacity.estimate import MEDIUM, Estimates, best_places
from nettimer_py.flows.lookup import host_numbers, pair_numbers
from nettimer_py.flows.samples import Rows

_MOST_APART_NS = 60_000_000_000  # a path may change; a radio's does
_NOT_FOR_OTHERS = notes.CHANGED | notes.POLICED
_OF_THE_LINK = ["capacity_bps", "low_bps", "high_bps", "burst_bytes", "peak_bps", "segment_bytes"]
_OWN_DOUBTS = DOUBTS | np.uint64(
    notes.UNFILLED
    | notes.OWN_LINK
    | notes.UNCLEAR
    | notes.ONE_AT_A_TIME
    | notes.UNFAMILIAR
    | notes.NOT_DELIVERED
)


def borrow(estimates: Estimates, rows: Rows) -> None:
    """Give a flow that was judged, and is unsure, its surest sibling's number. That is never
    `high`, since a router may treat two ports differently."""
    places = np.flatnonzero(estimates["sustained_bps"] >= 0)
    sources, targets = (
        host_numbers(rows[f"{end}_high"][places], rows[f"{end}_low"][places])
        for end in ("src", "dst")
    )
    _, path = np.unique(pair_numbers(sources, targets), return_inverse=True)
    is_sure = estimates["confidence"][places] >= MEDIUM
    may_lend = is_sure & (estimates["notes"][places] & notes.FEW_PAIRS == 0)
    surest = best_places(
        path, estimates["pairs"][places], estimates["probability"][places], may_lend
    )
    lenders, unsure = places[surest][path], ~is_sure & may_lend[surest][path]
    places, lenders = places[unsure], lenders[unsure]
    own, lent = estimates[places], estimates[lenders]
    apart_ns = np.maximum(
        rows["start_ns"][places] - rows["end_ns"][lenders],
        rows["start_ns"][lenders] - rows["end_ns"][places],
    )
    fits = (apart_ns < _MOST_APART_NS) & ((own["notes"] | lent["notes"]) & _NOT_FOR_OTHERS == 0)
    fits &= own["sustained_bps"] < FLOOR_SLACK * lent["capacity_bps"]
    own, lent = own[fits], lent[fits]
    own[_OF_THE_LINK], own["probability"] = (
        lent[_OF_THE_LINK],
        np.minimum(lent["probability"], AT_MOST_MEDIUM),
    )
    own["notes"] = own["notes"] & ~_OWN_DOUBTS | lent["notes"] & notes.SHAPED | notes.BORROWED
    settle(own)
    estimates[places[fits]] = own
