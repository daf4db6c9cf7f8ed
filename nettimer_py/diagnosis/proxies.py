"""Keep only what a capture still proves when a nearby box answers for the far end.

Delays, losses and packet pairs are then those of the way to the box. What came from the box was
delivered, so it has a throughput. Of what the box acknowledged, it may still hold any part.
"""

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.estimate import Estimates, blank_estimates
from nettimer_py.diagnosis.causes import UNKNOWN
from nettimer_py.flows.samples import Rows
from nettimer_py.periods.slices import Slices

_STILL_TRUE = ("row", "start_ns", "end_ns", "throughput_bps", "vantage")
_OF_THE_CAPTURE = np.uint64(notes.NO_DATA | notes.FALSE_CLOCK | notes.DUPLICATES | notes.UNSEEN)


def allow_for_proxies(estimates: Estimates, slices: Slices, rows: Rows) -> None:
    """Withhold the rest from the estimates and the slices that belong to proxied rows."""
    proxied = rows["row"][rows["to_proxy"] | rows["from_proxy"]]
    if not len(proxied):
        return
    places = np.flatnonzero(np.isin(estimates["row"], proxied))
    kept = blank_estimates(len(places))
    for name in _STILL_TRUE:
        kept[name] = estimates[name][places]
    kept["throughput_bps"][np.isin(kept["row"], rows["row"][rows["to_proxy"]])] = np.nan
    kept["notes"] = estimates["notes"][places] & _OF_THE_CAPTURE | np.uint64(notes.PROXIED)
    estimates.put(places, kept)
    own = np.isin(slices["row"], proxied)
    slices["cause"][own] = UNKNOWN
    for name in ("delays", "queue_ns", "lost"):
        slices["sums"][name][own] = 0
