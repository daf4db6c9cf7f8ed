"""Which entries leave a full flow table, and in what parts their rows are handed on."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows import describe
from nettimer_py.flows.lookup import pair_numbers
from nettimer_py.flows.seats import Slots

_TRANSFER_PACKETS = 8  # a flow with fewer is a scan, a query or a handshake
PART_ENTRIES = 1 << 13


def least_needed(
    entries: NDArray[np.void], ended: NDArray[np.bool_], packets_of: Callable[[Slots], Slots]
) -> Slots:
    """Those that must go with what has ended, to make a sixth: the smallest and longest idle.

    Size comes first, so that a flood of one-packet flows cannot push out a transfer. But the
    latest sixth may only be small so far.
    """
    short = max(max(len(entries) // 6, 2) - np.count_nonzero(ended), 0)
    others = np.flatnonzero(entries["in_use"] & ~ended)
    others = others[np.argsort(entries["last_ns"][others], kind="stable")]
    small = packets_of(others) < _TRANSFER_PACKETS
    small[len(small) - len(small) // 6 :] = False
    return others[np.argsort(~small, kind="stable")[:short]]


def in_parts(entries: NDArray[np.void], slots: Slots) -> list[Slots]:
    """At least one. Two hosts' flows stay together, since their rows are concluded together."""
    if len(slots) <= PART_ENTRIES:
        return [slots]
    one, other = describe.hosts(entries, 2 * slots)
    keys = pair_numbers(np.minimum(one, other), np.maximum(one, other))
    _, first, pair, sizes = np.unique(keys, True, True, True)
    order, parts = np.argsort(first), np.empty_like(sizes)
    parts[order] = (np.cumsum(sizes[order]) - 1) // PART_ENTRIES
    return [slots[parts[pair] == part] for part in np.flatnonzero(np.bincount(parts))]
