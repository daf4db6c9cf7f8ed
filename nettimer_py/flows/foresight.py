"""Fetch into the processor's cache what the next packets will need, so that none waits for memory.

Each fetch gives the address of the next: an index cell, an entry, the ends of its queues. So a
packet passes through stages as it comes nearer. Nothing here changes a result, and a wrong guess
costs only time.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import prefetch, signed
from nettimer_py.capture.packets import Packets, Record
from nettimer_py.flows.lookup import hash_of
from nettimer_py.flows.timing.duplicates import RECENT_PACKETS, fingerprint_of
from nettimer_py.runtime.kernels import inlined

# What is guessed of a coming packet, kept at its place modulo RING.
GUESS = np.dtype([("cell", "u4"), ("slot", "u4"), ("link", "u4")])
RING = 16
_PACKET, _CELL, _ENTRY, _QUEUES, _SECOND, _THIRD = 20, 13, 9, 6, 4, 2  # places ahead


@inlined
def look_ahead(
    packets: Packets,
    now: int,
    guesses: NDArray[np.void],
    index: NDArray[np.int32],
    entries: NDArray[np.void],
    directions: NDArray[np.void],
    recent: NDArray[np.void],
    pool: NDArray[np.void],
    counters: Record,
) -> None:
    if now + _CELL >= len(packets):
        return
    prefetch(packets, now + _PACKET)

    guess = guesses[(now + _CELL) & (RING - 1)]
    guess.cell = hash_of(packets[now + _CELL], False, counters) & (len(index) - 1)
    prefetch(index, guess.cell)

    guess = guesses[(now + _ENTRY) & (RING - 1)]
    guess.slot = max(index[guess.cell], 0)
    prefetch(entries, guess.slot)
    prefetch(directions, 2 * guess.slot)
    prefetch(directions, 2 * guess.slot + 1)

    packet, guess = packets[now + _QUEUES], guesses[(now + _QUEUES) & (RING - 1)]
    entry = entries[guess.slot]
    side = signed((entry.src_low != packet.src_low) | (entry.sport != packet.sport))
    flow, back = directions[2 * guess.slot + side], directions[2 * guess.slot + 1 - side]
    prefetch(recent, fingerprint_of(packet, flow, 2 * entry.serial + side) & (RECENT_PACKETS - 1))
    has_data = packet.payload_bytes > 0
    prefetch(pool, flow.newest if has_data else back.newest_unheard)
    guess.link = max(flow.oldest_unheard if has_data else back.oldest, 0)
    prefetch(pool, guess.link)

    _follow(guesses[(now + _SECOND) & (RING - 1)], pool)
    _follow(guesses[(now + _THIRD) & (RING - 1)], pool)


@inlined
def _follow(guess: Record, pool: NDArray[np.void]) -> None:
    guess.link = max(pool[guess.link].next, 0)
    prefetch(pool, guess.link)
