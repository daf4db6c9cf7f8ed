"""The rate of a sender's long bursts, where it idles too much for pairs or throughput to show one.

A video's key frames queue at the narrow link. Single gaps among them may be noise, as under offload
or on a loaded host, while each burst as a whole still leaves at the link's rate.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto import facts
from nettimer_py.capacity.auto.candidates import Candidates
from nettimer_py.flows.samples import FROM_ACK, Samples
from nettimer_py.periods.busy import BUSY_MARGIN_NS

_LEAST_BURST_SEGMENTS = 16  # fewer may be one aggregate, or what a bucket lets through at once
_LEAST_AGREEING, _SAME_BURST_RATE = (
    3,
    0.1,
)  # so many must be this near their median, and most of all


def queued_bursts_bps(c: Candidates, is_wanted: facts.Holds) -> NDArray[np.float64]:
    """For each block's chosen candidate; NaN where it is not wanted or the bursts do not agree."""
    rates_bps = np.full(len(c.modes), np.nan)
    lengths = c.batch.blocks["stop"] - c.batch.blocks["start"]
    offsets = (np.cumsum(lengths) - lengths)[c.modes["block"]]
    starts, stops = c.block("start"), c.block("stop")
    is_wanted = is_wanted & c.has(facts.APP_LIMITED) & c.has(facts.DELAYS_KNOWN) & ~c.from_acks
    for n in np.flatnonzero(is_wanted & (c.pairs >= _LEAST_AGREEING * _LEAST_BURST_SEGMENTS)):
        samples = c.batch.samples[starts[n] : stops[n]]
        is_data = samples["flags"] & FROM_ACK == 0
        queued_ns = c.features.queued_ns[offsets[n] :][: len(samples)]
        rates_bps[n] = _agreed_bps(samples[is_data], queued_ns[is_data])
    return rates_bps


def _agreed_bps(data: Samples, queued_ns: NDArray[np.float32]) -> float:
    """A burst is a run of packets that each were waiting when the one before left."""
    is_busy = queued_ns[1:] > np.diff(data["time_ns"]) + BUSY_MARGIN_NS
    first, last = np.flatnonzero(np.diff(is_busy, prepend=False, append=False)).reshape(-1, 2).T
    sizes = data["ip_bytes"].astype(float) + data["others_bytes"]
    totals = np.cumsum([sizes, data["segments"]], axis=1)
    carried_bytes, segments = totals[:, last] - totals[:, first]
    lasted_ns = data["time_ns"][last] - data["time_ns"][first]
    is_long = (segments >= _LEAST_BURST_SEGMENTS) & (lasted_ns > BUSY_MARGIN_NS)
    if np.count_nonzero(is_long) < _LEAST_AGREEING:
        return np.nan
    carried_bytes, lasted_ns = carried_bytes[is_long], lasted_ns[is_long]
    rates = carried_bytes / lasted_ns
    agrees = np.abs(rates / np.median(rates) - 1) < _SAME_BURST_RATE
    if np.count_nonzero(agrees) < max(_LEAST_AGREEING, len(rates) / 2):
        return np.nan
    return float(8e9 * carried_bytes[agrees].sum() / lasted_ns[agrees].sum())
