"""What was sent and what arrived. Each end's times are by its own clock."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.probes import Pairs
from nettimer_py.active.trains import Train
from nettimer_py.probe.protocol import Arrival

FULL_TTL = 64
_END_OF_PCAP_TIME_NS = 2**32 * 10**9  # where a pcap file's seconds end


class Probe(NamedTuple):
    size_bytes: int  # at the IP layer
    ttl: int = FULL_TTL


Shot: TypeAlias = tuple[Probe, ...]  # probes that leave back to back


@dataclass
class Departure:
    serial: int
    probe: Probe
    time_ns: int
    by_kernel: bool = False
    in_train: bool = False


class Ledger:
    def __init__(self) -> None:
        self.departures: list[Departure] = []  # serial numbers count from 1
        self.arrivals: dict[int, Arrival] = {}  # by serial number, in the order of arrival
        self.links = 1  # that the path is known to have

    @property
    def next_serial(self) -> int:
        return len(self.departures) + 1

    def sent(self, shot: Shot, time_ns: int, train_gap_ns: int | None = None) -> range:
        """Note a shot, or a part of a train, and give its serial numbers."""
        first, in_train = self.next_serial, train_gap_ns is not None
        for place, probe in enumerate(shot):  # a nanosecond apart at least, to keep their order
            left_ns = time_ns + place * (train_gap_ns or 1)
            self.departures.append(Departure(first + place, probe, left_ns, in_train=in_train))
        return range(first, self.next_serial)

    def stamp(self, serial: int, time_ns: int) -> None:
        """Take the kernel's time for a departure. Of several, the last is nearest the wire."""
        if 0 < serial < self.next_serial:
            departure = self.departures[serial - 1]
            departure.time_ns, departure.by_kernel = time_ns, True

    def arrived(self, arrivals: Iterable[Arrival]) -> None:
        """Of a probe that the path duplicated, the first copy counts."""
        for arrival in arrivals:
            if (
                0 < arrival.serial < self.next_serial
                and 0 <= arrival.time_ns < _END_OF_PCAP_TIME_NS
            ):
                self.arrivals.setdefault(arrival.serial, arrival)

    def whole_pairs(self, shots: Iterable[Sequence[int]]) -> tuple[NDArray[np.int64], ...]:
        """The times sent and the times of arrival, of the pairs that came whole and in order."""
        sent, arrived = [], []
        for serials in shots:
            times_ns = [self.arrivals[one].time_ns for one in serials if one in self.arrivals]
            if len(times_ns) == 2 and times_ns[0] < times_ns[1]:
                sent.append([self.departures[one - 1].time_ns for one in serials])
                arrived.append(times_ns)
        return tuple(np.array(times, np.int64).reshape(-1, 2) for times in (sent, arrived))

    def pairs(self, shots: Iterable[Sequence[int]]) -> Pairs:
        """Return the pairs that came whole and in order, in the form that the estimators take."""
        whole = [shot for shot in shots if len(self.whole_pairs([shot])[0])]
        sent_ns, arrived_ns = (times - times[:1, :1] for times in self.whole_pairs(whole))
        sizes = [[self.departures[one - 1].probe.size_bytes for one in shot] for shot in whole]
        columns = (
            sent_ns[:, 0],
            (arrived_ns - sent_ns)[:, 0],
            np.diff(arrived_ns)[:, 0],
            np.diff(sent_ns)[:, 0],
            *np.reshape(sizes, (-1, 2)).T,
            np.ones(len(whole)),
        )
        return Pairs(*(column.astype(float) for column in columns), False)  # type: ignore[call-arg, arg-type]

    def train(self, serials: range) -> Train:
        """Return the probes of one train that arrived, with the losses between them."""
        came = np.array([one for one in serials if one in self.arrivals], int)
        sent_ns = np.array([self.departures[one - 1].time_ns for one in came])
        arrived_ns = np.array([self.arrivals[one].time_ns for one in came])
        return Train(
            (sent_ns - sent_ns[:1]).astype(float),
            (arrived_ns - arrived_ns[:1]).astype(float),
            np.array([self.departures[one - 1].probe.size_bytes for one in came], float),
            np.diff(came, prepend=serials.start - 1) - 1.0,
        )

    @property
    def lost(self) -> int:
        """Probes that were meant to arrive and did not."""
        return sum(
            one.probe.ttl == FULL_TTL and one.serial not in self.arrivals for one in self.departures
        )

    @property
    def reordered(self) -> int:
        """Probes that arrived after a later one."""
        serials = np.fromiter(self.arrivals, np.int64)
        return int((serials < np.maximum.accumulate(serials)).sum())
