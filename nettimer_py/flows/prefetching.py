"""Prefetch what the next packets will need into the processor's cache. It changes no result.

With many flows, `track` would wait for memory at each step: the index cell, the entry, its
directions, the ends of their queues. Each step needs the one before, so a packet passes through
them in stages as it comes nearer. Its hash is kept for the real look-up. All else is a guess, and a
wrong one costs only time. What is merely written is fetched too, since a store that waits holds up
those after it.

The stages cost a tenth of a packet's time, so they run only while packets keep coming from
connections that are not yet in the cache.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch, signed, truth
from nettimer_py.capture.packets import Packets, Record
from nettimer_py.flows.lookup import first_cell, hash_of
from nettimer_py.flows.state import TableArrays
from nettimer_py.runtime.kernels import inlined

# What is known of a coming packet, kept at its place modulo RING.
UPCOMING = np.dtype([("hash", "i8"), ("slot", "u4"), ("link", "u4")], align=True)
RING = 16
# How many packets ahead each thing is fetched. The last two are further records of a queue.
_AT_PACKET, _AT_CELL, _AT_ENTRY, _AT_DIRECTIONS = 48, 15, 12, 9
_AT_QUEUES, _AT_SECOND, _AT_THIRD = 6, 4, 2
_COLD_ONE_IN = 16  # with fewer cold packets than one in so many, prefetching does not pay


@inlined
def hash_the_first(packets: Packets, upcoming: NDArray[np.void], counters: Record) -> None:
    """Hash the packets at the start of a batch, which `prefetch_ahead` never sees."""
    for place in range(min(_AT_CELL, len(packets))):
        upcoming[place].hash = hash_of(packets[place], truth(False), counters)


@inlined
def prefetch_ahead(
    packets: Packets,
    now: int,
    cold_packets: int,
    upcoming: NDArray[np.void],
    table: TableArrays,
    pool: NDArray[np.void],
    counters: Record,
) -> None:
    """`now` is the current packet's place. `cold_packets` is how many so far were the first of
    their connection in this batch."""
    if now + _AT_CELL >= len(packets):
        return
    index, entries, directions = table.cells, table.entries, table.directions
    prefetch(packets, now + _AT_PACKET)

    coming = upcoming[(now + _AT_CELL) & (RING - 1)]
    coming.hash = hash_of(packets[now + _AT_CELL], truth(False), counters)
    if _COLD_ONE_IN * cold_packets < now:
        return
    prefetch(index, first_cell(coming.hash, index))

    coming = upcoming[(now + _AT_ENTRY) & (RING - 1)]
    coming.slot = min(index[first_cell(coming.hash, index)], len(entries) - 1)
    prefetch(entries, coming.slot)

    coming = upcoming[(now + _AT_DIRECTIONS) & (RING - 1)]
    prefetch(directions, 2 * coming.slot)
    prefetch(directions, 2 * coming.slot + 1)

    packet, coming = packets[now + _AT_QUEUES], upcoming[(now + _AT_QUEUES) & (RING - 1)]
    entry = entries[coming.slot]
    side = signed((entry.src_low != packet.src_low) | (entry.sport != packet.sport))
    flow, back = directions[2 * coming.slot + side], directions[2 * coming.slot + 1 - side]
    prefetch(pool, flow.in_flight.newest)
    prefetch(pool, back.ack_queue.newest)
    oldest_ack, oldest = flow.ack_queue.oldest, back.in_flight.oldest
    coming.link = min(oldest_ack if packet.payload_bytes else oldest, len(pool) - 1)
    prefetch(pool, coming.link)

    _follow(upcoming[(now + _AT_SECOND) & (RING - 1)], pool)
    _follow(upcoming[(now + _AT_THIRD) & (RING - 1)], pool)


@inlined
def _follow(coming: Record, pool: NDArray[np.void]) -> None:
    coming.link = min(pool[coming.link].next, len(pool) - 1)
    prefetch(pool, coming.link)
