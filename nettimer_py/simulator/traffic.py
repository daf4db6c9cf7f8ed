"""Traffic over a simulated path, as a tap at each node sees it.

Both functions return one list of packets for each node: the first is the sender's capture and
the last the receiver's.
"""

import heapq
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from nettimer_py.capture.packets import ACK, SYN, UDP
from nettimer_py.simulator.capture import Packet
from nettimer_py.simulator.path import Link, Path

Taps = list[list[Packet]]

_DELAYED_ACK_S = 0.04
_WINDOW_SHIFT = 10
_LATE_FACTOR = 1.6  # times the wait before a retransmission


@dataclass(frozen=True)
class Transfer:
    """A TCP sender in slow start up to a fixed window. It retransmits a lost packet once, each time
    it is lost, and does not slow down."""

    segments: int = 400
    mss: int = 1448
    ack_every: int = 2
    initial_window: int = 10
    window: int = 60
    pace_bps: float | None = None
    start_s: float = 0.0
    first_seq: int = 1_000_000
    src: str = "192.0.2.1"
    sport: int = 40000
    dst: str = "198.51.100.1"
    dport: int = 443
    receive_window_bytes: int = 1 << 25  # as advertised: it is `window` that holds the sender
    # Every so many segments, one is held up on the last link for two round trips. The sender
    # retransmits it needlessly, and the receiver reports the second copy by D-SACK.
    late_every: int = 0


def tcp_transfer(
    links: Sequence[Link],
    transfer: Transfer | None = None,
    back: Sequence[Link] | None = None,
    seed: int = 0,
) -> Taps:
    """Run a transfer. `back` are the links of the return path, from the receiver on."""
    back = back or [Link(link.rate_bps, link.delay_s) for link in reversed(links)]
    return _Connection(links, back, transfer or Transfer(), seed).run()


def udp_probes(
    links: Sequence[Link], plan: Iterable[tuple[float, int, int]], seed: int = 0
) -> Taps:
    """Send datagrams by a plan of (time, IP bytes, TTL)."""
    path, ends = Path(links, seed), Transfer()
    taps: Taps = [[] for _ in range(len(links) + 1)]
    for serial, (time_s, ip_bytes, ttl) in enumerate(plan, start=1):
        packet = Packet(time_s, ends.src, ends.sport, ends.dst, 5001, ip_bytes - 28, UDP, serial)
        for hops, seen_s in enumerate(path.send(time_s, ip_bytes, ttl)):
            taps[hops].append(replace(packet, time_s=seen_s, ip_id=serial, ttl=ttl - hops))
    return taps


