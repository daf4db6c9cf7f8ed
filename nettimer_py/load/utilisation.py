"""The share of the narrow link that other traffic takes, from a flow's pairs and its capacity.

A slot is one of the flow's packets at that capacity. Real cross packets have other sizes, so the
slotted law does not hold, but its mean does: while the link stays busy, a pair that goes in d slots
apart comes out 1 + load * d apart. That needs d, and a busy link. Three kinds of flow give them:

- a transfer that keeps its own queue at the link, where d is the gap between sending;
- probes sent about one slot apart, which is the paper's case;
- probes sent back to back, on a path where nothing disturbs their spacing. Then only the narrow
  link has a queue, and the share of first packets that wait is its load.

Other probes were drawn apart by unknown links before they got there. They give an upper bound:
the share that waits anywhere.
"""

from dataclasses import dataclass

import numpy as np

from nettimer_py.active.probes import Floats, Pairs, sent_together, without_skew

_LEAST_LOAD_PAIRS = 100  # with fewer, sampling error alone fills much of the widest interval
_STANDING_SLOTS = 8  # of queue: a shorter one may lie at another link
_COMPARED_PERIODS = 6  # the margin comes from their spread, since cross traffic is bursty
_STUDENT_T = 2.02  # for a 90% interval from so many periods
_MODEL_MARGIN = 0.05  # for what queues on other links and losses add
_WIDEST_UTILISATION_INTERVAL = 0.3  # a wider one is reported as bounds only
_ONE_SLOT = (0.9, 1.02)  # the range of sending gaps, in slots, that counts as one slot apart
_UNDISTURBED_SHARE = 0.85  # of pairs must arrive one slot apart, if only the narrow link queues
_JITTER_SLOTS = 0.03  # a smaller delay or change of gap is jitter, and not a queue


@dataclass(frozen=True)
class Utilisation:
    share: float = np.nan
    low: float = np.nan
    high: float = np.nan
    pairs: int = 0
    notes: str = ""


def utilisation(pairs: Pairs, capacity_bps: float, is_tcp: bool) -> Utilisation:
    """Return the narrow link's load by whichever case above fits, or a note that says why not."""
    pairs = pairs[~np.isnan(pairs.delay_ns)]
    if len(pairs) < _LEAST_LOAD_PAIRS:
        return Utilisation(
            notes=f"needs {_LEAST_LOAD_PAIRS} pairs with sent times: "
            "capture at the sender, or both ends"
        )
    slots_ns = 8e9 * pairs.second_bytes / capacity_bps
    together = sent_together(pairs)
    if not is_tcp and together.sum() >= max(_LEAST_LOAD_PAIRS, 0.4 * len(pairs)):
        return _from_probes(pairs[together], slots_ns[together])
    full = pairs.first_bytes / pairs.segments >= 0.5 * np.max(pairs.second_bytes / pairs.segments)
    queued_ns = pairs.delay_ns - pairs.delay_ns[full].min(initial=np.inf)
    standing_ns = _STANDING_SLOTS * slots_ns / pairs.segments
    busy = queued_ns > pairs.sent_gap_ns + standing_ns + 2e-4 * pairs.sent_ns * (
        not pairs.round_trips
    )
    if busy.sum() < _LEAST_LOAD_PAIRS or not pairs.sent_gap_ns[busy].sum():
        return Utilisation(notes="the flow did not keep a queue at the narrow link for long enough")
    return _from_means(pairs[busy], slots_ns[busy], "")


def _from_means(pairs: Pairs, slots_ns: Floats, notes: str) -> Utilisation:
    """Take the load as the time that other traffic added to the gaps, over the gaps as sent."""
    others_ns, offered_ns = pairs.gap_ns - slots_ns, pairs.sent_gap_ns
    share = others_ns.sum() / offered_ns.sum()
    errors = [
        part.sum() for part in np.array_split(others_ns - share * offered_ns, _COMPARED_PERIODS)
    ]
    margin = (
        _MODEL_MARGIN
        + _STUDENT_T * np.std(errors, ddof=1) * _COMPARED_PERIODS**0.5 / offered_ns.sum()
    )
    if not -margin < share < 1:
        return Utilisation(notes="the gaps do not fit one first-in, first-out queue")
    return _with_interval(share, share - margin, share + margin, len(pairs), notes)


def _from_probes(pairs: Pairs, slots_ns: Floats) -> Utilisation:
    """Take the load from probe pairs: by their mean gap, or by the share that queued."""
    apart = pairs.sent_gap_ns / slots_ns
    if _ONE_SLOT[0] <= np.median(apart) <= _ONE_SLOT[1]:
        return _from_means(pairs, slots_ns, "includes what the load on other links adds")
    sizes, counts = np.unique(pairs.first_bytes, return_counts=True)
    alike = pairs.first_bytes == sizes[np.argmax(counts)]  # delay differs with size
    pairs, slots_ns = pairs[alike], slots_ns[alike]
    queued_ns = without_skew(pairs.sent_ns, pairs.delay_ns - pairs.delay_ns.min())
    waiting = float(np.mean(queued_ns > _JITTER_SLOTS * slots_ns))
    margin = _MODEL_MARGIN + 2 * np.sqrt(waiting * (1 - waiting) / len(pairs))
    if np.mean(np.abs(pairs.gap_ns / slots_ns - 1) <= _JITTER_SLOTS) >= _UNDISTURBED_SHARE:
        return _with_interval(waiting, waiting - margin, waiting + margin, len(pairs), "")
    note = "an upper bound only: other links queue and space the pairs too"
    return Utilisation(np.nan, 0, min(waiting + margin, 1), len(pairs), note)


def _with_interval(share: float, low: float, high: float, pairs: int, notes: str) -> Utilisation:
    share, low, high = np.clip([share, low, high], 0, 1)
    if high - low > _WIDEST_UTILISATION_INTERVAL:
        share, notes = np.nan, "bounds only: the load varied too much over so few pairs"
    return Utilisation(share, low, high, pairs, notes)
