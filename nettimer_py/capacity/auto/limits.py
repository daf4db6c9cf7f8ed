"""What the facts allow: which candidates may be chosen, and how sure a choice may be."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.estimate import first_that_holds

Modes = NDArray[np.void]

# Why a candidate is ruled out.
ALLOWED, NO_PAIRS_IN_FLIGHT, BELOW_SUSTAINED, NO_PAIRS_BEHIND, BURST_OF_A_FULL_LINK = range(5)

FLOOR_SLACK = 1.06  # a mode this little below the sustained rate is that rate, measured with noise
SAME_RATE = 0.05
_MANY_PAIRS, _NO_PAIRS = 100, 1
_LEAST_TRAINS = 10
_BLURRED = 0.03  # of a packet's time: a tick so long moves pairs off their mode
_MOST_SHARES = (
    20  # a flow that fills a queue by itself gets more of the link than one part in these
)
_OWN_QUEUE_PACKETS = 10
_MANAGED_QUEUE_NS = 15e6  # CoDel aims at 5 ms
_STRONG_SHARE = 0.3
_OUTVOTED, _MOST_FASTER = 10, 4
_HANDSHAKE_BYTES = 60
_PACED_TOTAL, _QUEUED_PACKETS = 1.1, 2
_MOSTLY_BUSY, _NEAR_TOTAL, _FASTER_SHARE = 0.5, 1.3, 0.01


def rule_out(modes: Modes, series: facts.Series, known: facts.Facts) -> NDArray[np.uint8]:
    """For each candidate, ALLOWED or why not. `series` has two for each block, as a survey's."""
    ns_per_byte, support, own = (
        modes["ns_per_byte"],
        modes["near"][:, records.PAIRS],
        modes["series"],
    )
    too_slow = ns_per_byte > FLOOR_SLACK * sustained_paces(series)[modes["block"]]
    is_burst = fills_alone(series, known)[own] & (
        ns_per_byte * _MOST_SHARES < series["plateau_ns_per_byte"][own]
    )
    best = np.zeros(len(series), support.dtype)
    np.maximum.at(best, own, np.where(too_slow | is_burst, 0, support))
    unsupported = (support <= _NO_PAIRS) & (best[own] >= _MANY_PAIRS)
    return first_that_holds(
        (known[own] & facts.ONE_AT_A_TIME != 0, NO_PAIRS_IN_FLIGHT),
        (too_slow, BELOW_SUSTAINED),
        (is_burst, BURST_OF_A_FULL_LINK),
        (unsupported & ~_needs_no_pairs(modes, series, known), NO_PAIRS_BEHIND),
        otherwise=ALLOWED,
    ).astype(np.uint8)


def sustained_paces(series: facts.Series) -> NDArray[np.float64]:
    """For each block. Data that passed the tap may yet wait or be lost, so where both sides were
    surveyed the slower counts. Data that all has one time proves no rate."""
    paces = series["sustained_ns_per_byte"].reshape(-1, 2).max(axis=1)
    return np.where(paces > 0, paces, np.inf)


def is_full_and_flat(known: facts.Facts) -> facts.Holds:
    return (known & facts.FULL != 0) & (known & facts.FLAT != 0)


def fills_alone(series: facts.Series, known: facts.Facts) -> facts.Holds:
    """The total stayed flat while the flows' own queue grew, shrank or overflowed. Behind other
    people's queue, a steady sender's arrivals would be less steady than its departures."""
    packet_ns = series["plateau_ns_per_byte"] * series["segment_bytes"]
    own_queue = series["queue_swing_ns"] > _OWN_QUEUE_PACKETS * packet_ns
    own_queue &= series["wobble"] < series["sent_wobble"]
    return is_full_and_flat(known) & (own_queue | np.isnan(series["busy_share"]))


def _needs_no_pairs(modes: Modes, series: facts.Series, known: facts.Facts) -> facts.Holds:
    """Bursts and a coarse clock move every pair off the link's rate; trains still show it."""
    own, near = modes["series"], modes["near"]
    is_plateau = np.abs(series["plateau_ns_per_byte"][own] / modes["ns_per_byte"] - 1) < SAME_RATE
    blurred = (
        series["tick_ns"][own] > _BLURRED * modes["ns_per_byte"] * series["segment_bytes"][own]
    )
    by_bursts = np.maximum(near[:, records.BURSTS], near[:, records.AGGREGATES]) > _NO_PAIRS
    in_trains = np.maximum(near[:, records.TRAINS_4], near[:, records.TRAINS_16])
    by_bursts |= in_trains >= _LEAST_TRAINS  # cycles too short to count as bursts
    by_bursts |= known[own] & facts.IN_BURSTS != 0
    return by_bursts | blurred | (is_plateau & (known[own] & facts.FLAT != 0))


