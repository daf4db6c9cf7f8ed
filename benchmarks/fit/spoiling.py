"""Spoil a lab capture in the ways that real ones are.

It may be begun late or ended early; be stamped by a coarse clock, a busy host, a virtual machine or
a program that reads it in batches; be cut to a short snap length; or lack some packets, or a whole
direction. Its sender may have a slow TCP clock, and its path may be switched, and so leave the TTL
alone.
"""

from random import Random

import numpy as np

from benchmarks.lab.corpus import Truth
from nettimer_py.capture.packets import TCP, Packets

_OPTIONS = ["tsval", "tsecr", "sack_left", "sack_right", "mss", "window_shift"]


def spoil(sides: list[Packets], truth: Truth, rng: Random, may_be_one_way: bool) -> list[Packets]:
    noise = np.random.default_rng(rng.randrange(1 << 32))
    start, stop = _part(rng, truth, len(sides[0]))
    packet_ns = 12e12 / truth["capacity_bps"]
    tick_ns = _tick_ns(rng, packet_ns) if rng.random() < 0.2 else 1
    jitter_ns = min(packet_ns, rng.choice([1e5, 1e5, 3e6])) * 10 ** rng.uniform(-2.3, -0.3)
    jitter_ns *= rng.random() < 0.35
    stall_share = rng.choice([0, 0.01, 0.05])
    snapped, drops = rng.random() < 0.25, 0.05 * rng.random() * (rng.random() < 0.1)
    switched, one_way = rng.random() < 0.25, may_be_one_way and rng.random() < 0.06
    stamp_ms = rng.choice([1] * 8 + [4, 10])
    in_batches = rng.random() < 0.06
    spoiled = []
    for side in sides:
        packets = side[int(start * len(side)) : int(stop * len(side)) + 1].copy()
        if jitter_ns:
            stalls = np.where(noise.random(len(packets)) < stall_share, 10, 1)
            late_ns = noise.exponential(jitter_ns * stalls).astype(np.int64)
            packets["time_ns"] = np.maximum.accumulate(packets["time_ns"] + late_ns)
        if in_batches:
            packets["time_ns"] = _as_read(packets["time_ns"], packet_ns, noise)
        if not np.any(side["time_ns"] % 1000):
            packets["time_ns"] -= packets["time_ns"] % 1000
        packets["time_ns"] -= packets["time_ns"] % tick_ns
        for name in ("tsval", "tsecr"):
            packets[name] = (packets[name] + (stamp_ms - 1)) // stamp_ms
        for name in _OPTIONS if snapped else ():
            packets[name] = 0
        if snapped and len(sides) == 1:
            packets["head"] = 0
        if switched:
            packets["ttl"] = 64
        kept = noise.random(len(packets)) >= drops
        if one_way:
            kept &= (packets["payload_bytes"] > 0) | (packets["protocol"] != TCP)
        kept[0] = True
        spoiled.append(packets[kept])
    return spoiled


def _part(rng: Random, truth: Truth, packets: int) -> tuple[float, float]:
    """The shares of the capture at which to begin and end."""
    if (kind := rng.random()) > 0.7:
        return 0, 1
    if "shaper" in truth or truth.get("qdisc") == "Tbf":  # its rate shows only once it is empty
        return (rng.uniform(0, 0.5) if kind > 0.45 else 0), 1
    share = np.exp(rng.uniform(np.log(min(20 / packets, 0.5)), 0)) ** rng.choice([0.5, 1])
    start = 0 if kind < 0.4 else rng.uniform(0, 1 - share)
    return start, start + share


def _as_read(times_ns: np.ndarray, packet_ns: float, noise: np.random.Generator) -> np.ndarray:
    """The reader wakes by a timer, or when so many packets wait, and takes a while over each."""
    if noise.random() < 0.7:
        period_ns = int(np.clip(packet_ns * 10 ** noise.uniform(0.3, 2), 2e5, 6e7))
        woken_ns = (times_ns // period_ns + 1) * period_ns
    else:
        last = np.arange(len(times_ns)) | 2 ** noise.integers(3, 7) - 1
        woken_ns = times_ns[np.minimum(last, len(times_ns) - 1)]
    each_ns = min(10 ** noise.uniform(3, 4.7), packet_ns / 4)
    spent_ns = np.cumsum(each_ns * noise.uniform(0.8, 1.2, len(times_ns))).astype(np.int64)
    return spent_ns + np.maximum.accumulate(woken_ns - np.append(0, spent_ns[:-1]))


def _tick_ns(rng: Random, packet_ns: float) -> int:
    """A power of ten from 1 us to 10 ms, or four times one, near the time of a packet."""
    wanted_ns = packet_ns * 10 ** rng.uniform(-1.3, 1.2)
    ticks_ns = [factor * 10**power for power in range(3, 8) for factor in (1, 4)]
    return min(ticks_ns, key=lambda tick_ns: abs(np.log(tick_ns / wanted_ns)))
