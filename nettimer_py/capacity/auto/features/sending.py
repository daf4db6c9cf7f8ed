"""What a block's data packets say of their sender: its flight, its window and its losses."""

import numpy as np

from nettimer_py.capture.packets import Record
from nettimer_py.flows.samples import (
    AFTER_HOLE,
    ALONE,
    FROM_ACK,
    REPEATED,
    SENT,
    SHORT,
    SKIPS_IDS,
    Samples,
    fills_window,
)
from nettimer_py.runtime.kernels import helper


@helper
def measure(samples: Samples, block: Record, series: Record) -> None:
    """Fill in the fields of `series` that describe the sender, and the least round trip."""
    data = lost = skipped = alone = short = held = flights = waits = 0
    flight_sum = most_flight = waited_sum = most_waited = 0.0
    downstream_rtt_ns = full_ns = np.inf
    for place in range(len(samples)):
        sample = samples[place]
        flags = sample.flags
        if flags & SENT and 2 * sample.ip_bytes >= series.segment_bytes * sample.segments:
            full_ns = min(full_ns, sample.time_ns - sample.sent_ns)
        if flags & FROM_ACK:
            if flags & SENT:
                downstream_rtt_ns = min(downstream_rtt_ns, sample.time_ns - sample.sent_ns)
            continue
        data += 1
        lost += flags & (AFTER_HOLE | REPEATED) != 0
        skipped += flags & SKIPS_IDS != 0
        alone += flags & ALONE != 0 and sample.segments == 1
        short += flags & SHORT != 0
        if sample.flight_bytes >= 0:
            flights, flight_sum = flights + 1, flight_sum + sample.flight_bytes
            most_flight = max(most_flight, sample.flight_bytes)
            held += fills_window(sample)
        if sample.waited_ns >= 0:
            waits, waited_sum = waits + 1, waited_sum + sample.waited_ns
            most_waited = max(most_waited, sample.waited_ns)
    series.lost, series.data_points, data = lost, data, max(data, 1)
    series.skipped_share, series.alone_share = skipped / data, alone / data
    series.short_share, series.held_share = short / data, held / data
    series.mean_flight_bytes = flight_sum / flights if flights else np.nan
    series.most_flight_bytes = most_flight if flights else np.nan
    series.mean_waited_ns = waited_sum / waits if waits else np.nan
    series.most_waited_ns = most_waited if waits else np.nan
    series.sized_before_ns = block.serialization_ns
    series.sized_beyond_ns = full_ns - block.handshake_delay_ns if full_ns < np.inf else np.nan
    if downstream_rtt_ns < np.inf:
        series.round_trip_ns = downstream_rtt_ns + (
            block.upstream_rtt_ns if block.upstream_rtt_ns < np.inf else 0.0
        )
    else:
        series.round_trip_ns = block.upstream_rtt_ns
