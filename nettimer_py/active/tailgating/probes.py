"""Match a probe flow's departures with its arrivals, and sort them into lone packets and pairs."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from nettimer_py.active.tailgating.finding import leads
from nettimer_py.capture.packets import ARRIVAL, DEPARTURE, Packets
from nettimer_py.errors import NettimerError

Floats: TypeAlias = NDArray[np.float64]

LEAST_PAIRS_PER_HOP = 5  # with fewer, nothing shows how far the quickest is from the least delay
_LEAST_LONE = 12  # three unknowns, and a few packets to check each
_LEAST_SIZE_SPAN = 0.25  # of the large packet's size: a shorter base cannot carry the line
# That identify a probe at both ends: address translation leaves them alone.
_PROBE_KEY_FIELDS = ("head", "seq", "ip_id", "payload_bytes")


@dataclass(frozen=True)
class Probes:
    """Times are from the first departure. Delays hold the unknown offset between the clocks."""

    lone_time_ns: Floats
    lone_bytes: Floats
    lone_delay_ns: Floats
    pair_time_ns: Floats
    pair_hop: NDArray[np.int64]  # the last link that the large packet crossed
    pair_gap_ns: Floats  # between the two departures
    pair_delay_ns: Floats  # from the large packet's departure to the small one's arrival
    large_bytes: int
    small_bytes: int
    hops: int
    loss: float  # the share lost, of the packets that were meant to arrive
    tick_ns: float


def read_probes(packets: Packets, resolution_ns: int) -> Probes:
    """Return the delays of a flow's lone packets and pairs, from both ends' copies of it.

    Raises NettimerError if there are too few of either.
    """
    sent = packets[packets["marks"] & DEPARTURE != 0]
    received = packets[packets["marks"] & ARRIVAL != 0]
    sent, places = _matched(sent, received)
    arrived = places >= 0
    if not arrived.any():
        raise NettimerError(
            "no probe can be recognised in the receiver's capture: each needs its own IP ID, "
            "or a serial number in its first four bytes of payload, within the snap length"
        )
    origin_ns = sent["time_ns"][0]
    left_ns = (sent["time_ns"] - origin_ns).astype(float)
    came_ns = (received["time_ns"][places] - origin_ns).astype(float)
    sizes, ttls = sent["ip_bytes"].astype(np.int64), sent["ttl"].astype(np.int64)

    leading = leads(sent)
    large = np.flatnonzero(leading)
    routers = int(np.median((ttls - received["ttl"][places])[arrived]))
    hops = _path_length(ttls[large], arrived[large], routers)
    lone = ~leading & ~np.roll(leading, 1)
    loss = 1 - float(arrived[~leading & (ttls >= hops)].mean()) if arrived[~leading].any() else 1.0
    lone &= arrived

    large = large[arrived[large + 1] & (ttls[large] > 0) & (arrived[large] | (ttls[large] < hops))]
    large = _commonest(large, sizes[large] << 32 | sizes[large + 1])
    hop = np.minimum(ttls[large], hops)
    enough = np.bincount(hop)[hop] >= LEAST_PAIRS_PER_HOP
    large, hop = large[enough], hop[enough]
    if not len(large):
        raise NettimerError(
            f"too few tailgating pairs: no TTL has {LEAST_PAIRS_PER_HOP} whose small packet arrived"
        )
    _check_lone(sizes[lone], int(sizes[large[0]]))
    return Probes(
        lone_time_ns=left_ns[lone],
        lone_bytes=sizes[lone].astype(float),
        lone_delay_ns=(came_ns - left_ns)[lone],
        pair_time_ns=left_ns[large],
        pair_hop=hop,
        pair_gap_ns=left_ns[large + 1] - left_ns[large],
        pair_delay_ns=came_ns[large + 1] - left_ns[large],
        large_bytes=int(sizes[large[0]]),
        small_bytes=int(sizes[large[0] + 1]),
        hops=hops,
        loss=loss,
        tick_ns=float(max(resolution_ns, np.gcd.reduce(np.diff(received["time_ns"])))),
    )


def _matched(sent: Packets, received: Packets) -> tuple[Packets, NDArray[np.intp]]:
    """The departures, and the place of each one's first arrival or else -1.

    A capture on several interfaces holds a departure twice running, and the first is kept. Any
    other departures that look alike are given no arrival.
    """
    both = np.concatenate([sent, received])
    columns = np.stack([both[name].astype(np.int64) for name in _PROBE_KEY_FIELDS], axis=1)
    keys = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
    sent_keys, received_keys = keys[: len(sent)], keys[len(sent) :]
    fresh = np.diff(sent_keys, prepend=-1) != 0
    sent, sent_keys = sent[fresh], sent_keys[fresh]
    places = np.full(len(both), -1, np.intp)
    seen, first = np.unique(received_keys, return_index=True)
    places[seen] = first
    return sent, np.where(np.bincount(sent_keys)[sent_keys] == 1, places[sent_keys], -1)


def _path_length(ttls: NDArray[np.int64], arrived: NDArray[np.bool_], routers: int) -> int:
    """One link more than there are routers, within what the large packets' fates allow.

    The path is no longer than the least TTL that got through, and longer than a lower one that
    never did. The latter counts where something on the way resets the TTL or leaves it alone.
    """
    hops = max(routers, 0) + 1
    if not arrived.any():
        return hops
    least = int(ttls[arrived].min())
    expired = np.flatnonzero(np.bincount(ttls[ttls < least]) >= LEAST_PAIRS_PER_HOP)
    return max(min(max(hops, int(expired.max(initial=0)) + 1), least), 1)


def _commonest(places: NDArray[np.intp], kinds: NDArray[np.int64]) -> NDArray[np.intp]:
    """Return those of `places` whose kind is the most frequent."""
    if not len(places):
        return places
    distinct, counts = np.unique(kinds, return_counts=True)
    chosen: NDArray[np.intp] = places[kinds == distinct[counts.argmax()]]
    return chosen


def _check_lone(sizes: NDArray[np.int64], large_bytes: int) -> None:
    """Raise NettimerError unless the lone packets can show how delay grows with size."""
    if len(sizes) < _LEAST_LONE:
        raise NettimerError(
            f"too few lone packets: {len(sizes)} arrived, and tailgating needs {_LEAST_LONE} or "
            "more, of many sizes, in the same flow as its pairs"
        )
    if np.ptp(sizes) < _LEAST_SIZE_SPAN * large_bytes:
        raise NettimerError(
            f"the lone packets are all of {sizes.min()} to {sizes.max()} bytes: "
            "tailgating needs both small and large ones"
        )
