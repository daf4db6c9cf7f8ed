"""Turn a flow's packets into the series of a time-sequence graph, as tcptrace draws one.

With a capture from each end, all is shown as the sender saw it. The round trips, and what the
sender had in flight, come from the flow's samples.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import (
    ACK,
    ARRIVAL,
    DEPARTURE,
    FIN,
    NO_SCALING,
    NO_WINDOW,
    RST,
    SYN,
    TCP,
    UNTIMED,
    Packets,
    joined,
)
from nettimer_py.flows import samples as sample
from nettimer_py.flows.samples import Blocks, Rows
from nettimer_py.output.page.graphs.contents import Points
from nettimer_py.output.page.graphs.thinning import Series

Numbers = NDArray[np.int64]

_THINNED_BY_DATA = ("data", "in_flight", "known_window", "unacknowledged")
_THINNED_BY_ACKS = ("ack", "sack", "window_edge", "window", "round_trip")
_NEVER_THINNED = ("retransmission", "gap", "zero_window")
_MOST_WAITING_PACKETS = 1 << 18  # of all flows; a flow's are traced many at a time
_TWO_CLOCKS_NS = 1_000_000_000  # the copies of a packet in two captures are nearer than this
_SAME_PACKET = ("seq", "payload_bytes", "ip_id", "tsval")
_END_COLUMNS = ("src_high", "src_low", "sport"), ("dst_high", "dst_low", "dport")


class Tracer:
    """Follows the flow `row`. `connection` holds it, and its opposite direction if there is one."""

    def __init__(self, row: np.void, connection: Rows, most_points: int) -> None:
        self.row = row
        timed = connection[connection["start_ns"] > 0]
        self.first_ns = int(timed["start_ns"].min()) if len(timed) else 0
        self.last_ns = int(timed["end_ns"].max(initial=0))
        margin_ns = _TWO_CLOCKS_NS * bool(row["two_ended"])
        self._within_ns = self.first_ns - margin_ns, self.last_ns + margin_ns
        self._has_packets = False
        length_ns, packets = self.last_ns - self.first_ns, int(row["packets"])
        acks = int(connection["packets"].sum()) - packets
        self.series = {name: Series(packets, most_points, length_ns) for name in _THINNED_BY_DATA}
        self.series |= {name: Series(acks, most_points, length_ns) for name in _THINNED_BY_ACKS}
        self.series |= {name: Series() for name in _NEVER_THINNED}
        self._first_seq: int | None = None
        self._latest = self._highest = self._acked = 0  # relative sequence numbers
        self._has_data = self._has_acks = False
        self._shifts: dict[bool, int] = {}  # the `window_shift` of the flow's SYN, and its peer's

    def take_packets(self, packets: Packets) -> None:
        """They may hold other connections' too."""
        times_ns, marks = packets["time_ns"], packets["marks"]
        is_wanted = (times_ns >= self._within_ns[0]) & (times_ns <= self._within_ns[1])
        is_wanted &= (marks & UNTIMED == 0) & (packets["protocol"] == self.row["protocol"])
        is_own = is_wanted & self._go(packets, *_END_COLUMNS) & (marks & ARRIVAL == 0)
        is_back = is_wanted & self._go(packets, *_END_COLUMNS[::-1]) & (marks & DEPARTURE == 0)
        if len(times_ns := times_ns[is_own | is_back]):  # rows may have the other capture's times
            self.first_ns = self.first_ns if self._has_packets else int(times_ns[0])
            self.last_ns, self._has_packets = int(times_ns[-1]), True
        if self.row["protocol"] != TCP:
            data = packets.compress(is_own)
            sent = self._highest + np.cumsum(data["payload_bytes"], dtype=np.int64)
            self._highest = int(sent.max(initial=self._highest))
            self.series["data"].add(data, sent)
            return
        flags = packets["tcp_flags"]
        for side, is_of_side in ((True, is_own), (False, is_back)):
            for shift in packets["window_shift"][is_of_side & (flags & SYN != 0)][-1:]:
                self._shifts[side] = int(shift)
        is_wanted = (is_own | is_back & (flags & ACK != 0)) & (flags & RST == 0)
        if is_wanted.any():
            self._take_segments(packets.compress(is_wanted), is_own[is_wanted])

    def _go(
        self, packets: Packets, src: tuple[str, ...], dst: tuple[str, ...]
    ) -> NDArray[np.bool_]:
        names = zip(src + dst, _END_COLUMNS[0] + _END_COLUMNS[1], strict=True)
        return np.all([packets[theirs] == self.row[ours] for theirs, ours in names], axis=0)

    def _take_segments(self, packets: Packets, is_own: NDArray[np.bool_]) -> None:
        raw = np.where(is_own, packets["seq"], packets["ack"]).astype(np.int64)
        if self._first_seq is None:  # as in Wireshark, the first byte of data is number 1
            self._first_seq = int(raw[0]) - (not (is_own[0] and packets["tcp_flags"][0] & SYN))
        steps = np.diff(raw, prepend=self._first_seq + self._latest).astype(np.int32)
        numbers = self._latest + np.cumsum(steps, dtype=np.int64)
        self._latest = int(numbers[-1])
        acked = np.maximum.accumulate(np.where(is_own, self._acked, numbers))
        self._acked = int(acked[-1])
        self._take_acks(packets.compress(~is_own), numbers[~is_own])
        is_data = is_own & (packets["payload_bytes"] > 0)
        if self.row["duplicates"]:
            is_data[is_data] = _are_first_copies(packets.compress(is_data))
        if is_data.any():
            self._take_data(packets.compress(is_data), numbers[is_data], acked[is_data])

    def _take_data(self, data: Packets, starts: Numbers, acked: Numbers) -> None:
        ends = starts + data["payload_bytes"]
        first = self._highest if self._has_data else starts[0]
        highest = np.maximum.accumulate(np.append(first, ends))
        self._highest, self._has_data = int(highest[-1]), True
        is_keep_alive = (data["payload_bytes"] == 1) & (ends == acked)
        is_old, follows_gap = (starts < highest[:-1]) & ~is_keep_alive, starts > highest[:-1]
        self.series["data"].add(data.compress(~is_old), ends[~is_old])
        self.series["retransmission"].add(data[is_old], ends[is_old])
        self.series["gap"].add(data[follows_gap], ends[follows_gap])
        if self._has_acks:
            waiting_bytes = np.maximum(highest[1:] - acked, 0)
            self.series["unacknowledged"].add(data.compress(acked > 0), waiting_bytes[acked > 0])

    def _take_acks(self, acks: Packets, numbers: Numbers) -> None:
        self._has_acks |= bool(len(acks))
        self.series["ack"].add(acks, numbers)
        has_sack = acks["sack_left"] != acks["sack_right"]
        sacked = numbers + (acks["sack_right"] - acks["ack"]).astype(np.int32)
        self.series["sack"].add(acks[has_sack], sacked[has_sack])
        has_window = acks["marks"] & NO_WINDOW == 0
        is_zero = has_window & (acks["window"] == 0) & (acks["tcp_flags"] & (SYN | FIN) == 0)
        self.series["zero_window"].add(acks[is_zero], numbers[is_zero])
        if (shift := self._window_shift()) is not None:
            shifts = np.where(acks["tcp_flags"] & SYN, 0, shift)
            window_bytes = (acks["window"].astype(np.int64) << shifts)[has_window]
            acks, numbers = acks.compress(has_window), numbers[has_window]
            self.series["window"].add(acks, window_bytes)
            self.series["window_edge"].add(acks, numbers + window_bytes)

    def _window_shift(self) -> int | None:
        """The receiver's window scale, if the handshake shows it."""
        if NO_SCALING in self._shifts.values():
            return 0
        return self._shifts[False] - 1 if self._shifts.get(False) else None

    def take_blocks(self, batch: Blocks) -> None:
        for block in batch.blocks:
            own = batch.samples[block["start"] : block["stop"]]
            if self.row["protocol"] != TCP:
                follows_gap = own.compress(own["seq"] > 0)
                self.series["gap"].add(follows_gap, np.zeros(len(follows_gap)))
            is_ack, is_sent = own["flags"] & sample.FROM_ACK != 0, own["flags"] & sample.SENT != 0
            timed = own.compress(is_ack & is_sent & (own["flags"] & sample.RETRANSMISSION == 0))
            self.series["round_trip"].add(timed, timed["time_ns"] - timed["sent_ns"])
            for name, field in (("in_flight", "flight_bytes"), ("known_window", "window_bytes")):
                known = own.compress(~is_ack & (own[field] >= 0))
                self.series[name].add(known, known[field])

    def points(self) -> dict[str, Points]:
        """Each series. A datagram has no number, so one after a gap is put among the bytes sent."""
        points = {name: series.points() for name, series in self.series.items()}
        data, gaps = points["data"], points["gap"]
        if self.row["protocol"] != TCP and len(data):
            gaps["value"] = np.interp(gaps["time_ns"], data["time_ns"], data["value"])
        return points


