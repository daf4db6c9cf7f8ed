"""The records that the kernels of this method share.

Rates are held as paces, in nanoseconds a byte. Timing noise is symmetric in pace, so a mean of
paces is unbiased, and a gap of 0 on a coarse clock needs no special case.
"""

import numpy as np

# The sets of paces that a series is sorted into.
(
    PAIRS,
    TRAINS_2,  # over this many successive gaps
    TRAINS_4,
    TRAINS_16,
    TRAINS_64,
    BURSTS,  # from the end of one burst to the end of the next: true under interrupt coalescing
    STEADY,  # pairs at the same pace as the pair before
    SPREAD,  # pairs that arrived further apart than they were sent
    UNCHANGED,  # pairs that arrived as they were sent
    UNQUEUED,  # spread pairs whose first packet had the least delay, as CapProbe chooses them
    BACKLOGGED,  # pairs whose second packet waited in a queue for longer than their gap
    AS_SENT,  # the pairs' paces when they left
    CLOCKED,  # pairs of ACKs that the sender answered at once: a link set this pace, not a timer
) = range(13)
SETS = 13
TRAIN_SPANS = (1, 2, 4, 16, 64)  # gaps in each of the first five sets

NEAR = 0.03  # a pace this close to a candidate supports it
RINGS = 11  # bands of rate around a candidate, in which each set is counted
MOST_MODES = 14  # for one series

POINT = np.dtype(
    [
        ("time_ns", "f8"),  # from the start of the block
        ("total_bytes", "f8"),  # so far in the series, this packet included
        ("sent_ns", "f8"),  # by the same clock, plus the least delay; NaN if unknown
        ("least_ns", "f8"),  # the least delay up to here
        ("answer_ns", "f4"),  # from an ACK to the next data packet; NaN if another ACK came first
        ("bytes", "f4"),
        ("segments", "f4"),
        ("pace", "f4"),  # NaN unless it ends a pair
        ("sent_pace", "f4"),  # NaN if unknown
        ("run", "i4"),  # adjacent gaps that end here
        ("full", "?"),  # its segments are at least half as large as the series' largest
    ],
    align=True,
)

# What holds for a whole series: a block's data packets, or its ACKs.
SERIES = np.dtype(
    [
        ("points", "i8"),
        ("pairs", "i8"),
        ("tick_ns", "f8"),  # of the clock
        ("segment_bytes", "f8"),
        ("mean_segments", "f8"),
        ("mean_pace", "f8"),
        ("final_pace", "f8"),  # over the last quarter
        ("best_pace", "f8"),  # over the fastest quarter
        ("sustained_pace", "f8"),  # over the second fastest eighth, or longer; inf if too short
        ("bound_pace", "f8"),  # the fastest that delays prove; NaN without sent times
        ("least_delay_ns", "f8"),
        ("most_queued_ns", "f8"),
        ("mean_queued_ns", "f8"),
        ("from_acks", "?"),
        ("has_sent", "?"),
        ("has_stamps", "?"),
        ("lost", "i8"),  # holes and resends among the data
        ("data_points", "i8"),
    ],
    align=True,
)

# What the network sees of a candidate: every field is scaled to about 0..1 or -1..1.
EVIDENCE = np.dtype(
    [
        ("rings", "f4", (SETS, RINGS)),  # the root of each set's share in each band
        ("set_sizes", "f4", (SETS,)),
        ("quarters", "f4", (4,)),  # support in each quarter of the pairs
        *(
            (name, "f4")
            for name in """
                opening support few_support segments
                packet_size host_time long_time ticks_a_gap ticks_a_packet
                over_mean over_final over_best over_bound near_bound
                burst late_burst mean_burst early_share
                too_early mean_late self_queued on_time queued_slack
                most_queued mean_queued round_trip support_queued support_unqueued
                is_tcp from_acks two_ended either_side spread has_sent has_stamps
                lost paired series_segments
            """.split()
        ),
    ]
)

# A candidate, and what a user is shown of its evidence.
MODE = np.dtype(
    [
        ("block", "i8"),
        ("pace", "f8"),
        ("segment_bytes", "f4"),
        ("tick_ns", "f4"),
        ("mean_pace", "f4"),
        ("sustained_pace", "f4"),
        ("pairs", "i4"),  # in its series
        ("near", "i4", (SETS,)),  # members of each set within 3%
        ("faster", "i4"),  # pairs more than 10% faster
        ("quarters", "f4", (4,)),
        ("series_segments", "f4"),
        ("from_acks", "?"),
    ],
    align=True,
)
