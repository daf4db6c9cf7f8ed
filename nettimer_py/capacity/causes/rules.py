"""Name the cause. Where two causes fit alike, or the evidence for one is missing, it is unknown."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.causes import spells
from nettimer_py.capacity.estimate import (
    HIGH,
    LIKELY,
    MEDIUM,
    Estimates,
    first_that_holds,
    weights_of,
)
from nettimer_py.capacity.groups import Groups
from nettimer_py.flows.samples import Blocks, Rows

Holds = NDArray[np.bool_]
Times = NDArray[np.int64]

CAUSES = ("unknown", "link", "other_traffic", "loss", "policer", "receiver", "sender", "slow_start")
UNKNOWN, LINK, OTHER_TRAFFIC, LOSS, POLICER, RECEIVER, SENDER, SLOW_START = range(len(CAUSES))

_FILLED, _WELL_UNDER = 0.75, 0.7  # of the capacity
_BUSY, _BUSY_WITH_LOSS, _IDLE = 0.7, 0.4, 0.5  # of the time
_MOSTLY, _OFTEN, _SELDOM, _RARELY = 0.5, 0.35, 0.25, 0.1
_SINGLED_OUT = 3
_LEAST_PACKETS = 4
_LEAST_EVENTS = 3
# Under random loss a window averages 1.2 / sqrt(p) packets (Mathis and others, 1997). A flow far
# above that is not heeding its losses, and one far below has another limit.
_HEEDING = (0.45, 4.0)
_STALLED = 0.3  # of the time, in timeouts
_INTERRUPTED = 0.2  # of the time
_LEAST_UNANSWERED_NS, _UNANSWERED_TRIPS = 2e9, 8
_GROWTH = 1.3  # in a round trip of slow start, at the least
_OPENING_TRIPS, _MOST_SLOW_TRIPS = 6, 16
_LEAST_TRIPS = 4
_STILL_GROWING = 1.3
_LONG_QUEUE = 0.11  # of the round trip
_ALWAYS = 0.95
_OF_PARTS = ["start_ns", "end_ns", "notes", "total_bps", "queue_ns", "window_bytes", "cause"]
_OF_LINKS = ["capacity_bps", "policed_bps", "probability", "confidence"]


def diagnose(
    estimates: Estimates, batch: Blocks, series: NDArray[np.void], like_a_policer: Holds
) -> None:
    """Fill in each block's measures, and its cause were the link not filled by the capture's flows.

    `series` has two for each block, as a survey's. `weigh_against_capacity` finishes the work.
    """
    blocks, spell = batch.blocks, spells.measure(batch)
    surveyed = series["pairs"] > 0
    busy, queued_ns = (
        np.fmax.reduce(
            np.where(series["stretches"] * surveyed, series[name], np.nan).reshape(-1, 2), 1
        )
        for name in ("overall_busy_share", "usual_queued_ns")
    )
    spell["queue_ns"] = np.fmax(queued_ns, spell["queue_ns"])
    with np.errstate(divide="ignore", invalid="ignore"):
        # Before the link, the other flows on it may show only in the ACKs.
        by_series = np.where(surveyed[::2], spell["own_bytes"] / series["own_share"][::2], 0)
        estimates["total_bps"] = 8e9 * np.fmax(spell["total_bytes"], by_series) / spell["span_ns"]
        loss_share = spell["lost"] / spell["packets"]
        estimates["cause"] = _cause(
            spell, blocks, np.fmax(busy, spell["busy_share"]), like_a_policer
        )
    opening = estimates["cause"] == SLOW_START  # its first round trip lies before the span
    estimates["total_bps"][opening] /= (1 + blocks["round_trip_ns"] / spell["span_ns"].clip(1))[
        opening
    ]
    is_sent = ~np.isfinite(estimates["total_bps"]) | (spell["packets"] == 0)
    estimates["total_bps"][is_sent] = estimates["throughput_bps"][is_sent]
    estimates["loss_share"] = np.where(blocks["counts_loss"], loss_share, np.nan)
    estimates["round_trip_ns"] = blocks["round_trip_ns"]
    is_sampled = spell["packets"] >= _LEAST_PACKETS
    estimates["queue_ns"] = np.where(is_sampled, spell["queue_ns"], np.nan)
    estimates["window_bytes"] = spell["window_bytes"]
    estimates["cause"][~np.isnan(estimates["policed_bps"])] = POLICER


def _cause(
    spell: NDArray[np.void],
    blocks: NDArray[np.void],
    busy: NDArray[np.float64],
    like_a_policer: Holds,
) -> NDArray[np.int64]:
    is_tcp, trips = blocks["is_tcp"], spell["span_ns"] / blocks["round_trip_ns"]
    # A queue that never empties hides in the least delay. Then it takes less, if it overflows.
    is_busy, is_idle = busy > np.where(spell["lost"] > 0, _BUSY_WITH_LOSS, _BUSY), busy < _IDLE
    is_long = spell["queue_ns"] > _LONG_QUEUE * blocks["round_trip_ns"]
    is_busy &= is_long | (busy > _ALWAYS)
    is_held = spell["window_share"] > np.where(is_idle & (spell["lost"] == 0), _OFTEN, _MOSTLY)
    # Less time will do where the pauses plainly come at the ends of writes.
    is_dry = spell["dry_share"] > np.clip(_SINGLED_OUT * spell["short_share"], _RARELY, _SELDOM)
    window_packets = spell["packets"] / trips
    heeding = window_packets * np.sqrt(spell["loss_events"] / spell["packets"])
    is_lossy = (spell["loss_events"] >= _LEAST_EVENTS) & (heeding > _HEEDING[0])
    is_stalled = (spell["repair_share"] > _STALLED) & (spell["loss_events"] >= _LEAST_EVENTS)
    is_bloated = is_busy & (spell["queue_ns"] > blocks["round_trip_ns"])
    by_loss = is_stalled & ~is_bloated
    by_loss |= is_lossy & (heeding < _HEEDING[1]) & is_idle & ~is_dry & ~is_long
    is_open = (spell["window_share"] < _SELDOM) & (spell["repair_share"] < _SELDOM)
    is_level = spell["most_flight_bytes"] < _STILL_GROWING * spell["early_flight_bytes"]
    is_unmarked = window_packets * np.sqrt(spell["cutbacks"] / spell["packets"]) < _HEEDING[0]
    is_level &= is_unmarked & (heeding < _HEEDING[0])
    is_free = is_open & (trips > _LEAST_TRIPS) & (is_dry | is_level)
    # An outage lowers a flow's mean rate, though nothing else is on the link.
    is_crowded = is_busy & ~is_dry & ~is_stalled & is_tcp
    is_cut_off = is_crowded & (spell["silent_share"] > _INTERRUPTED)
    return first_that_holds(
        (spell["packets"] < _LEAST_PACKETS, UNKNOWN),
        (spell["alone_share"] > _ALWAYS, SENDER),
        (is_tcp & _in_slow_start(spell, blocks, trips), SLOW_START),
        (is_held & ~is_bloated | (spell["shut_share"] > _MOSTLY), RECEIVER),
        (is_cut_off, UNKNOWN),
        (is_crowded, OTHER_TRAFFIC),
        (like_a_policer & ~is_dry, POLICER),
        (by_loss & is_tcp & blocks["counts_loss"], LOSS),
        (is_free & (is_idle | is_dry | np.isnan(busy) & (spell["lost"] == 0)), SENDER),
        (~is_tcp & is_idle & blocks["counts_loss"] & (spell["lost"] == 0), SENDER),
        otherwise=UNKNOWN,
    )


def _in_slow_start(
    spell: NDArray[np.void], blocks: NDArray[np.void], trips: NDArray[np.float64]
) -> Holds:
    """The flight grew round after round to the end, or the connection had only just opened."""
    grown_trips = np.log(spell["most_flight_bytes"] / spell["first_flight_bytes"]) / np.log(_GROWTH)
    is_new = spell["began_ns"] - blocks["opened_ns"] < _OPENING_TRIPS * blocks["round_trip_ns"]
    # Where a capture begins within a flow, the first flight is unknown, and not small.
    has_grown = np.isfinite(grown_trips) & (grown_trips >= 1)
    kept_growing = (grown_trips >= trips - 1.5) & (is_new | has_grown)
    return kept_growing & (spell["lost"] == 0) & (trips < _MOST_SLOW_TRIPS)


def weigh_against_capacity(parts: Estimates, links: Estimates) -> None:
    """Finish each part's cause by the estimate of its link. A full queue was filled by other
    traffic only if the capture's flows got well under a capacity that is likely right."""
    used = parts["total_bps"] / links["capacity_bps"]
    causes = parts["cause"]
    causes[(causes == OTHER_TRAFFIC) & (parts["notes"] & notes.ACKS_QUEUED != 0)] = UNKNOWN
    is_trusted, is_queued = links["confidence"] >= MEDIUM, causes == OTHER_TRAFFIC
    causes[is_queued & ~((weights_of(links) > LIKELY) & (used < _WELL_UNDER))] = UNKNOWN
    # A pace or a policer's rate that was taken for the capacity must not be called the link.
    is_doubted = ((causes == SENDER) | (causes == POLICER)) & (links["confidence"] < HIGH)
    is_filled = (used > _FILLED) & (is_trusted | is_queued) & ~is_doubted
    causes[(causes == SENDER) & (used > _FILLED)] = UNKNOWN
    is_policed = ~np.isnan(links["policed_bps"])
    causes[is_policed & ((causes == UNKNOWN) | (causes == LOSS) | (causes == SENDER))] = POLICER
    causes[~is_policed & (causes == POLICER)] = UNKNOWN
    causes[is_filled] = LINK
    parts["window_bytes"][causes != RECEIVER] = np.nan


