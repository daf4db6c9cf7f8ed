"""Fetch into the processor's cache what the next packets will need, so that none waits for memory.

Each fetch gives the address of the next: an index cell, an entry, the ends of its queues. So a
packet passes through stages as it comes nearer. Nothing here changes a result, and a wrong guess
costs only time.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch, signed
from nettimer_py.capture.packets import Packets, Record
from nettimer_py.flows.lookup import first_cell, hash_of
from nettimer_py.runtime.kernels import inlined

# What is known of a coming packet, kept at its place modulo RING. Its slot is only a guess.
GUESS = np.dtype([("hash", "i8"), ("slot", "u4"), ("link", "u4")])
RING = 16
_PACKET, _CELL, _ENTRY, _QUEUES, _SECOND = 16, 9, 6, 4, 2  # places ahead


@inlined
def hash_the_first(packets: Packets, guesses: NDArray[np.void], counters: Record) -> None:
    for place in range(min(_CELL, len(packets))):
        guesses[place].hash = hash_of(packets[place], False, counters)


@inlined
def look_ahead(
    packets: Packets,
    now: int,
    guesses: NDArray[np.void],
    index: NDArray[np.uint32],
    entries: NDArray[np.void],
    directions: NDArray[np.void],
    pool: NDArray[np.void],
    counters: Record,
) -> None:
    if now + _CELL >= len(packets):
        return
    prefetch(packets, now + _PACKET)

    guess = guesses[(now + _CELL) & (RING - 1)]
    guess.hash = hash_of(packets[now + _CELL], False, counters)
    prefetch(index, first_cell(guess.hash, index))

    guess = guesses[(now + _ENTRY) & (RING - 1)]
    guess.slot = min(index[first_cell(guess.hash, index)], len(entries) - 1)
    prefetch(entries, guess.slot)
    prefetch(directions, 2 * guess.slot)
    prefetch(directions, 2 * guess.slot + 1)

    packet, guess = packets[now + _QUEUES], guesses[(now + _QUEUES) & (RING - 1)]
    entry = entries[guess.slot]
    side = signed((entry.src_low != packet.src_low) | (entry.sport != packet.sport))
    flow, back = directions[2 * guess.slot + side], directions[2 * guess.slot + 1 - side]
    has_data = packet.payload_bytes > 0
    prefetch(pool, flow.newest if has_data else back.newest_unheard)
    guess.link = min(flow.oldest_unheard if has_data else back.oldest, len(pool) - 1)
    prefetch(pool, guess.link)

    prefetch(pool, pool[guesses[(now + _SECOND) & (RING - 1)].link].next)