def _are_first_copies(data: Packets) -> NDArray[np.bool_]:
    """False where the capture recorded a packet again, as a mirror port does."""
    is_first = np.zeros(len(data), bool)
    identities = np.column_stack([data[name] for name in _SAME_PACKET])
    is_first[np.unique(identities, axis=0, return_index=True)[1]] = True
    # With neither an IP ID nor a timestamp, a retransmission looks the same as a copy.
    is_plain = (data["ip_id"] == 0) & (data["tsval"] == 0)
    return is_first | is_plain & (np.diff(data["seq"], prepend=0) != 0)


class Tracers:
    """Hands each tracer the packets that may be its connection's."""

    def __init__(self, tracers: list[Tracer]) -> None:
        self._tracers = tracers
        self._waiting: list[Packets] = []

    def take(self, packets: Packets) -> None:
        self._waiting.append(packets)
        if sum(map(len, self._waiting)) >= _MOST_WAITING_PACKETS:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        packets, self._waiting = joined(self._waiting), []
        order = np.argsort(keys := _connection_keys(packets), kind="stable")
        keys = keys[order]
        for tracer in self._tracers:
            (key,) = _connection_keys(np.array([tracer.row]))
            own = order[np.searchsorted(keys, key) : np.searchsorted(keys, key, "right")]
            if len(own):
                tracer.take_packets(packets.take(own))


def _connection_keys(records: Packets | Rows) -> NDArray[np.uint64]:
    """The same for both directions of a connection, and seldom for two connections."""
    ports = records["sport"].astype(np.uint64) + records["dport"]
    return (records["src_low"] + records["dst_low"]) << np.uint64(17) ^ ports
