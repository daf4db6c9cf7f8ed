"""Tell a policer by its losses.

A policer passes packets while its bucket has tokens and drops them when it has none, and it delays
nothing. So some bucket must explain the losses. A queue that overflows looks the same, but delays
packets by as much as it holds, or spaces them.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.buckets.replay import (
    LEAST_EVENTS,
    OVER_MEAN,
    SLACK_PACKETS,
    fit_buckets,
)
from nettimer_py.flows.samples import Blocks
from nettimer_py.runtime.groups import first_that_holds

_LEAST_LOSSES = 4
# Set in the lab, so that under 1 capture in 100 of any family is taken for policed.
_MOST_BUSY = 0.85
_LEAST_SURPRISE, _LEAST_FITTING, _MOST_LATITUDE = 5.5, 0.7, 1.25
OUTRUN = 1.25  # a later block or flow that sustains so many times its rate refutes a policer
_MOST_QUEUED_PACKETS, _MOST_QUEUED_SHARE = 5, 0.2  # of the bucket's depth
_SURPRISE_WITHOUT_DELAYS, _FASTER_WITHOUT_DELAYS = 6.0, 0.4
_RANDOM_LOSS_SHARE = 0.1
_BEYOND_DOUBT, _MOST_OVERRUN = 15.0, 1.5
_KEPT_EMPTY, _MANY_EVENTS = 0.85, 8
_LEAST_DEPTH_PACKETS, _LEAST_FASTER = 3, 0.03


def find(
    batch: Blocks, series: NDArray[np.void], looks_shaped: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """For each block: its policer's rate in bits a second, or NaN; and whether its losses are at
    least like a policer's. The other arguments have an element for each block."""
    rates_bps, alike = np.full(len(series), np.nan), np.zeros(len(series), bool)
    suspects = (series["lost"] >= _LEAST_LOSSES) & ~(series["busy_share"] > _MOST_BUSY)
    suspects &= ~batch.blocks["is_thinned"]  # the holes that a capture leaves are no losses
    has_delays = batch.blocks["is_tcp"] | batch.blocks["two_ended"]  # or a shaper looks the same
    numbers = np.flatnonzero(suspects & batch.blocks["counts_loss"] & has_delays)
    fits = fit_buckets(batch, numbers)
    # A steady stream that loses a few packets at random also never strays from one rate.
    may_be_even = ~batch.blocks["is_tcp"] & (
        series["lost"] < _RANDOM_LOSS_SHARE * series["data_points"]
    )
    rates_bps[numbers] = 8e9 * _policed_rates(fits, looks_shaped[numbers], may_be_even[numbers])
    alike[numbers] = (fits["log_likelihood_ratio"] > _LEAST_SURPRISE / 2) & (
        fits["fitting"] > _LEAST_FITTING / 2
    )
    return rates_bps, alike


def _policed_rates(
    fits: NDArray[np.void], looks_shaped: NDArray[np.bool_], may_be_even: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """The losses single out one rate's bucket. Or the sender keeps the bucket empty, loss after
    loss, so that no packet stands out, and what gets through never strays from one rate."""
    depth_packets = fits["depth_bytes"] / fits["packet_bytes"]
    queued_packets = fits["queued_ns"] * fits["rate"] / fits["packet_bytes"]
    is_calm = queued_packets < np.minimum(_MOST_QUEUED_PACKETS, _MOST_QUEUED_SHARE * depth_packets)
    is_plain = (fits["log_likelihood_ratio"] > _SURPRISE_WITHOUT_DELAYS) & (
        fits["faster"] > _FASTER_WITHOUT_DELAYS
    )
    is_plain |= fits["log_likelihood_ratio"] > _BEYOND_DOUBT
    # A fit that is best at the slowest rate tried has found no rate: its bucket only drains.
    is_plain &= fits["rate"] >= OVER_MEAN[1] * fits["mean_rate"]
    singled_out = (fits["log_likelihood_ratio"] > _LEAST_SURPRISE) & (
        fits["fitting"] > _LEAST_FITTING
    )
    singled_out &= (fits["events"] > LEAST_EVENTS) & (fits["latitude"] < _MOST_LATITUDE)
    singled_out &= is_calm | (np.isnan(queued_packets) & is_plain)
    singled_out &= depth_packets > _LEAST_DEPTH_PACKETS
    kept_empty = (fits["kept_empty"] > _KEPT_EMPTY) & (fits["events"] >= _MANY_EVENTS)
    kept_empty &= ~may_be_even
    kept_empty &= (never_waited := queued_packets < SLACK_PACKETS / 2)
    rates = first_that_holds(
        (singled_out, fits["rate"]), (kept_empty, fits["mean_rate"]), otherwise=np.nan
    )
    could_be = (fits["faster"] > _LEAST_FASTER) & (fits["overrun"] < _MOST_OVERRUN)
    # A shaper with a short queue drops packets as a policer does, and spaces them besides. Where
    # none waited, it was the sender that spaced them.
    could_be &= never_waited | ~looks_shaped
    return np.where(could_be, rates, np.nan)
