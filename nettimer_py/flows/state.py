"""What the flow table remembers between packets."""

import numpy as np

NONE = -1
# An empty link or index cell. Places are unsigned, which spares each use a test for a negative one.
NOWHERE = np.iinfo(np.uint32).max
NEVER = np.iinfo(np.int64).min // 2  # a time before every other; halved so that gaps cannot wrap
UNMEASURED = np.iinfo(np.int64).max // 4  # the least of no durations

# A connection, or a pair of hosts. Its directions are numbered 2 * slot and the next, and their
# records are DIRECTION[2 * seat] and the next.
ENTRY = np.dtype(
    [
        ("src_high", "u8"),  # of the first packet seen
        ("src_low", "u8"),
        ("dst_high", "u8"),
        ("dst_low", "u8"),
        ("serial", "i8"),
        ("last_ns", "i8"),
        ("seat", "u4"),  # NOWHERE while it is parked
        ("sport", "u2"),
        ("dport", "u2"),
        ("protocol", "u1"),
        ("is_hosts", "?"),
        ("in_use", "?"),
        ("replaced", "?"),  # a newer connection took its ports
        ("closed", "?"),
    ],
    align=True,
)

# Sequence numbers here are unwrapped into 64 bits, around `anchor`.
DIRECTION = np.dtype(
    [
        # The row. When flows are grouped by hosts, these are kept in the hosts' entry.
        ("packets", "i8"),
        ("payload_bytes", "i8"),
        ("start_ns", "i8"),
        ("end_ns", "i8"),
        ("new_bytes", "i8"),  # IP bytes of data seen for the first time, less the first packet
        ("acked_bytes", "i8"),  # IP bytes acknowledged
        ("first_data_ns", "i8"),
        ("last_new_ns", "i8"),
        ("first_ack_ns", "i8"),
        ("last_acked_ns", "i8"),
        # The row's latest data packet: the first half of its next pair.
        ("data_ns", "i8"),
        ("data_sent_ns", "i8"),
        ("data_frame", "u4"),  # the low half
        ("data_bytes", "u4"),
        ("data_segment_bytes", "i4"),
        ("duplicates", "i4"),
        ("unseen", "i4"),
        ("untimed", "u4"),
        ("crossed", "i8"),  # data packets on the wire; in UDP, with those that are missing
        ("lost", "i8"),
        ("spurious", "i4"),  # resent after their ACK had passed the tap, and so not counted lost
        ("dsack_count", "i4"),  # packets that the receiver says it got again (D-SACK)
        ("doubted", "i4"),  # datagrams whose number says nothing sure of losses
        # The connection's data.
        ("first_seq", "u4"),
        ("anchor", "i8"),
        ("seen_high", "i8"),
        ("sent_high", "i8"),
        ("retransmit_high", "i8"),
        ("hole_start", "i8"),  # the oldest missing stretch; none if it equals hole_end
        ("hole_end", "i8"),
        ("missing_high", "i8"),  # the end of the newest missing stretch
        ("stamp_ns", "i8"),  # the time that `stamp` stands for
        ("syn_ns", "i8"),
        ("answer_ns", "i8"),  # from the other side's SYN to this side's next packet
        (
            "upstream_rtt_ns",
            "i8",
        ),  # the least time from the other side's packet to this side's answer
        ("full_segment_rtt_ns", "i8"),  # the same where that answer was a full segment
        ("syn_trip_ns", "i8"),  # with two captures, its SYN's delay from the one to the other
        ("least_trip_ns", "i8"),  # of its datagrams between two captures, allowing for skew
        ("least_lag_ns", "i8"),  # from its TCP timestamps to the tap, but for a constant
        ("waits", "u4"),  # samples whose round trip was held up
        ("return_waits", "u4"),  # those of them that waited only on the ACKs' way
        # The latest ACK that the sender is known to have heard, and the queue of later ones.
        ("heard_ack", "i8"),
        ("heard_first_ack", "i8"),  # of the first ACK with the same timestamp
        ("heard_first_ns", "i8"),
        ("shut_ns", "i8"),  # since when every ACK has offered no room; NEVER if the latest did
        ("offered_stamp_ns", "i8"),  # when the other side first sent its latest timestamp
        ("offered_stamp", "u4"),
        ("queued_stamp", "u4"),
        ("heard_stamp", "u4"),
        ("heard_window", "i4"),  # unscaled; -1 if unknown
        ("oldest_unheard", "u4"),
        ("newest_unheard", "u4"),
        ("unheard", "i4"),
        ("acking", "u4"),  # the ACK number on its latest data packet
        # The ACKs that come back for it.
        ("acked", "i8"),
        ("reported", "i8"),  # the highest byte that an ACK or a SACK block has reported
        ("recover", "i8"),  # ACKs below this may cover data that waited behind a hole
        ("ack_ns", "i8"),
        ("ack_sent_ns", "i8"),
        ("high_ns", "i8"),  # of the packet that reached `seen_high`; or the latest datagram
        ("hole_ns", "i8"),  # when the newest missing stretch appeared
        ("ack_frame", "u4"),  # the low half
        ("high_stamp", "u4"),
        ("stamp", "u4"),
        ("oldest", "u4"),  # the queue of packets in flight
        ("newest", "u4"),
        ("in_flight", "i4"),
        ("duplicate_acks", "i4"),
        ("ack_segments", "i4"),
        ("ack_bytes", "i4"),
        ("mss", "i4"),  # payload of a full segment; 0 until known
        ("header_bytes", "i4"),
        ("last_payload", "i4"),
        ("largest_payload", "i4"),
        ("offered_mss", "u2"),
        ("ip_id", "u2"),
        ("high_ip_id", "u2"),
        ("serial", "u2"),  # the low half of a datagram's first four bytes
        ("ip_id_counts", "?"),  # the latest datagram's rose by 1
        ("ip_id_rises", "?"),  # or by a little
        ("ip_id_varies", "?"),  # it has changed at some time
        ("has_second_syn", "?"),  # so it is recorded twice
        ("serial_counts", "u1"),  # how often running
        ("offered_shift", "u1"),  # as its SYN had it
        ("least_shift", "u1"),  # of the windows for its data, by what it had in flight
        ("was_short", "?"),
        ("was_retransmission", "?"),  # the row's latest data packet
        ("ttl", "u1"),
        ("onward_ttl", "u1"),  # of its datagrams' second copies, as a router sent them on; or 0
        ("anchored", "?"),
        ("has_data", "?"),
        ("has_acks", "?"),
        ("has_sack", "?"),
        ("has_syn", "?"),
        ("has_fin", "?"),
        ("two_ended", "?"),
        ("mistimed", "?"),
    ],
    align=True,
)

