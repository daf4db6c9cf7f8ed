"""The burst that a token bucket lets through ahead of its rate."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.estimate import DIFFERENT_RATE, SAME_LINK, Estimates, best_places, median
from nettimer_py.flows.samples import (
    ADJACENT,
    FROM_ACK,
    SACKED,
    SENT,
    STAMP_TICK_NS,
    STAMPED,
    Samples,
)

_LEAST_RIVAL_PAIRS = 3
_SMALL_BUCKET_PACKETS, _LEAST_LARGE_PACKETS = 16, 50
_FAR_ABOVE = 6  # a link's rate seldom falls by this factor; a shaper's peak is often more
_REFILLED = 0.2  # of a burst: so much at once, later, shows a bucket that filled again
_EARLY_SHARE, _EARLY_RATIO = 0.25, 2  # of the bytes


def shaper_burst(samples: Samples, from_acks: bool, ns_per_byte: float) -> tuple[float, float]:
    """The most bytes that came ahead of the shaped rate, and their rate in bits a second.

    They are no bucket's, and 0 is given, if the first of them had been held up: a radio, a busy
    host or a return path then only made up for lost time. Nor if a change of capacity explains
    them as well: they are only a few times faster, and are many, or the one time that this was so.
    """
    flags = samples["flags"]
    own = samples[(flags & FROM_ACK != 0) == from_acks]
    counted = own["flags"] & (ADJACENT | SACKED) != 0 if from_acks else True
    sizes = np.where(counted, own["ip_bytes"] + own["others_bytes"].astype(float), 0)
    times_ns = (own["time_ns"] - own["time_ns"][0]).astype(float)
    lead = np.cumsum(sizes) - times_ns / ns_per_byte
    ahead = lead - np.minimum.accumulate(lead)
    last = int(np.argmax(ahead))
    first = int(np.argmin(lead[: last + 1]))
    gaps_ns = np.diff(times_ns[first : last + 1])
    quick = gaps_ns < 0.9 * ns_per_byte * sizes[first + 1 : last + 1]
    quick_ns = gaps_ns[quick].sum()
    peak_bps = 8e9 * sizes[first + 1 : last + 1][quick].sum() / quick_ns if quick_ns else np.inf
    blur_ns = STAMP_TICK_NS if own["flags"][first] & STAMPED else 0
    timed = own["flags"] & (SENT | STAMPED) != 0
    delays_ns = (own["time_ns"] - own["sent_ns"])[timed]
    early_ns = delays_ns[np.count_nonzero(timed[:first]) : np.count_nonzero(timed[: first + 2])]
    was_held = (
        len(early_ns) and early_ns.max() - delays_ns.min() > ahead[last] * ns_per_byte / 2 + blur_ns
    )
    is_long = sizes[first:last].sum() > _EARLY_SHARE * sizes.sum()
    again = (lead[last:] - np.minimum.accumulate(lead[last:])).max()
    is_once = last - first > _SMALL_BUCKET_PACKETS and again < _REFILLED * ahead[last]
    if was_held or ((is_long or is_once) and peak_bps * ns_per_byte < _FAR_ABOVE * 8e9):
        return 0.0, np.inf
    return float(ahead[last] + own["ip_bytes"][first]), float(peak_bps)


def faster_rivals(modes: NDArray[np.void], chosen: NDArray[np.intp]) -> NDArray[np.float64]:
    """For each chosen candidate, the best supported of those that are clearly faster; or NaN."""
    group = np.searchsorted(modes["block"][chosen], modes["block"])
    support = modes["near"][:, records.PAIRS] * (
        modes["ns_per_byte"] * DIFFERENT_RATE < modes["ns_per_byte"][chosen][group]
    )
    best = best_places(group, support)
    return np.where(support[best] >= _LEAST_RIVAL_PAIRS, 8e9 / modes["ns_per_byte"][best], np.nan)


def is_a_bucket(parts: Estimates, before: NDArray[np.intp], after: NDArray[np.intp]) -> bool:
    """Whether a flow's one change of rate was a large bucket running out.

    A bucket is full when a flow begins. It then shows by bursts at the earlier rate whenever it has
    earned tokens again. Without those it is still the likelier reading of a fall that is very
    deep, or that comes early and lasts.
    """
    earlier_bps, later_bps = (median(parts["capacity_bps"][run]) for run in (before, after))
    if earlier_bps < later_bps:
        return False
    again = np.abs(parts["rival_bps"][after[1:]] / earlier_bps - 1) < SAME_LINK
    carried = np.nancumsum(parts["carried_bytes"])
    is_early = carried[after[0] - 1] < _EARLY_SHARE * carried[-1]
    ratio = earlier_bps / later_bps
    return bool(again.sum() >= 2 or ratio > _FAR_ABOVE or (is_early and ratio > _EARLY_RATIO))


def may_have_large_bucket(estimates: Estimates, firsts: Estimates) -> NDArray[np.bool_]:
    """By each flow's estimate and its first part."""
    began_fast = _opening_bps(firsts) > _FAR_ABOVE * estimates["capacity_bps"]
    return np.logical_or(began_fast, estimates["notes"] & notes.SHAPED)


def _opening_bps(firsts: Estimates) -> NDArray[np.float64]:
    spans_ns = np.maximum(firsts["end_ns"] - firsts["start_ns"], 1)
    carried_bps = 8e9 * np.nan_to_num(firsts["carried_bytes"]) / spans_ns
    return np.asarray(np.fmax(carried_bps, firsts["capacity_bps"]))


def measure_large_bucket(estimate: np.void, parts: Estimates, is_known: bool) -> None:
    """A bucket may outlast a part. Its size is how far the parts together ran ahead of the rate."""
    rate = estimate["capacity_bps"] / 8e9
    carried = np.nancumsum(parts["carried_bytes"])
    ahead = carried - rate * (parts["end_ns"] - parts["start_ns"][0])
    first_bps = _opening_bps(parts[:1])[0]
    is_known |= first_bps > _FAR_ABOVE * estimate["capacity_bps"] and ahead[0] > carried[0] / 2
    if is_known or (estimate["notes"] & notes.SHAPED and ahead[0] > carried[0] / _FAR_ABOVE):
        # Once the bucket is empty the lead stays level, and only errors of the rate add to it.
        emptied = np.flatnonzero(np.diff(ahead) < np.diff(carried) / _FAR_ABOVE)
        burst_bytes = ahead[: emptied[0] + 2 if len(emptied) else None].max()
        if burst_bytes < _LEAST_LARGE_PACKETS * estimate["segment_bytes"]:
            return
        if not burst_bytes < DIFFERENT_RATE * estimate["burst_bytes"]:
            estimate["burst_bytes"], estimate["peak_bps"] = burst_bytes, first_bps
        estimate["notes"] |= notes.SHAPED
