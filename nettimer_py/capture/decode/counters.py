"""Find the counter with which a UDP application numbers its datagrams.

One datagram only suggests a format. `flows/timing/counting.py` believes it once the numbers count.
"""

from nettimer_py.capture.fields import Bytes, be16, be32, u8
from nettimer_py.capture.packets import IPERF_2, IPERF_3, NO_COUNTER, RTP, RTP_CUT_SHORT, Record
from nettimer_py.runtime.kernels import helper

COUNTER_BYTES = 16  # of the payload: the most that is read
_RTP_VERSION = 2
_FIRST_RTCP_TYPE, _LAST_RTCP_TYPE = 192, 223  # in place of RTP's marker and type (RFC 5761)
_SECOND_US = 10**6
_YEAR_2001_S = 10**9  # iperf 2 sends the time of day


@helper
def find_counter(data: Bytes, at: int, end: int, packet: Record) -> None:
    """The payload begins at `at`."""
    end = min(end, at + packet["payload_bytes"])
    if at + 4 > end:
        return
    if u8(data, at) >> 6 == _RTP_VERSION:
        if _FIRST_RTCP_TYPE <= u8(data, at + 1) <= _LAST_RTCP_TYPE:
            return
        if at + 12 <= end:  # each synchronisation source has its own numbers (RFC 3550)
            set_counter(packet, RTP, be16(data, at + 2), be32(data, at + 8))
        else:
            set_counter(packet, RTP_CUT_SHORT, be16(data, at + 2), u8(data, at + 1) & 0x7F)
    elif at + 12 <= end:
        second, third = be32(data, at + 4), be32(data, at + 8)
        if second < _SECOND_US:  # seconds, microseconds, and a counter from 1 of 32 or 64 bits
            number = be32(data, at + 12) if third == 0 and at + 16 <= end else third
            if number:
                set_counter(packet, IPERF_3, number, 0)
        elif second >= _YEAR_2001_S and third < _SECOND_US:  # counter, seconds, microseconds
            set_counter(packet, IPERF_2, be32(data, at), 0)


@helper
def set_counter(packet: Record, counter_format: int, number: int, stream: int) -> None:
    packet["mss"], packet["sack_left"], packet["sack_right"] = counter_format, number, stream


@helper
def clear_counter(packet: Record) -> None:
    set_counter(packet, NO_COUNTER, 0, 0)
