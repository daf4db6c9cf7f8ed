"""The events, and what is remembered of a connection in order to find them.

A connection's two sides are numbered 0 and 1, as its directions are in the flow table.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

KINDS = (
    "handshake_retry",
    "slow_dns",
    "server_wait",
    "client_idle",
    "zero_window",
    "retransmission_timeout",
    "mtu_black_hole",
    "reset",
    "rate_change",
)
(
    HANDSHAKE_RETRY,
    SLOW_DNS,
    SERVER_WAIT,
    CLIENT_IDLE,
    CLOSED_WINDOW,
    TIMEOUT,
    BLACK_HOLE,
    RESET,
    RATE_CHANGE,
    # Time of these kinds is accounted for, but is no event.
    SETUP,
    LINGERING,  # the connection stayed open after its last use
    IN_TRANSFER,
) = range(len(KINDS) + 3)

LONG_WAIT_NS = 250_000_000  # for an event; a delayed ACK alone can take 200 ms
LEAST_STALL_NS = 190_000_000  # just under Linux's least retransmission timeout

STALL = np.dtype(
    [
        ("start_ns", "i8"),
        ("end_ns", "i8"),
        ("first_frame", "i8"),
        ("last_frame", "i8"),
        ("path_ns", "i8"),  # of a wait: the round trip that was left out of it
        ("count", "i4"),  # retries, timeouts or window probes
        ("segment_bytes", "i4"),  # payload of the segment that ended it, or was last retransmitted
        ("kind", "u1"),
        ("side", "u1"),  # whose data was held up
        ("is_turn", "?"),  # a wait for an answer or a request, and no pause within one
        ("unresolved", "?"),  # it lasted until the connection or the capture ended
        ("inferred", "?"),  # the packets that show it directly did not pass the tap
    ],
    align=True,
)
ENDS = ["src_high", "src_low", "dst_high", "dst_low", "sport", "dport", "protocol"]
# A stall, with the direction that it held up.
EVENT = np.dtype(
    [
        ("row", "i8"),
        *((name, "u8") for name in ENDS[:4]),
        ("sport", "u2"),
        ("dport", "u2"),
        ("protocol", "u1"),
        ("two_ended", "?"),
        ("has_syn", "?"),
        ("opened_ns", "i8"),  # the connection's first packet
        ("stall", STALL),
    ],
    align=True,
)
Events: TypeAlias = NDArray[np.void]

# What `track` found out about a packet. Each half of the round trip is from the tap to a host and
# back, as far as it was known then.
TRAIL = np.dtype([("direction", "i8"), ("source_half_ns", "i8"), ("target_half_ns", "i8")])

# One side's data, and what its peer has said about it.
SPEAKER = np.dtype(
    [
        ("data_ns", "i8"),  # of the latest new data
        ("data_frame", "i8"),
        ("acked_ns", "i8"),  # when a bare ACK last covered all of it
        ("half_rtt_ns", "i8"),  # from the tap to this side and back; UNMEASURED if unknown
        ("high", "u4"),  # the end of the highest data
        ("acked", "u4"),
        ("ack_tsval", "u4"),  # of the ACK that reached `acked`
        ("last_bytes", "i4"),  # payload of the latest new data
        ("largest_bytes", "i4"),
        ("passed_bytes", "i4"),  # of the largest segment that is known to have arrived
        ("full_bytes", "i4"),  # of a full segment; 0 until one was seen
        ("window_shift", "u1"),  # of its own SYN, coded as in PACKET
        ("has_syn", "?"),
        ("has_high", "?"),
        ("has_data", "?"),
        ("has_acks", "?"),
        ("is_seen", "?"),  # some packet of its own was captured
        ("was_pushed", "?"),  # the latest new data had PSH
        ("is_shut_out", "?"),  # the peer's window has no room for a segment
    ],
    align=True,
)

OPENING_PHASE, OPEN_PHASE, RESET_PHASE = range(3)
NOBODY = 2  # in place of a side

CONVERSATION = np.dtype(
    [
        ("opened", "i8"),  # 1 more than the serial of the table's entry; 0 in an unused slot
        ("last_ns", "i8"),
        ("last_frame", "i8"),
        ("progress_ns", "i8"),  # when the connection last moved on
        ("progress_frame", "i8"),
        ("earlier_progress_ns", "i8"),
        ("timeouts", "i4"),  # since then; in the handshake, retries
        ("probes", "i4"),
        ("mss", "i4"),  # the lesser of the SYNs' options; 0 if unknown
        ("phase", "u1"),
        ("client", "u1"),
        ("speaker", "u1"),  # the side that sent the latest new data
        ("resender", "u1"),
        ("has_doubt", "?"),
        ("has_held", "?"),
        ("has_fin", "?"),
        ("has_reset", "?"),
        ("two_ended", "?"),
        # Of the run of timeouts.
        ("was_needed", "?"),  # the tap had seen no ACK for what was retransmitted
        ("was_shrunk", "?"),  # a retransmission was a piece of a larger segment
        ("peer_is_alive", "?"),
        ("resent_bytes", "i4"),
        ("timeout_ns", "i8"),
        ("timeout_frame", "i8"),
        # Of the wait that is in doubt.
        ("doubt_pushed", "?"),
        ("doubt_undersized", "?"),
        ("doubt_mid_message", "?"),
        ("first_ns", "i8"),
        ("accounted_ns", "i8"),  # no time before this may be accounted for again
        ("handshake_rtt_ns", "i8"),  # from the client's last SYN to its first ACK
        ("black_hole_end_ns", "i8"),
        ("black_hole_side", "u1"),
        ("spent_ns", "i8", (IN_TRANSFER + 1,)),  # by kind
        ("found", STALL),  # the stall that is being described
        ("doubt", STALL),  # a wait, until the next packets show that it was no timeout
        ("held", STALL),  # the latest stall, which the next may prolong
    ],
    align=True,
)

LOG_STATE = np.dtype([("count", "i8"), ("slot", "i8"), ("break_ns", "i8")])


class StallLog(NamedTuple):
    """Where kernels put finished stalls."""

    stalls: NDArray[np.void]
    slots: NDArray[np.int64]  # of each stall's connection
    state: NDArray[np.void]  # one LOG_STATE; its `slot` is that of the connection at hand