# A packet that has left and whose ACK, or whose copy in the second capture, is still to come.
# In the queue of unheard ACKs, `start` is the ACK number and `end` the window. A datagram has its
# key in `start`, and its digest in `end`.
FLIGHT = np.dtype(
    [("start", "i8"), ("end", "i8"), ("sent_ns", "i8"), ("tsval", "u4"), ("next", "u4")]
)

# For a datagram, `seq` holds its checksum, and `ack` its size above its TTL.
RECENT = np.dtype([("fingerprint", "i8"), ("time_ns", "i8"), ("seq", "u4"), ("ack", "u4")])

COUNTERS = np.dtype(
    [
        ("seed", "i8"),  # of the table's hash, so that traffic cannot be made to collide
        ("serial", "i8"),
        ("slots_touched", "u4"),
        ("slots_free", "i8"),  # on the free stack
        ("seats_touched", "u4"),
        ("seats_free", "i8"),
        ("flights_touched", "u4"),
        ("flight_free", "u4"),  # head of the free list
        ("logged", "u4"),
        ("pooled", "i8"),  # of those samples, the ones that were timed against other flows
        ("break_ns", "i8"),  # nothing is timed across this instant
        ("now_ns", "i8"),
        ("rewound_ns", "i8"),  # when all flows were last ended
        ("duplicates", "i8"),
        ("by_hosts", "?"),
    ],
    align=True,
)


def blank_direction() -> np.ndarray:
    blank = np.zeros(1, DIRECTION)
    for name in DIRECTION.names or ():
        if name.endswith("_ns"):
            blank[name] = NEVER
    blank["oldest"] = blank["newest"] = blank["oldest_unheard"] = NOWHERE
    blank["heard_window"] = NONE
    blank["upstream_rtt_ns"] = blank["full_segment_rtt_ns"] = blank["least_trip_ns"] = UNMEASURED
    blank["least_lag_ns"] = UNMEASURED
    return blank
