"""Fetch into the processor's cache what the next packets will need, so that none waits for memory.

Each fetch gives the address of the next: an index cell, an entry, the ends of its queues. So a
packet passes through stages as it comes nearer. Its hash is kept for the look-up. All else is a
guess, and a wrong one costs only time. What is merely written must be fetched too: stores finish in
order, so one that waits holds up the rest.

The stages cost a tenth of a packet's time. They pay only while packets keep coming from flows that
the batch has not yet brought into the cache.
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
_PACKET, _CELL, _ENTRY, _DIRECTIONS, _QUEUES, _SECOND, _THIRD = (
    48,
    15,
    12,
    9,
    6,
    4,
    2,
)  # places ahead
_COLD_ONE_IN = 16  # one packet in so many


@inlined
def hash_the_first(packets: Packets, upcoming: NDArray[np.void], counters: Record) -> None:
    for place in range(min(_CELL, len(packets))):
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
    """`cold_packets` is how many of the packets so far were the first of their connection."""
    if now + _CELL >= len(packets):
        return
    index, entries, directions = table.cells, table.entries, table.directions
    prefetch(packets, now + _PACKET)

    coming = upcoming[(now + _CELL) & (RING - 1)]
    coming.hash = hash_of(packets[now + _CELL], truth(False), counters)
    if _COLD_ONE_IN * cold_packets < now:
        return
    prefetch(index, first_cell(coming.hash, index))

    coming = upcoming[(now + _ENTRY) & (RING - 1)]
    coming.slot = min(index[first_cell(coming.hash, index)], len(entries) - 1)
    prefetch(entries, coming.slot)

    coming = upcoming[(now + _DIRECTIONS) & (RING - 1)]
    prefetch(directions, 2 * coming.slot)
    prefetch(directions, 2 * coming.slot + 1)

    packet, coming = packets[now + _QUEUES], upcoming[(now + _QUEUES) & (RING - 1)]
    entry = entries[coming.slot]
    side = signed((entry.src_low != packet.src_low) | (entry.sport != packet.sport))
    flow, back = directions[2 * coming.slot + side], directions[2 * coming.slot + 1 - side]
    prefetch(pool, flow.in_flight.newest)
    prefetch(pool, back.ack_queue.newest)
    unheard, oldest = flow.ack_queue.oldest, back.in_flight.oldest
    coming.link = min(unheard if packet.payload_bytes else oldest, len(pool) - 1)
    prefetch(pool, coming.link)

    _follow(upcoming[(now + _SECOND) & (RING - 1)], pool)
    _follow(upcoming[(now + _THIRD) & (RING - 1)], pool)


@inlined
def _follow(coming: Record, pool: NDArray[np.void]) -> None:
    coming.link = min(pool[coming.link].next, len(pool) - 1)
    prefetch(pool, coming.link)
