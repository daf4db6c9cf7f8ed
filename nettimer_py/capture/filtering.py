"""Apply a selection's addresses, ports and times to batches of packets."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.addresses import is_within
from nettimer_py.capture.packets import AFTER_BREAK, REWOUND, Packets
from nettimer_py.options.selection import Network, Selection

Mask = NDArray[np.bool_]


def touches(packets: Packets, networks: tuple[Network, ...]) -> Mask:
    """Which packets are from or to any of the networks."""
    passes = np.zeros(len(packets), bool)
    for end in ("src", "dst"):
        passes |= is_within(packets[f"{end}_high"].copy(), packets[f"{end}_low"].copy(), networks)
    return passes


class PacketFilter:
    """Drops the packets outside a selection. A dropped packet's break passes to the next one."""

    def __init__(self, selection: Selection) -> None:
        self.skipped = Counter[str]()  # a packet counts for the first filter that it fails
        self._selection = selection
        self._pending_marks = 0  # of dropped packets, for the next one that is kept

    @property
    def is_needed(self) -> bool:
        wanted = self._selection
        return bool(wanted.networks or wanted.ports or wanted.start or wanted.end)

    def apply(self, packets: Packets, times_ns: NDArray[np.int64], origin_ns: int) -> Packets:
        """The packets to keep. `times_ns` are theirs by the clock that the user knows."""
        return self.keep(packets, self._tests(packets, times_ns, origin_ns))

    def keep(self, packets: Packets, tests: Iterable[tuple[str, Mask]]) -> Packets:
        """Those that pass every test. Each test comes with the reason for skipping the others."""
        kept = np.ones(len(packets), bool)
        for reason, passes in tests:
            if failed := int(np.count_nonzero(kept & ~passes)):
                self.skipped[reason] += failed
            kept &= passes
        places = np.flatnonzero(kept)
        chosen = packets.take(places)
        if len(chosen):
            chosen["marks"][0] |= self._pending_marks
            self._pending_marks = 0
        breaks = packets["marks"] & (AFTER_BREAK | REWOUND)
        for place in np.flatnonzero(breaks * ~kept):
            if (next_kept := np.searchsorted(places, place)) < len(chosen):
                chosen["marks"][next_kept] |= breaks[place]
            else:
                self._pending_marks |= int(breaks[place])
        return chosen

    def _tests(
        self, packets: Packets, times_ns: NDArray[np.int64], origin_ns: int
    ) -> Iterator[tuple[str, Mask]]:
        wanted = self._selection
        if wanted.networks and not wanted.names:  # names are known only later
            yield "address_filter", touches(packets, wanted.networks)
        if wanted.ports:
            listed = np.zeros(1 << 16, bool)
            listed[list(wanted.ports)] = True
            yield "port_filter", listed[packets["sport"]] | listed[packets["dport"]]
        if wanted.start:
            yield "time_filter", times_ns >= wanted.start.since_epoch_ns(origin_ns)
        if wanted.end:
            yield "time_filter", times_ns < wanted.end.since_epoch_ns(origin_ns)
