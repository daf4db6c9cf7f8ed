"""Find a packet's entry in the flow table, or make one.

The index is open addressing over at least four times as many cells as slots, so a probe ends soon.
Nothing is deleted from it: it is rebuilt when entries retire.
"""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import Record
from nettimer_py.flows.state import NOWHERE
from nettimer_py.runtime.kernels import inlined, kernel

_MIXER = 0x2545F4914F6CDD1D  # any large odd number with well-mixed bits


@inlined
def mix(hashed: int, value: int) -> int:
    """Mix a value into a hash."""
    product = (hashed ^ signed(value)) * _MIXER
    return product ^ signed(np.uint64(product) >> np.uint64(32))


def host_numbers(high: NDArray[np.uint64], low: NDArray[np.uint64]) -> NDArray[np.int64]:
    """One number for each address. Two IPv6 addresses all but never get the same."""
    return pair_numbers(high.view(np.int64), low.view(np.int64))


def pair_numbers(first: NDArray[np.int64], second: NDArray[np.int64]) -> NDArray[np.int64]:
    """One number for each ordered pair, to group or sort by."""
    product = first * np.int64(_MIXER)
    return (product ^ product >> 32) * np.int64(_MIXER) + second


@inlined
def hash_of(packet: Record, hosts: bool, counters: Record) -> int:
    """The hash of a packet's or an entry's connection, or with `hosts` of its two hosts. It is the
    same for both directions."""
    source = counters.seed + (0 if hosts else signed(packet.sport))
    target = counters.seed + (0 if hosts else signed(packet.dport))
    source = mix(mix(source, signed(packet.src_high)), signed(packet.src_low))
    target = mix(mix(target, signed(packet.dst_high)), signed(packet.dst_low))
    return mix(source + target, signed(packet.protocol) + 256 * hosts)


@inlined
def first_cell(hashed: int, index: NDArray[np.uint32]) -> int:
    return signed(np.uint32(hashed & (len(index) - 1)))


@inlined
def find(
    packet: Record,
    hosts: bool,
    hashed: int,
    index: NDArray[np.uint32],
    entries: NDArray[np.void],
) -> tuple[int, int]:
    """The packet's direction (NOWHERE if it has no entry), and its index cell."""
    sport = 0 if hosts else signed(packet.sport)
    dport = 0 if hosts else signed(packet.dport)
    cell = first_cell(hashed, index)
    while index[cell] != NOWHERE:
        slot = signed(index[cell])
        entry = entries[slot]
        if entry.protocol == packet.protocol and entry.is_hosts == hosts:
            if (
                (entry.src_low == packet.src_low)
                & (entry.dst_low == packet.dst_low)
                & (entry.src_high == packet.src_high)
                & (entry.dst_high == packet.dst_high)
                & (entry.sport == sport)
                & (entry.dport == dport)
            ):
                return 2 * slot, cell
            if (
                (entry.src_low == packet.dst_low)
                & (entry.dst_low == packet.src_low)
                & (entry.src_high == packet.dst_high)
                & (entry.dst_high == packet.src_high)
                & (entry.sport == dport)
                & (entry.dport == sport)
            ):
                return 2 * slot + 1, cell
        cell = first_cell(cell + 1, index)
    return NOWHERE, cell


@inlined
def take_slot(free: NDArray[np.uint32], counters: Record) -> int:
    if counters.slots_free:
        counters.slots_free -= 1
        return signed(free[counters.slots_free])
    slot = signed(counters.slots_touched)
    counters.slots_touched += 1
    return slot


@inlined
def open_entry(entry: Record, packet: Record, hosts: bool, counters: Record) -> None:
    entry.src_high, entry.src_low = packet.src_high, packet.src_low
    entry.dst_high, entry.dst_low = packet.dst_high, packet.dst_low
    entry.sport = 0 if hosts else packet.sport
    entry.dport = 0 if hosts else packet.dport
    entry.protocol, entry.is_hosts = packet.protocol, hosts
    entry.in_use, entry.replaced, entry.closed = True, False, False
    entry.serial = counters.serial
    counters.serial += 1


@kernel
def rebuild_index(
    index: NDArray[np.uint32], entries: NDArray[np.void], all_counters: NDArray[np.void]
) -> None:
    """Enter every current entry into an empty index."""
    for slot in range(len(entries)):
        entry = entries[slot]
        if entry.in_use and not entry.replaced:
            cell = first_cell(hash_of(entry, entry.is_hosts, all_counters[0]), index)
            while index[cell] != NOWHERE:
                cell = first_cell(cell + 1, index)
            index[cell] = slot