def is_outvoted(modes: Modes, chosen: NDArray[np.intp], known: facts.Facts) -> facts.Holds:
    """Of the chosen candidates: one with few pairs, where a somewhat faster one has a hundred, and
    neither bursts nor a full link's flat total explain that. Any other total may be a pace."""
    group = np.searchsorted(modes["block"][chosen], modes["block"])
    support, faster = (
        modes["near"][:, records.PAIRS],
        modes["ns_per_byte"][chosen][group] / modes["ns_per_byte"],
    )
    outvotes = (support >= _MANY_PAIRS) & (support > _OUTVOTED * support[chosen][group])
    outvotes &= (faster > _NEAR_TOTAL) & (faster < _MOST_FASTER)
    own = known[modes["series"][chosen]]
    is_explained = (own & facts.IN_BURSTS != 0) | is_full_and_flat(own)
    return (np.bincount(group, outvotes) > 0) & ~is_explained


def matches_sized_delay(modes: Modes, series: facts.Series, known: facts.Facts) -> facts.Holds:
    """Of chosen candidates: a flat rate at which a full packet takes as much longer than the
    handshake's as it was seen to."""
    extra_ns = modes["ns_per_byte"] * (series["segment_bytes"] - _HANDSHAKE_BYTES)
    is_total = np.abs(series["plateau_ns_per_byte"] / modes["ns_per_byte"] - 1) < SAME_RATE
    matches = np.abs(series["sized_beyond_ns"] - extra_ns) < SAME_RATE * extra_ns
    return matches & is_total & (known & facts.FLAT != 0)


def has_queued(modes: Modes, series: facts.Series) -> facts.Holds:
    """Of chosen candidates: delays are known, and show a queue."""
    packet_ns = modes["ns_per_byte"] * series["segment_bytes"]
    has_swung = series["queue_swing_ns"] > _QUEUED_PACKETS * packet_ns
    return has_swung | (series["busy_share"] > _MOSTLY_BUSY)


def may_be_a_pace(modes: Modes, series: facts.Series, known: facts.Facts) -> facts.Holds:
    """Of chosen candidates. A sender can keep any steady pace. It is shown to be a link's only by
    a queue, or by flows that take turns at it."""
    is_total = series["plateau_ns_per_byte"] < _PACED_TOTAL * modes["ns_per_byte"]
    is_shown = has_queued(modes, series) | (known & (facts.OVERFLOWED | facts.SHARED) != 0)
    return is_total & (known & facts.FLAT != 0) & ~is_shown & (series["lost"] == 0)


def may_be_the_writer(modes: Modes, series: facts.Series, known: facts.Facts) -> facts.Holds:
    """Of chosen candidates. With no queue, a few gaps between writes may be alike by the time
    that the application takes for each."""
    is_weak = modes["near"][:, records.PAIRS] < np.minimum(series["pairs"] / 2, _LEAST_TRAINS)
    return is_weak & (known & (facts.APP_LIMITED | facts.FULL) == facts.APP_LIMITED)


def has_vanished(modes: Modes, known: facts.Facts) -> facts.Holds:
    """Of chosen candidates. A link that stays full keeps showing its rate, unless that changed."""
    first, late = modes["quarters"][:, 0], modes["quarters"][:, 2:].max(axis=1)
    return (first > _STRONG_SHARE) & (late == 0) & (known & facts.FULL == facts.FULL)


def may_be_a_share(modes: Modes, series: facts.Series, known: facts.Facts) -> facts.Holds:
    """Of chosen candidates, each with its own series. A fair queue spaces a flow just as a link of
    its share would. Today's are managed: they drop packets to keep the queue short. And the flow
    gets through faster whenever a rival pauses."""
    is_managed = (series["lost"] > 0) & (series["busy_share"] > _MOSTLY_BUSY)
    is_managed &= series["usual_queued_ns"] < _MANAGED_QUEUE_NS
    is_total = series["plateau_ns_per_byte"] < _NEAR_TOTAL * modes["ns_per_byte"]
    was_faster = modes["faster"] >= np.maximum(_FASTER_SHARE * series["pairs"], 2)
    return is_managed & is_total & was_faster & (known & (facts.IN_BURSTS | facts.SHARED) == 0)
