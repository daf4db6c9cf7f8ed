"""PacketTwins as a whole: find the twins, check them against the delays, and grade them."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.probes import (
    Pairs,
    longest_dispersion_ns,
    sent_together,
    set_capacity,
    without_skew,
)
from nettimer_py.active.twins.chain import narrowest
from nettimer_py.active.twins.modes import Gaps, Twin, least_seen
from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import HIGH, LEAST_PAIRS, LOW, MEDIUM, NONE

# All that a probing can send, as clean twins may be one pair in a thousand.
TWINS_WINDOW_GAPS = 200_000
_MOST_SIZE_DIFFERENCE = 0.2  # as a share: packets that differ by more are not meant as twins
_HIGH_STRENGTH = 10  # pairs in the weaker twin for `high`; fewer may be a coincidence
_DELAYS_AGREE = 0.15  # the delays confirm a dispersion if they suggest at most this much more
_MOST_BEYOND_DELAYS = 3  # factor by which a dispersion may exceed what unreliable delays suggest
_UNQUEUED_DISPERSIONS = 0.05  # a packet that waited less than this share of one did not queue
_LEAST_UNQUEUED = 4  # two always lie on the line that takes out the skew
_ACCIDENTALLY_NEAR_SHARE = (
    5e-4  # of the pairs may come near the least delay, though all of them queued
)
# At 80% load a link's twins are about a fifth as many as the next link's. With this many of those,
# a narrower link would have shown.
_RULES_OUT_STRENGTH = 25
# On average a busy link draws a pair apart by less than a packet's time. If the mean dispersion is
# this many times what the links that show can account for, a narrow one is likely to be unseen.
_MOST_UNEXPLAINED = 1.8


def twin_sizes(pairs: Pairs) -> tuple[float, float] | None:
    """Return the two sizes that most often follow each other, if they do so in both orders."""
    unlike = pairs.first_bytes != pairs.second_bytes
    if not unlike.any():
        return None
    sizes = np.sort([pairs.first_bytes[unlike], pairs.second_bytes[unlike]], axis=0)
    kinds, counts = np.unique(sizes, axis=1, return_counts=True)
    small, large = kinds[:, np.argmax(counts)]
    in_both = min(np.count_nonzero(order) for order in _orders(pairs, small, large))
    is_twins = in_both >= max(LEAST_PAIRS, len(pairs) // 5) and large <= small * (
        1 + _MOST_SIZE_DIFFERENCE
    )
    return (small, large) if is_twins else None


def _orders(pairs: Pairs, small: float, large: float) -> list[NDArray[np.bool_]]:
    return [
        (pairs.first_bytes == first) & (pairs.second_bytes == second)
        for first, second in ((small, large), (large, small))
    ]


def estimate_pairs(pairs: Pairs, estimate: np.void) -> None:
    """Fill in `estimate` by PacketTwins, from all of a flow's successive packets."""
    if len(pairs) < LEAST_PAIRS:
        estimate["notes"] = notes.TOO_SHORT
    else:
        untimed = np.isnan(pairs.sent_gap_ns).all()
        estimate_twins(pairs if untimed else pairs[sent_together(pairs)], estimate)


def estimate_twins(probes: Pairs, estimate: np.void) -> None:
    """Fill in `estimate` from probe pairs: a capacity, or a lower bound if no twins show."""
    sizes = twin_sizes(probes)
    if sizes is None:
        estimate["notes"] = notes.NEEDS_TWINS
        return
    orders = _orders(probes, *sizes)
    estimate["pairs"] = np.count_nonzero(orders[0] | orders[1])
    probes, gaps_ns = probes[orders[0] | orders[1]], [probes.gap_ns[order] for order in orders]
    gaps = Gaps.of(gaps_ns[0], gaps_ns[1], *sizes)
    bound_ns = longest_dispersion_ns(probes)
    suggested_ns, unqueued = _by_delays(probes)
    delays_are_reliable = unqueued >= max(_LEAST_UNQUEUED, _ACCIDENTALLY_NEAR_SHARE * len(probes))
    reach = 1 + 2 * _UNQUEUED_DISPERSIONS if delays_are_reliable else _MOST_BEYOND_DELAYS
    twin, shown_ns = narrowest(gaps, np.fmin(bound_ns, reach * suggested_ns + gaps.width_ns))
    confidence = NONE
    if twin and delays_are_reliable and suggested_ns <= (1 + _DELAYS_AGREE) * twin.dispersion_ns:
        confidence = HIGH if twin.strength >= _HIGH_STRENGTH else MEDIUM
    elif twin and probes.gap_ns.mean() <= _MOST_UNEXPLAINED * shown_ns:
        confidence = MEDIUM if _rules_out_narrower(twin, gaps) else LOW
    if twin and confidence:
        set_capacity(
            estimate, 8e9 * gaps.mean_bytes / twin.dispersion_ns, confidence, gaps.mean_bytes
        )
    estimate["notes"] = {HIGH: 0, NONE: notes.NO_TWIN_MODES}.get(confidence, notes.WEAK_TWINS)
    if confidence <= LOW:
        estimate["low_bps"] = 8e9 * gaps.mean_bytes / bound_ns
        estimate["high_bps"] = estimate["high_bps"] if confidence else np.inf


def _by_delays(probes: Pairs) -> tuple[float, int]:
    """The dispersion that delays suggest, and how many first packets share the least delay.

    No second packet arrives sooner than one true dispersion after an unqueued first packet would.
    Under heavy load neither may have been seen, so this is a rough check and no estimate.
    """
    probes = probes[~np.isnan(probes.delay_ns)]
    if len(probes) < LEAST_PAIRS:
        return np.nan, 0
    queued_ns = without_skew(probes.sent_ns, probes.delay_ns - probes.delay_ns.min())
    dispersion_ns = float(np.min(queued_ns + probes.gap_ns))
    return dispersion_ns, int(np.count_nonzero(queued_ns < _UNQUEUED_DISPERSIONS * dispersion_ns))


def _rules_out_narrower(twin: Twin, gaps: Gaps) -> bool:
    """Say whether the twins are so sharp and strong that a narrower link would have shown too.

    Unless the delays confirm it, the greatest split that shows may be a later link's.
    """
    is_sharp = 2 * gaps.width_ns <= gaps.difference * twin.dispersion_ns
    return is_sharp and twin.strength >= _RULES_OUT_STRENGTH * least_seen(gaps, twin.dispersion_ns)
