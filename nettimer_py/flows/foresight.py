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
from nettimer_py.runtime.kernels import inlined

# What is known of a coming packet, kept at its place modulo RING.
GUESS = np.dtype([("hash", "i8"), ("slot", "u4"), ("seat", "u4"), ("link", "u4")], align=True)
RING = 16
_PACKET, _CELL, _ENTRY, _SEAT, _QUEUES, _SECOND, _THIRD = 48, 15, 12, 9, 6, 4, 2  # places ahead
_FEW_STRANGERS = 16  # one packet in so many


@inlined
def hash_the_first(packets: Packets, guesses: NDArray[np.void], counters: Record) -> None:
    for place in range(min(_CELL, len(packets))):
        guesses[place].hash = hash_of(packets[place], truth(False), counters)


@inlined
def look_ahead(
    packets: Packets,
    now: int,
    strangers: int,
    guesses: NDArray[np.void],
    index: NDArray[np.uint32],
    entries: NDArray[np.void],
    directions: NDArray[np.void],
    pool: NDArray[np.void],
    counters: Record,
) -> None:
    """`strangers` is how many of the packets so far were the first of their connection."""
    if now + _CELL >= len(packets):
        return
    prefetch(packets, now + _PACKET)

    guess = guesses[(now + _CELL) & (RING - 1)]
    guess.hash = hash_of(packets[now + _CELL], truth(False), counters)
    if _FEW_STRANGERS * strangers < now:
        return
    prefetch(index, first_cell(guess.hash, index))

    guess = guesses[(now + _ENTRY) & (RING - 1)]
    guess.slot = min(index[first_cell(guess.hash, index)], len(entries) - 1)
    prefetch(entries, guess.slot)

    guess = guesses[(now + _SEAT) & (RING - 1)]
    guess.seat = min(entries[guess.slot].seat, len(entries) - 1)
    prefetch(directions, 2 * guess.seat)
    prefetch(directions, 2 * guess.seat + 1)

    packet, guess = packets[now + _QUEUES], guesses[(now + _QUEUES) & (RING - 1)]
    entry = entries[guess.slot]
    side = signed((entry.src_low != packet.src_low) | (entry.sport != packet.sport))
    flow, back = directions[2 * guess.seat + side], directions[2 * guess.seat + 1 - side]
    prefetch(pool, flow.newest)
    prefetch(pool, back.newest_unheard)
    unheard, oldest = flow.oldest_unheard, back.oldest
    guess.link = min(unheard if packet.payload_bytes else oldest, len(pool) - 1)
    prefetch(pool, guess.link)

    _follow(guesses[(now + _SECOND) & (RING - 1)], pool)
    _follow(guesses[(now + _THIRD) & (RING - 1)], pool)


@inlined
def _follow(guess: Record, pool: NDArray[np.void]) -> None:
    guess.link = min(pool[guess.link].next, len(pool) - 1)
    prefetch(pool, guess.link)
