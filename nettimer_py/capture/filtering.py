"""Apply a selection's addresses, ports and times to batches of packets."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import AFTER_BREAK, IPV4_PREFIX, REWOUND, Packets
from nettimer_py.options.selection import Network, Selection

Mask = NDArray[np.bool_]


class Sieve:
    def __init__(self, selection: Selection) -> None:
        self.skipped = Counter[str]()  # a packet counts for the first filter that it fails
        self._selection = selection
        self._owed_marks = 0  # of dropped packets, for the next one that is kept

    @property
    def is_needed(self) -> bool:
        wanted = self._selection
        return bool(wanted.networks or wanted.ports or wanted.start or wanted.end)

    def sift(self, packets: Packets, times_ns: NDArray[np.int64], origin_ns: int) -> Packets:
        """The packets to keep. `times_ns` are theirs by the clock that the user knows."""
        kept = np.ones(len(packets), bool)
        for reason, passes in self._tests(packets, times_ns, origin_ns):
            if failed := int(np.count_nonzero(kept & ~passes)):
                self.skipped[reason] += failed
            kept &= passes
        places = np.flatnonzero(kept)
        chosen = packets.take(places)
        if len(chosen):
            chosen["marks"][0] |= self._owed_marks
            self._owed_marks = 0
        breaks = packets["marks"] & (AFTER_BREAK | REWOUND)
        for place in np.flatnonzero(breaks * ~kept):
            if (heir := np.searchsorted(places, place)) < len(chosen):
                chosen["marks"][heir] |= breaks[place]
            else:
                self._owed_marks |= int(breaks[place])
        return chosen

    def _tests(
        self, packets: Packets, times_ns: NDArray[np.int64], origin_ns: int
    ) -> Iterator[tuple[str, Mask]]:
        wanted = self._selection
        if wanted.networks:
            passes = np.zeros(len(packets), bool)
            for end in ("src", "dst"):
                high, low = packets[f"{end}_high"].copy(), packets[f"{end}_low"].copy()
                for network in wanted.networks:
                    passes |= _within(high, low, network)
            yield "address_filter", passes
        if wanted.ports:
            listed = np.zeros(1 << 16, bool)
            listed[list(wanted.ports)] = True
            yield "port_filter", listed[packets["sport"]] | listed[packets["dport"]]
        if wanted.start:
            yield "time_filter", times_ns >= wanted.start.since_epoch_ns(origin_ns)
        if wanted.end:
            yield "time_filter", times_ns < wanted.end.since_epoch_ns(origin_ns)


def _within(high: NDArray[np.uint64], low: NDArray[np.uint64], network: Network) -> Mask:
    first = int(network.network_address) | (IPV4_PREFIX if network.version == 4 else 0)
    mask = (1 << 128) - 1 - int(network.hostmask)
    first_high, first_low, mask_high, mask_low = (
        np.uint64(half) for number in (first, mask) for half in divmod(number, 1 << 64)
    )
    inside: Mask = (high & mask_high == first_high) & (low & mask_low == first_low)
    if network.version == 6 and not network.network_address.ipv4_mapped:  # ::/0 holds no IPv4
        inside &= (high != 0) | (low >> np.uint64(32) != IPV4_PREFIX >> 32)
    return inside
