"""ACKs queue on their way back: behind a transfer the other way, or on a link too slow for them.

They then have that link's spacing, and so has the data that they release.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto.features import records
from nettimer_py.capacity.auto.grades import AT_MOST_LOW, AT_MOST_MEDIUM, settle
from nettimer_py.capacity.causes.rules import LINK, OTHER_TRAFFIC, UNKNOWN
from nettimer_py.capacity.estimate import HIGH, MEDIUM, Estimates, best_places, first_that_holds
from nettimer_py.capture.packets import TCP
from nettimer_py.flows.lookup import host_numbers, pair_numbers
from nettimer_py.flows.samples import SENDER, Rows

_MOSTLY, _NEAR_TOTAL = 0.5, 1.3
_LONG_QUEUE = 0.25  # of the round trip


def doubt_if_acks_waited(
    told: Estimates, modes: NDArray[np.void], series: NDArray[np.void], blocks: NDArray[np.void]
) -> None:
    """Of chosen candidates, where TCP timestamps show that the data itself did not queue."""
    waited = blocks["acks_waited"]
    is_total = waited & (series["mean_ns_per_byte"] < _NEAR_TOTAL * modes["ns_per_byte"])
    is_doubted = waited & modes["from_acks"]
    is_doubted |= is_total & (modes["near"][:, records.PAIRS] < _MOSTLY * series["pairs"])
    told["notes"][waited] |= notes.ACKS_QUEUED
    most = first_that_holds((is_doubted, AT_MOST_LOW), (is_total, AT_MOST_MEDIUM), otherwise=1)
    told["probability"] = np.minimum(told["probability"], most)
    told["high_bps"][is_doubted] = np.inf


def allow_for_queued_acks(estimates: Estimates, rows: Rows) -> None:
    """Such ACKs have the spacing of the link that they crossed, and their wait is no sign of other
    traffic on the data's way. A flow that surely filled its own link is left as it is."""
    is_long = estimates["queue_ns"] > _LONG_QUEUE * estimates["round_trip_ns"]
    is_judged = (estimates["notes"] & notes.TOO_SHORT == 0) & (rows["protocol"] == TCP)
    places = np.flatnonzero(is_long & is_judged)
    own, spans = estimates.take(places), rows.take(places)
    is_full = (own["cause"] == LINK) & (own["confidence"] == HIGH)
    if not is_full.any():
        return
    ends = [host_numbers(spans[f"{end}_high"], spans[f"{end}_low"]) for end in ("src", "dst")]
    ways = np.append(pair_numbers(*ends), pair_numbers(*ends[::-1]))
    paths, numbers = np.unique(ways, return_inverse=True)
    out, back = numbers.reshape(2, -1)
    # Of each path's flows that filled it, the one that lasted longest; or -1.
    full, fillers = np.flatnonzero(is_full), np.full(len(paths), -1)
    longest = full[best_places(out[full], (spans["end_ns"] - spans["start_ns"])[full])]
    fillers[out[longest]] = longest
    other = fillers[back]
    together_ns = np.minimum(spans["end_ns"], spans["end_ns"][other])
    together_ns -= np.maximum(spans["start_ns"], spans["start_ns"][other])
    is_held = (other >= 0) & (together_ns > _MOSTLY * (spans["end_ns"] - spans["start_ns"]))
    is_held &= ~is_full & (own["queue_ns"][other] > _MOSTLY * own["queue_ns"])

    held = own[is_held]
    held["notes"] |= notes.ACKS_QUEUED
    is_doubted = (held["vantage"] == SENDER) & (held["confidence"] == MEDIUM)
    held["probability"][is_doubted], held["high_bps"][is_doubted] = AT_MOST_LOW, np.inf
    is_unknown = (held["cause"] == OTHER_TRAFFIC) | (is_doubted & (held["cause"] == LINK))
    held["cause"][is_unknown] = UNKNOWN
    settle(held)
    estimates[places[is_held]] = held
