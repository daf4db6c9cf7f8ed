"""Where a TCP packet's lengths disagree, let the sequence numbers that follow it decide."""

import numpy as np

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import ACK, DISPUTED, FIN, SYN, TCP, UNTIMED, Packets, Record
from nettimer_py.runtime.kernels import helper, kernel

CONTEXT_PACKETS = 2048  # that are searched for the flow's next packet
MOST_TRAILER_BYTES = 64  # padding, a check sequence and a packet broker's stamp
_MOST_PAYLOAD_BYTES = 1 << 19  # of BIG TCP
_ONE_PACKET_BYTES = 1500  # a large send that is no longer than this has been cut
_TRAILER_BYTES = 8  # padding or a check sequence


@kernel
def repair_lengths(packets: Packets, count: int) -> int:
    """Repair the lengths of the first `count` packets, in place.

    Returns how many look truncated and have no later packet that shows their true length.
    """
    unknown = 0
    for place in range(count):
        packet = packets[place]
        if not packet.marks & DISPUTED or packet.protocol != TCP:
            continue
        claimed = signed(packet.payload_bytes)
        recorded, packet.head = claimed + packet.head - packet.unrecorded_bytes, 0
        later = packets[place + 1 : place + 1 + CONTEXT_PACKETS]
        found = _payload_by_sequence(packet, min(claimed, recorded) <= _TRAILER_BYTES, later)
        may_be_cut = recorded == claimed > _TRAILER_BYTES and packet.ip_bytes <= _ONE_PACKET_BYTES
        is_recorded = 0 <= recorded - found <= (MOST_TRAILER_BYTES if found else _TRAILER_BYTES)
        if found >= 0 and (is_recorded or (may_be_cut and found > claimed)):
            packet.ip_bytes += found - claimed
            packet.payload_bytes, packet.unrecorded_bytes = found, 0
        elif recorded < claimed != found:
            packet.marks |= UNTIMED
            packet.ip_bytes -= claimed - recorded
            packet.payload_bytes, packet.unrecorded_bytes = recorded, 0
        unknown += may_be_cut and found < 0
    return unknown


@helper
def _payload_by_sequence(packet: Record, may_be_empty: bool, later: Packets) -> int:
    """Return the payload's length by the sender's next sequence number or the highest ACK; or
    -1.
    """
    acked, flagged = -1, packet.tcp_flags & (SYN | FIN) != 0
    for place in range(len(later)):
        other = later[place]
        if other.protocol != TCP:
            continue
        if other.sport == packet.sport and other.dport == packet.dport:
            if other.src_low == packet.src_low and other.dst_low == packet.dst_low:
                ahead = signed(np.int32(other.seq - packet.seq)) - flagged
                if ahead > 0 or (ahead == 0 and may_be_empty):
                    return ahead if ahead <= _MOST_PAYLOAD_BYTES else -1
        if other.sport == packet.dport and other.dport == packet.sport and other.tcp_flags & ACK:
            if other.src_low == packet.dst_low and other.dst_low == packet.src_low:
                acked = max(acked, signed(np.int32(other.ack - packet.seq)) - flagged)
    return acked if 0 < acked <= _MOST_PAYLOAD_BYTES else -1


@kernel
def has_disputes(packets: Packets) -> bool:
    for place in range(len(packets)):
        if packets[place].marks & DISPUTED:
            return True
    return False
