"""What a gap in a connection's progress was spent on.

`talk` is the connection. `own` is the side whose data was held up, `side` its number, and `peer`
the other. A gap that nothing here explains counts as transfer: a slow link or a long queue.
"""

import numpy as np

from nettimer_py.capture.fields import copy_record, signed
from nettimer_py.capture.packets import PSH, Record
from nettimer_py.flows.stalls import ledger
from nettimer_py.flows.stalls.records import (
    BLACK_HOLE,
    CLIENT_IDLE,
    CLOSED_WINDOW,
    IN_TRANSFER,
    LEAST_STALL_NS,
    LINGERING,
    LONG_WAIT_NS,
    NOBODY,
    SERVER_WAIT,
    TIMEOUT,
    StallLog,
)
from nettimer_py.flows.state import UNMEASURED
from nettimer_py.runtime.kernels import helper, inlined

LEAST_FULL_BYTES = 500  # of payload: no stack's full segment is smaller
ETHERNET_MSS = 1460
_SAFE_BYTES = 1220  # a payload that fits IPv6's least MTU, which nearly every path carries
_UNDERSIZED_SHARE = 0.9  # of the MSS; options take less than the rest
_LEAST_BLACK_HOLE_NS = 1_000_000_000  # a sender tries smaller segments only after some timeouts
_LATEST_ACK_NS = 500_000_000  # RFC 1122 allows no longer delay
_TIMEOUT_TRIPS = 3  # by so many round trips and that delay, a sender without an ACK retransmits
_ASSUMED_RTT_NS = 200_000_000  # where none was measured; it errs towards shorter waits
_SERIALIZATION_SLACK = 1.25  # a wait this much under a segment's time on the link may be just that
_FAREWELL_BYTES = 100  # TLS's close_notify and HTTP/2's GOAWAY are smaller


@inlined
def beyond(number: int, other: int) -> int:
    """How far a sequence number or a timestamp lies after another."""
    return signed(np.int32(signed(number) - signed(other)))


@inlined
def is_outstanding(own: Record) -> bool:
    return bool(own.has_acks and own.has_high and beyond(own.high, own.acked) > 0)


@helper
def way_to_ns(talk: Record, own: Record) -> int:
    """The least time from a packet at the tap to this side's answer at the tap."""
    if own.half_rtt_ns < UNMEASURED:
        return signed(own.half_rtt_ns)
    return signed(talk.handshake_rtt_ns) if talk.handshake_rtt_ns else _ASSUMED_RTT_NS


@helper
def is_mid_message(own: Record) -> bool:
    """Whether the latest data ended in a full segment, so that its sender probably had more."""
    if not own.was_pushed:
        return bool(own.last_bytes >= LEAST_FULL_BYTES)
    return bool(own.full_bytes > 0 and own.last_bytes % own.full_bytes == 0)


@helper
def is_undersized(talk: Record, own: Record, payload_bytes: int) -> bool:
    """Whether a segment is well under the MSS, though none larger has ever arrived."""
    mss = signed(talk.mss) if talk.mss else min(signed(own.largest_bytes), ETHERNET_MSS)
    is_small = LEAST_FULL_BYTES <= payload_bytes < _UNDERSIZED_SHARE * mss
    return bool(is_small and own.passed_bytes <= max(payload_bytes, _SAFE_BYTES))


@helper
def end_closed_window(talk: Record, side: int, unresolved: bool, log: StallLog) -> None:
    if talk.last_ns - talk.progress_ns >= LEAST_STALL_NS:
        stall = ledger.describe(talk, CLOSED_WINDOW, side, talk.progress_ns, talk.progress_frame)
        stall.count, stall.unresolved = talk.probes, unresolved
        ledger.enter(talk, stall, log)
    talk.timeouts = talk.probes = 0


@helper
def end_timeouts(talk: Record, own: Record, unresolved: bool, log: StallLog) -> None:
    """A run of timeouts is a black hole if it took smaller segments to end it, or if it never
    ended though the peer's small packets still came."""
    stall = ledger.describe(talk, TIMEOUT, talk.resender, talk.progress_ns, talk.progress_frame)
    stall.count, stall.segment_bytes = talk.timeouts, talk.resent_bytes
    stall.unresolved = unresolved and (talk.was_needed or not own.has_acks)
    talk.timeouts = 0
    if not talk.was_needed and talk.last_ns - talk.timeout_ns > way_to_ns(talk, own) + LONG_WAIT_NS:
        if own.has_acks and stall.count == 1:  # a needless one, for which nothing waited
            return
        stall.end_ns, stall.last_frame = talk.timeout_ns, talk.timeout_frame
    if stall.unresolved:
        is_large = own.passed_bytes <= _SAFE_BYTES < talk.resent_bytes
        is_black_hole = is_large and talk.peer_is_alive and stall.count > 1
    else:
        is_black_hole = talk.was_shrunk and is_undersized(talk, own, signed(talk.resent_bytes))
    if is_black_hole and stall.end_ns - stall.start_ns >= _LEAST_BLACK_HOLE_NS:
        stall.kind = BLACK_HOLE
    ledger.enter(talk, stall, log)