class _Connection:
    def __init__(
        self, links: Sequence[Link], back: Sequence[Link], transfer: Transfer, seed: int
    ) -> None:
        self._plan = transfer
        self._paths = Path(links, seed), Path(back, seed + 1)
        self._retransmit_after_s = 1.25 * sum(link.delay_s for link in (*links, *back))
        self._taps: Taps = [[] for _ in range(len(links) + 1)]
        self._events: list[tuple[float, int, Callable[[], None]]] = []
        self._serial = itertools.count()
        self._ip_ids = itertools.count(1), itertools.count(20000)
        self._now_s = self._next_send_s = transfer.start_s
        self._sent = self._delivered = 0  # segments, at the sender
        self._in_order = self._unacked = 0  # at the receiver
        self._out_of_order: set[int] = set()
        self._recent_tsvals = [0, 0]  # by the sender, and by the receiver

    def run(self) -> Taps:
        def accept() -> None:
            self._emit(1, self._shake_hands, -1, flags=SYN | ACK)

        self._emit(0, accept, -1, flags=SYN)
        while self._events:
            self._now_s, _, action = heapq.heappop(self._events)
            action()
        return [sorted(tap, key=lambda packet: packet.time_s) for tap in self._taps]

    def _at(self, time_s: float, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (time_s, next(self._serial), action))

    def _emit(
        self,
        way: int,
        on_arrival: Callable[[], None],
        offset: int,
        *,
        flags: int = ACK,
        payload_bytes: int = 0,
        sack: tuple[int, ...] | None = None,
        is_late: bool = False,
    ) -> None:
        """Send a packet from the sender (way 0) or the receiver, and again if it is lost."""
        plan = self._plan
        ends = (plan.src, plan.sport), (plan.dst, plan.dport)
        firsts = plan.first_seq, 7 * plan.first_seq + 1
        acked = firsts[1 - way] + way * self._in_order * plan.mss
        packet = Packet(
            self._now_s,
            *ends[way],
            *ends[1 - way],
            payload_bytes,
            seq=firsts[way] + offset,
            ack=acked if flags & ACK else 0,
            flags=flags,
            tsval=1000 + int(self._now_s * 1000),
            mss=plan.mss + 12 if flags & SYN else None,
            sack=sack,
            ip_id=next(self._ip_ids[way]),
            tsecr=self._recent_tsvals[way],
            window=plan.receive_window_bytes >> _WINDOW_SHIFT,
            window_shift=_WINDOW_SHIFT if flags & SYN else None,
        )
        times = self._paths[way].send(self._now_s, packet.ip_bytes)
        if is_late and len(times) == len(self._taps):
            times[-1] += _LATE_FACTOR * self._retransmit_after_s
        for hops, seen_s in enumerate(times):
            seen = replace(packet, time_s=seen_s, ttl=64 - max(hops - 1, 0))
            self._taps[-1 - hops if way else hops].append(seen)
        if len(times) == len(self._taps):
            self._at(times[-1], lambda: self._arrive(1 - way, packet, on_arrival))
        if is_late or (len(times) < len(self._taps) and (payload_bytes or flags & SYN)):
            self._at(
                self._now_s + self._retransmit_after_s,
                lambda: self._emit(
                    way, on_arrival, offset, flags=flags, payload_bytes=payload_bytes
                ),
            )

    def _arrive(self, end: int, packet: Packet, on_arrival: Callable[[], None]) -> None:
        self._recent_tsvals[end] = packet.tsval or 0
        on_arrival()

    def _shake_hands(self) -> None:
        self._emit(0, lambda: None, 0)
        self._fill_window()

    def _fill_window(self) -> None:
        plan = self._plan
        window = min(plan.initial_window + self._delivered, plan.window)
        for segment in range(self._sent, min(self._delivered + window, plan.segments)):
            self._next_send_s = max(self._next_send_s, self._now_s)
            self._at(self._next_send_s, self._sending(segment))
            self._next_send_s += 8 * (plan.mss + 52) / plan.pace_bps if plan.pace_bps else 0
            self._sent += 1

    def _sending(self, segment: int) -> Callable[[], None]:
        mss, every = self._plan.mss, self._plan.late_every
        is_late = every > 0 and (segment + 1) % every == 0
        return lambda: self._emit(
            0,
            lambda: self._receive_segment(segment),
            segment * mss,
            payload_bytes=mss,
            is_late=is_late,
        )

    def _receive_segment(self, segment: int) -> None:
        if segment < self._in_order or segment in self._out_of_order:
            self._send_ack(segment, is_duplicate=True)
            return
        at_once = segment != self._in_order or bool(self._out_of_order)
        self._out_of_order.add(segment)
        while self._in_order in self._out_of_order:
            self._out_of_order.remove(self._in_order)
            self._in_order += 1
        self._unacked += 1
        if at_once or self._unacked >= self._plan.ack_every:
            self._send_ack(segment)
        else:
            self._at(self._now_s + _DELAYED_ACK_S, lambda: self._send_delayed_ack(segment))

    def _send_delayed_ack(self, segment: int) -> None:
        if self._unacked and segment >= self._in_order - self._unacked:
            self._send_ack(segment)

    def _send_ack(self, segment: int, is_duplicate: bool = False) -> None:
        edges = [segment, segment + 1] * is_duplicate
        if segment in self._out_of_order:
            left = next(n for n in range(segment, -1, -1) if n - 1 not in self._out_of_order)
            edges += [left, segment + 1]
        sack = tuple(self._plan.first_seq + edge * self._plan.mss for edge in edges) or None
        self._unacked = 0
        delivered = self._in_order + len(self._out_of_order)
        self._emit(1, lambda: self._receive_ack(delivered), 0, sack=sack)

    def _receive_ack(self, delivered: int) -> None:
        self._delivered = max(self._delivered, delivered)
        self._fill_window()
