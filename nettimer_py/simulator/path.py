"""The multi-packet delay model of Lai and Baker, "Measuring Link Bandwidths Using a Deterministic
Model of Packet Delay" (SIGCOMM 2000), equation 5, with cross traffic added.

Packet k reaches the end of link i at

    t[k][i+1] = t[k][i] + s[k]/b[i] + d[i] + max(0, t[k-1][i+1] - d[i] - t[k][i])

where packet k-1 is the one before it on that link, whichever flow it belongs to. Times are
seconds from the start of the simulation, small enough for a float to hold picoseconds.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

_MEMORY_PACKETS = 100  # cross traffic from longer ago than this has all but always left the queue


@dataclass(frozen=True)
class Bucket:
    """Tokens that packets need before they enter a link: a shaper waits, a policer drops."""

    rate_bps: float
    burst_bytes: int
    drops: bool = False


@dataclass(frozen=True)
class Schedule:
    """A rate that moves, as a radio's does. What each slot earns leaves together at its end."""

    slot_s: float  # 0 for evenly spaced packets
    rates: Sequence[tuple[float, float]]  # from this time on, this many bits a second; first 0 s

    def earned_at(self, start_s: float, bits: float) -> float:
        """When so many bits have been earned since `start_s`."""
        ends_s = [time_s for time_s, _ in self.rates[1:]] + [math.inf]
        for (_, rate_bps), end_s in zip(self.rates, ends_s, strict=True):
            if end_s > start_s and rate_bps:
                if bits <= rate_bps * (end_s - start_s):
                    return start_s + bits / rate_bps
                bits -= rate_bps * (end_s - start_s)
            start_s = max(start_s, end_s)
        raise ValueError("the schedule ends with a rate of 0")


@dataclass(frozen=True)
class Link:
    rate_bps: float
    delay_s: float = 0.001
    cross_load: float = 0.0  # Poisson traffic that uses this link alone
    cross_bytes: Sequence[int] = (40, 40, 550, 1500)
    overhead_bytes: int = 0  # framing, added to each packet
    loss: float = 0.0
    bucket: Bucket | None = None
    step: tuple[float, float] | None = None  # from this time on, this rate
    schedule: Schedule | None = None  # what it lets go then crosses the link at rate_bps

    def rate_at(self, time_s: float) -> float:
        return self.step[1] if self.step and time_s >= self.step[0] else self.rate_bps


class _Queue:
    def __init__(self, link: Link, rng: random.Random) -> None:
        self._link, self._rng = link, rng
        self._free_s = 0.0  # t[k-1][i+1] - d[i]
        self._cross_s = 0.0 if link.cross_load else math.inf
        self._paid_s = -math.inf  # when the bucket will have earned back all that was taken
        self._earned_s = 0.0  # when the schedule will have earned all that it let go

    def cross(self, time_s: float, size_bytes: int) -> float | None:
        """When a packet that reaches this link at `time_s` reaches its far end; None if lost."""
        admitted_s = self._admit(time_s, size_bytes)
        if admitted_s is None or self._rng.random() < self._link.loss:
            return None
        self._run_cross_traffic(admitted_s)
        return self._transmit(admitted_s, size_bytes) + self._link.delay_s

    def _admit(self, time_s: float, size_bytes: int) -> float | None:
        bucket = self._link.bucket
        if bucket is None:
            return time_s
        paid_s = max(self._paid_s, time_s) + 8 * size_bytes / bucket.rate_bps
        ready_s = max(time_s, paid_s - 8 * bucket.burst_bytes / bucket.rate_bps)
        if bucket.drops and ready_s > time_s:
            return None
        self._paid_s = paid_s
        return ready_s

    def _await_slot(self, schedule: Schedule, time_s: float, size_bytes: int) -> float:
        slot_s = schedule.slot_s
        since_s = math.floor(time_s / slot_s) * slot_s if slot_s else time_s
        self._earned_s = schedule.earned_at(max(since_s, self._earned_s), 8 * size_bytes)
        if not slot_s:
            return self._earned_s
        return max(time_s, math.ceil(round(self._earned_s / slot_s, 6)) * slot_s)

    def _transmit(self, time_s: float, size_bytes: int) -> float:
        if self._link.schedule:
            time_s = self._await_slot(self._link.schedule, time_s, size_bytes)
        start_s = time_s + max(0.0, self._free_s - time_s)
        wire_bytes = size_bytes + self._link.overhead_bytes
        self._free_s = start_s + 8 * wire_bytes / self._link.rate_at(start_s)
        return self._free_s

    def _run_cross_traffic(self, until_s: float) -> None:
        link = self._link
        mean_bits = 8 * (sum(link.cross_bytes) / len(link.cross_bytes) + link.overhead_bytes)
        if link.cross_load:
            memory_s = _MEMORY_PACKETS * mean_bits / (link.cross_load * link.rate_at(until_s))
            self._cross_s = max(self._cross_s, until_s - memory_s)
        while self._cross_s < until_s:
            self._transmit(self._cross_s, self._rng.choice(link.cross_bytes))
            per_second = link.cross_load * link.rate_at(self._cross_s) / mean_bits
            self._cross_s += self._rng.expovariate(per_second)


class Path:
    """A chain of store-and-forward FIFO links. Packets must be sent in order of time."""

    def __init__(self, links: Sequence[Link], seed: int = 0) -> None:
        rng = random.Random(seed)
        self._queues = [_Queue(link, rng) for link in links]

    def send(self, time_s: float, size_bytes: int, ttl: int = 64) -> list[float]:
        """The packet's time at each node that it reaches, from the source on."""
        times = [time_s]
        for queue in self._queues[:ttl]:
            arrival_s = queue.cross(times[-1], size_bytes)
            if arrival_s is None:
                break
            times.append(arrival_s)
        return times