@helper
def end_turn(talk: Record, own: Record, peer: Record, side: int) -> Record:
    """The wait of a side that had all its peer's data, and only now sends.

    It began when that data would have arrived over an empty path. If the ACK came later than a
    delayed ACK does, the data or the ACK was queued, and the wait began only with the ACK.
    """
    start_ns = peer.data_ns + way_to_ns(talk, own)
    is_acked = peer.acked_ns >= peer.data_ns
    acked_ns = peer.acked_ns if is_acked else talk.last_ns
    late_ns = acked_ns - start_ns
    timeout_ns = _LATEST_ACK_NS + _TIMEOUT_TRIPS * (way_to_ns(talk, own) + way_to_ns(talk, peer))
    ack_was_missed = not is_acked and (late_ns > timeout_ns or not own.is_seen)
    if late_ns < 0 or (late_ns >= LONG_WAIT_NS and not ack_was_missed):
        start_ns = acked_ns
    start_ns = max(start_ns, talk.earlier_progress_ns)
    kind = CLIENT_IDLE if side == talk.client else SERVER_WAIT
    stall = ledger.describe(talk, kind, side, start_ns, peer.data_frame)
    stall.is_turn, stall.path_ns = True, start_ns - peer.data_ns
    return stall


@helper
def end_pause(talk: Record, own: Record, side: int, packet: Record) -> Record:
    """The wait of a side that sends first, or again, with nothing in flight."""
    kind = CLIENT_IDLE if side == talk.client else SERVER_WAIT
    start_ns = talk.progress_ns
    if talk.speaker != NOBODY or side != talk.client:
        start_ns += way_to_ns(talk, own)
    if talk.speaker == side and is_mid_message(own):
        kind = CLOSED_WINDOW if talk.probes and not own.has_acks else IN_TRANSFER
    stall = ledger.describe(talk, kind, side, start_ns, talk.progress_frame)
    stall.is_turn = talk.speaker == NOBODY
    if kind == CLOSED_WINDOW:
        stall.count, stall.inferred = talk.probes, True
    if packet.tsecr and own.ack_tsval and beyond(packet.tsecr, own.ack_tsval) < 0:
        stall.start_ns = stall.end_ns  # it left before the last ACK came, and was queued
    return stall


@helper
def doubt(talk: Record, own: Record, stall: Record, packet: Record, log: StallLog) -> None:
    """Keep a long wait until the next packet. Beyond a loss, a timeout looks just like one."""
    ledger.settle_doubt(talk, log)
    if stall.end_ns - stall.start_ns < LEAST_STALL_NS or stall.kind == CLOSED_WINDOW:
        ledger.enter(talk, stall, log)
        return
    stall.segment_bytes = packet.payload_bytes
    if stall.kind == SERVER_WAIT and not stall.is_turn and packet.payload_bytes <= _FAREWELL_BYTES:
        stall.kind = LINGERING  # a heartbeat or a farewell, which nobody asked for
    copy_record(talk.doubt, stall)
    talk.has_doubt = True
    talk.doubt_pushed = packet.tcp_flags & PSH != 0 or packet.payload_bytes < LEAST_FULL_BYTES
    talk.doubt_mid_message = stall.kind == IN_TRANSFER
    talk.doubt_undersized = not talk.doubt_pushed and is_undersized(
        talk, own, signed(packet.payload_bytes)
    )


@helper
def resolve_doubt(talk: Record, own: Record, peer: Record, packet: Record, log: StallLog) -> None:
    """Take the next data of the side whose wait is in doubt.

    After a pause a sender sends a burst. After a timeout it sends one segment, and waits for its
    ACK. What it sends next often lies beyond the data that was lost (F-RTO, RFC 5682).
    """
    stall = talk.doubt
    lasted_ns, after_ns = stall.end_ns - stall.start_ns, talk.last_ns - stall.end_ns
    is_far = not talk.two_ended and own.half_rtt_ns > peer.half_rtt_ns // 8
    was_alone = is_far and way_to_ns(talk, own) * 3 // 4 <= after_ns < lasted_ns
    is_black_hole = talk.doubt_undersized and lasted_ns >= _LEAST_BLACK_HOLE_NS
    had_more = not talk.doubt_pushed and talk.doubt_mid_message and own.ack_tsval != 0
    had_more &= after_ns < 2 * way_to_ns(talk, own)
    ahead_bytes = beyond(packet.seq, own.high)
    leaves_hole = ahead_bytes > 0 and not (talk.doubt_pushed and stall.is_turn)
    fills_hole = ahead_bytes < -stall.segment_bytes and is_outstanding(own)
    shows_loss = leaves_hole or (fills_hole and talk.doubt_mid_message)
    if was_alone and (shows_loss or had_more or is_black_hole):
        stall.kind = BLACK_HOLE if is_black_hole else TIMEOUT
        stall.inferred = True
        if not stall.is_turn:
            stall.start_ns -= way_to_ns(talk, own)
    elif is_far and not talk.doubt_pushed and after_ns < _SERIALIZATION_SLACK * lasted_ns:
        stall.start_ns += after_ns  # a slow link took as long over the first segment
        stall.path_ns += after_ns * stall.is_turn
    elif stall.kind == LINGERING and after_ns < LONG_WAIT_NS:
        if packet.payload_bytes > _FAREWELL_BYTES:  # the small one only began an answer
            stall.kind = SERVER_WAIT
    ledger.settle_doubt(talk, log)


@helper
def end_use(talk: Record, client: Record, server: Record, log: StallLog) -> None:
    """The time before a FIN, a RST or the capture's end, with nothing in flight. Nobody waits for
    that, unless the only request is still unanswered."""
    wait = talk.doubt
    is_answer = wait.kind == SERVER_WAIT and wait.is_turn
    if talk.has_doubt and wait.segment_bytes <= _FAREWELL_BYTES and not is_answer:
        wait.kind = LINGERING
    stall = ledger.describe(talk, LINGERING, talk.client, talk.progress_ns, talk.progress_frame)
    is_request = client.has_syn and client.has_data and not client.full_bytes
    if is_request and server.is_seen and not server.has_data and not talk.has_fin:
        stall.kind, stall.side = SERVER_WAIT, 1 - talk.client
        stall.first_frame, stall.is_turn, stall.unresolved = client.data_frame, True, True
    ledger.enter(talk, stall, log)
