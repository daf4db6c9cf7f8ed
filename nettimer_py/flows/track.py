"""The loop that takes each packet through the flow table and logs its samples."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch, signed, truth
from nettimer_py.capture.packets import (
    ACK,
    AFTER_BREAK,
    ARRIVAL,
    DEPARTURE,
    FIN,
    MISTIMED,
    REWOUND,
    RST,
    SYN,
    TCP,
    UNTIMED,
    Packets,
    Record,
)
from nettimer_py.flows.foresight import RING, hash_the_first, look_ahead
from nettimer_py.flows.lookup import find, hash_of, open_entry, take_seat, take_slot
from nettimer_py.flows.samples import SENT, Owners, Samples
from nettimer_py.flows.state import NEVER, NONE, NOWHERE
from nettimer_py.flows.timing import arrivals, feedback, flight, losses, ways
from nettimer_py.flows.timing.acks import ack_sample
from nettimer_py.flows.timing.duplicates import is_duplicate, is_second_syn
from nettimer_py.flows.timing.echoes import echo_sample
from nettimer_py.flows.timing.segments import learn_segment_size, unwrap
from nettimer_py.runtime.kernels import inlined, kernel

# Why `track` returned.
DONE, TABLE_FULL, LOG_FULL, FLIGHTS_FULL, FLOWS_END, PARKED = range(6)

_MOST_UNANSWERED = 64  # packets remembered for a flow that has shown no ACK, and may never
_AHEAD = 32
_LATEST_SYN_BYTES = 1 << 22  # a new connection's number lies so near once in a thousand times


@kernel
def track(
    packets: Packets,
    index: NDArray[np.uint32],
    guesses: NDArray[np.void],
    entries: NDArray[np.void],
    directions: NDArray[np.void],
    blank: NDArray[np.void],
    free: NDArray[np.uint32],
    free_seats: NDArray[np.uint32],
    recent: NDArray[np.void],
    pool: NDArray[np.void],
    log: Samples,
    owners: Owners,
    all_counters: NDArray[np.void],
) -> tuple[int, int]:
    """Take packets until the next needs room or a seat; return how many, and what it needs.

    `owners` holds each sample's direction, so that later passes need not read the whole log.
    No pair of hosts of these packets may be parked: that would show only after a slot was taken.
    """
    counters = all_counters[0]
    hash_the_first(packets, guesses, counters)
    began_ns, strangers = counters.now_ns, 0
    for taken in range(len(packets)):
        if counters.logged + 2 > len(log):
            return taken, LOG_FULL
        if counters.slots_touched - counters.slots_free + 2 > len(entries):
            return taken, TABLE_FULL
        if not flight.has_room(pool, counters):
            return taken, FLIGHTS_FULL
        packet = packets[taken]
        look_ahead(packets, taken, strangers, guesses, index, entries, directions, pool, counters)
        prefetch(log, counters.logged + _AHEAD)
        if packet.marks & AFTER_BREAK:
            if packet.marks & REWOUND and counters.rewound_ns != packet.time_ns:
                counters.rewound_ns = packet.time_ns
                return taken, FLOWS_END
            counters.break_ns = max(counters.break_ns, packet.time_ns)
        if not packet.marks & UNTIMED:
            counters.now_ns = max(counters.now_ns, packet.time_ns)

        stores = index, entries, directions, blank, free, free_seats, counters
        hashed = guesses[taken & (RING - 1)].hash
        # The direction of its connection, and of the row that shows it: by number, and by place.
        owner, own = _direction_of(packet, truth(False), hashed, *stores)
        if own == NONE:
            return taken, PARKED
        entry, shown = entries[owner >> 1], own
        strangers += entry.last_ns <= began_ns
        entry.last_ns = counters.now_ns
        if counters.by_hosts:
            hashed = hash_of(packet, truth(True), counters)
            owner, shown = _direction_of(packet, truth(True), hashed, *stores)
            entries[owner >> 1].last_ns = counters.now_ns

        row, number = directions[shown], 2 * entry.serial + (own & 1)
        _count(row, packet)
        if packet.marks & UNTIMED:
            row.untimed += 1
            row.mistimed |= packet.marks & MISTIMED != 0
            row.data_ns = directions[own ^ 1].ack_ns = NEVER
            _pass_untimed(directions[own], packet)
        elif is_duplicate(packet, directions[own], directions[own ^ 1], row, number, recent):
            row.duplicates += packet.payload_bytes > 0
            counters.duplicates += 1
        elif packet.protocol == TCP:
            _follow_tcp(packet, own, shown, owner, directions, pool, log, owners, counters)
            if packet.tcp_flags & RST or (directions[own].has_fin and directions[own ^ 1].has_fin):
                entry.closed = True
        elif packet.marks & DEPARTURE:
            flight.push_datagram(directions[own], packet, pool, counters)
        else:
            sample = _log(log, owners, owner, counters)
            arrivals.datagram_sample(directions[own], packet, sample, pool, counters)
            losses.count_datagram(directions[own], row, sample)
            arrivals.pair_with_previous(row, packet, sample, counters)
            if packet.head and not row.two_ended:
                flow, back, sample = directions[own], directions[own ^ 1], log[counters.logged]
                if echo_sample(flow, back, packet, sample, pool, counters):
                    _log(log, owners, owner ^ 1, counters)
    return len(packets), DONE


@inlined
def _direction_of(
    packet: Record,
    hosts: bool,
    hashed: int,
    index: NDArray[np.uint32],
    entries: NDArray[np.void],
    directions: NDArray[np.void],
    blank: NDArray[np.void],
    free: NDArray[np.uint32],
    free_seats: NDArray[np.uint32],
    counters: Record,
) -> tuple[int, int]:
    """Of the packet's connection, or of its two hosts: its number, and its place in `directions`.
    An entry is opened if need be. A parked one has the place NONE."""
    number, cell = find(packet, hosts, hashed, index, entries)
    if number != NOWHERE and entries[number >> 1].seat == NOWHERE:
        return number, NONE
    if number != NOWHERE and not hosts:
        entry = entries[number >> 1]
        own = 2 * signed(entry.seat) + (number & 1)
        if _starts_anew(packet, directions, own):
            if entry.closed or not is_second_syn(packet, directions[own]):
                entry.replaced, number = True, NOWHERE
    if number == NOWHERE:
        index[cell] = slot = take_slot(free, counters)
        open_entry(entries[slot], packet, hosts, counters)
        entries[slot].seat = seat = take_seat(free_seats, counters)
        directions[2 * seat] = directions[2 * seat + 1] = blank[0]
        number = 2 * slot
    number = signed(np.uint32(number))
    return number, signed(np.uint32(2 * entries[number >> 1].seat + (number & 1)))


@inlined
def _starts_anew(packet: Record, directions: NDArray[np.void], own: int) -> bool:
    """Whether this SYN opens another connection on the same ports: it has a new initial number."""
    if packet.tcp_flags & (SYN | ACK) != SYN or packet.marks & ARRIVAL:
        return False
    flow = directions[own]
    if flow.has_syn:
        return flow.first_seq != packet.seq or flow.has_fin
    behind = signed(np.int32(flow.seen_high - packet.seq - 1))
    if flow.anchored and 0 <= behind <= _LATEST_SYN_BYTES:  # its own SYN, stamped or stored late
        return False
    return flow.has_data or flow.has_fin or (flow.packets > 0 and not directions[own ^ 1].has_syn)


@inlined
def _count(row: Record, packet: Record) -> None:
    if packet.marks & (ARRIVAL | DEPARTURE):
        row.two_ended = True
    if packet.marks & ARRIVAL:  # it was counted when it left
        return
    row.packets += 1
    row.payload_bytes += packet.payload_bytes - packet.unrecorded_bytes
    row.ttl = packet.ttl
    if not packet.marks & UNTIMED:
        if row.start_ns == NEVER or packet.time_ns < row.start_ns:
            row.start_ns = packet.time_ns
        row.end_ns = max(row.end_ns, packet.time_ns)


@inlined
def _pass_untimed(flow: Record, packet: Record) -> None:
    """Data leaves no hole, which would read as a loss, just because it has no time."""
    if packet.protocol == TCP and flow.has_data and packet.payload_bytes:
        start = unwrap(flow, signed(packet.seq))
        if not packet.marks & DEPARTURE:
            arrivals.place_in_sequence(flow, start, start + signed(packet.payload_bytes))
        if start == flow.sent_high and not packet.marks & ARRIVAL:
            flow.sent_high += packet.payload_bytes


@inlined
def _log(log: Samples, owners: Owners, direction: int, counters: Record) -> Record:
    sample = log[counters.logged]
    owners[counters.logged] = direction
    counters.logged += 1
    return sample


@inlined
def _follow_tcp(
    packet: Record,
    own: int,
    shown: int,
    owner: int,
    directions: NDArray[np.void],
    pool: NDArray[np.void],
    log: Samples,
    owners: Owners,
    counters: Record,
) -> None:
    if packet.tcp_flags & RST:
        return
    flow, back = directions[own], directions[own ^ 1]
    start = unwrap(flow, signed(packet.seq))
    if packet.tcp_flags & SYN and not packet.marks & (ARRIVAL | DEPARTURE):
        is_answered = flow.has_acks if packet.tcp_flags & ACK else back.has_syn
        if (is_answered or flow.has_data) and not packet.payload_bytes:  # its time says nothing
            flow.offered_mss, flow.offered_shift = packet.mss, packet.window_shift
            return
    if flow.answer_ns == NEVER and back.syn_ns != NEVER and packet.tcp_flags & ACK:
        if not packet.marks & DEPARTURE:  # with two captures, both times are then by one clock
            flow.answer_ns = directions[shown].answer_ns = packet.time_ns - back.syn_ns
            if counters.break_ns <= back.syn_ns <= packet.time_ns:
                flow.upstream_rtt_ns = min(flow.upstream_rtt_ns, flow.answer_ns)
    if packet.tcp_flags & SYN:
        start += 1
        flow.offered_shift = packet.window_shift
        if not packet.marks & ARRIVAL:
            flow.syn_ns = directions[shown].syn_ns = packet.time_ns
        elif flow.syn_ns != NEVER:
            flow.syn_trip_ns = directions[shown].syn_trip_ns = packet.time_ns - flow.syn_ns
        if not flow.has_syn and not flow.has_data:
            flow.has_syn, flow.first_seq, flow.offered_mss = True, packet.seq, packet.mss
            flow.seen_high = flow.sent_high = start
            flow.mss = 0
    if packet.tcp_flags & FIN:
        flow.has_fin = True
    is_stamped = packet.tsval != 0 and not packet.marks & DEPARTURE
    lag_ns = ways.lag_ns(flow, packet) if is_stamped else 0
    if packet.payload_bytes:
        flow.anchor = start
        if not flow.has_data and not flow.in_flight:
            flow.mss = 0  # what its ACKs suggested gives way to the data itself
        learn_segment_size(flow, back, packet)
        if not packet.marks & ARRIVAL:
            _depart(flow, packet, start, pool, counters)
        if not packet.marks & DEPARTURE:
            sample = _log(log, owners, owner, counters)
            arrivals.segment_sample(flow, packet, start, sample, pool, counters)
            end = start + signed(packet.payload_bytes)
            is_fresh = packet.tsecr != flow.heard_stamp  # a stale echo overstates the wait
            feedback.describe_sending(flow, back, packet, end, sample, pool, counters)
            losses.count_segment(flow, directions[shown], packet, end, sample)
            arrivals.pair_with_previous(directions[shown], packet, sample, counters)
            if is_stamped and is_fresh and packet.tsecr == flow.heard_stamp:
                ways.count_wait(directions[shown], sample.waited_ns, lag_ns)
    back_row = directions[shown ^ 1]
    if packet.tcp_flags & ACK and not packet.marks & ARRIVAL:
        feedback.note_ack(back, packet, pool, counters)
        if packet.sack_right != packet.sack_left:
            losses.count_report(back, back_row, packet)
        if not back_row.two_ended:
            if ack_sample(back, flow, back_row, packet, log[counters.logged], pool, counters):
                sample = _log(log, owners, owner ^ 1, counters)
                if is_stamped and sample.flags & SENT:
                    waited_ns = sample.time_ns - sample.sent_ns - flow.upstream_rtt_ns
                    ways.count_wait(back_row, waited_ns, waited_ns - lag_ns)
    if shown != own:
        row = directions[shown]
        row.upstream_rtt_ns = min(row.upstream_rtt_ns, flow.upstream_rtt_ns)
        row.full_segment_rtt_ns = min(row.full_segment_rtt_ns, flow.full_segment_rtt_ns)


@inlined
def _depart(
    flow: Record, packet: Record, start: int, pool: NDArray[np.void], counters: Record
) -> None:
    """Remember when new data left. The ACK of resent data cannot be told from the first copy's."""
    end = start + signed(packet.payload_bytes)
    if start < flow.sent_high and (flow.has_data or flow.in_flight):
        flow.retransmit_high = max(flow.retransmit_high, min(end, flow.sent_high))
        if end > flow.acked:
            flow.recover = flow.sent_high
        start = flow.sent_high
    if end > start:
        flow.sent_high = end
        if flow.has_acks or packet.marks & DEPARTURE or flow.in_flight < _MOST_UNANSWERED:
            flight.push(flow, packet, start, end, pool, counters)