def aggregate(chosen: Estimates, parts: Estimates, rows: Rows) -> None:
    """Give each row the cause that lasted longest, and its parts' median queue and window."""
    owner = np.searchsorted(rows["row"], parts["row"])
    parts = _copy_of(parts, _OF_PARTS)
    weigh_against_capacity(parts, _copy_of(chosen, _OF_LINKS).take(owner))
    trips_ns = np.nan_to_num(rows["round_trip_ns"]) + np.nan_to_num(chosen["queue_ns"])
    least_ns = np.maximum(_LEAST_UNANSWERED_NS, _UNANSWERED_TRIPS * trips_ns)
    unanswered_ns = rows["unanswered_ns"] * (rows["unanswered_ns"] > least_ns)
    chosen["notes"][unanswered_ns > 0] |= notes.UNANSWERED
    judged, owner = np.unique(owner, return_inverse=True)
    ends = rows["end_ns"][judged], rows["stalled_ns"][judged], unanswered_ns[judged]
    chosen["cause"][judged] = cause = _longest_causes(parts, owner, *ends)
    parts["window_bytes"][cause[owner] != RECEIVER] = np.nan
    flows = Groups(owner)
    for name in ("queue_ns", "window_bytes", "total_bps"):
        known = flows.sum(~np.isnan(parts[name]))  # NaN sorts last
        chosen[name][judged] = flows.ranked(parts[name], known // 2)


def _copy_of(estimates: Estimates, names: list[str]) -> Estimates:
    """Only these fields, as a flood has very many rows."""
    return estimates[names].astype([(name, estimates.dtype[name]) for name in names])


def _longest_causes(
    parts: Estimates, owner: NDArray[np.intp], end_ns: Times, shut_ns: Times, unanswered_ns: Times
) -> NDArray[np.intp]:
    """For each owner. A stall at a flow's end has hardly any data, and so no part of its own."""
    stalled_ns = (shut_ns + unanswered_ns)[owner]
    until_ns = np.where(stalled_ns > 0, end_ns[owner] - stalled_ns, parts["end_ns"])
    until_ns = until_ns.clip(parts["start_ns"], parts["end_ns"])
    lasted_ns = np.zeros((len(end_ns), len(CAUSES)))
    np.add.at(lasted_ns, (owner, parts["cause"]), until_ns - parts["start_ns"] + 1)
    lasted_ns[:, RECEIVER] += shut_ns
    lasted_ns[:, UNKNOWN] += unanswered_ns
    lasted_ns[:, UNKNOWN] /= 2  # what was seen for a third of the time speaks for the rest
    return lasted_ns.argmax(axis=1)
