"""When a link whose rate moves may send, and how much."""

import lzma
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from random import Random

import numpy as np
from numpy.typing import NDArray

from benchmarks.lab.paths import Truth, log_uniform

Floats = NDArray[np.float64]
PACKET_BYTES = 1500
GRID_S = 0.002  # on which a radio's rate is drawn
WEAKEST_SHARE = 0.03  # of the mean rate, outside an outage
RETRY_SLOTS = 8  # after which LTE sends a damaged block again; those behind it wait
TRACE_BPS = (1.5e6, 16e6)
DEAD_BPS = 2e5


@dataclass(frozen=True)
class Schedule:
    """The IP bytes that may have left by each time: evenly in between, or else in grants."""

    times_s: Floats
    total_bytes: Floats
    fluid: bool

    def bytes_by(self, time_s: float) -> float:
        if self.fluid:
            return float(np.interp(time_s, self.times_s, self.total_bytes))
        past = np.searchsorted(self.times_s, time_s, "right")
        return float(self.total_bytes[past - 1]) if past else 0.0

    def mean_bps(self, from_s: float, until_s: float) -> float:
        return 8 * (self.bytes_by(until_s) - self.bytes_by(from_s)) / (until_s - from_s)

    def each_second_bps(self, from_s: float, count: int) -> list[float]:
        return [self.mean_bps(from_s + n, from_s + n + 1) for n in range(count)]

    def write(self, file: Path) -> None:
        lines = zip(self.times_s.tolist(), self.total_bytes.tolist(), strict=True)
        file.write_text("".join(f"{time_s:.9f} {total:.3f}\n" for time_s, total in lines))


def piecewise(edges_s: Sequence[float] | Floats, rates_bps: Sequence[float] | Floats) -> Schedule:
    """A fluid link with one rate between each two edges."""
    totals = np.cumsum(np.diff(edges_s) * np.asarray(rates_bps) / 8)
    return Schedule(np.asarray(edges_s, float), np.append(0.0, totals), fluid=True)


def _numpy(rng: Random) -> np.random.Generator:
    return np.random.default_rng(rng.getrandbits(64))


def walk(rng: Random, times_s: Floats) -> Floats:
    """A random walk of the rate's logarithm, drawn back toward its mean."""
    kept, spread = math.exp(-GRID_S / log_uniform(rng, 0.3, 5)), rng.uniform(0.25, 0.8)
    levels = [rng.gauss(0, spread)]
    for _ in times_s[1:]:
        levels.append(kept * levels[-1] + rng.gauss(0, spread * math.sqrt(1 - kept**2)))
    return np.exp(np.array(levels))


def _held(times_s: Floats, level: Callable[[], float], hold_s: Callable[[], float]) -> Floats:
    shape, time_s = np.empty(len(times_s)), 0.0
    while time_s <= times_s[-1]:
        shape[np.searchsorted(times_s, time_s) :] = level()
        time_s += hold_s()
    return shape


def markov(rng: Random, times_s: Floats) -> Floats:
    """Jumps among a few rates, as when the modulation or the number of users changes."""
    states = np.geomspace(1, rng.uniform(2, 8), rng.randint(2, 6)).tolist()
    mean_hold_s = log_uniform(rng, 0.05, 1)
    return _held(times_s, lambda: rng.choice(states), lambda: rng.expovariate(1 / mean_hold_s))


def fading(rng: Random, times_s: Floats) -> Floats:
    """Shannon's rate under Rayleigh fading, a sum of waves from random angles, and shadowing."""
    doppler_hz, noise = log_uniform(rng, 0.3, 30), _numpy(rng)
    angles, phases = noise.uniform(0, 2 * np.pi, (2, 12, 1))
    waves = np.exp(1j * (2 * np.pi * doppler_hz * np.cos(angles) * times_s + phases))
    power = np.abs(waves.sum(axis=0)) ** 2 / len(waves) * walk(rng, times_s) ** 2
    return np.asarray(np.log2(1 + log_uniform(rng, 1, 30) * power))


def plateaus(rng: Random, times_s: Floats) -> Floats:
    """A new rate every 0.1 to 2 s, at a fixed period or at random."""
    span, period_s, regular = rng.uniform(2, 6), log_uniform(rng, 0.1, 2), rng.random() < 0.5
    return _held(
        times_s,
        lambda: log_uniform(rng, 1, span),
        lambda: period_s if regular else log_uniform(rng, 0.1, 2),
    )


GENERATORS = {make.__name__: make for make in (walk, markov, fading, plateaus)}


def grid(length_s: float) -> Floats:
    return np.arange(math.ceil(length_s / GRID_S) + 1, dtype=float) * GRID_S


def moving_rate(rng: Random, generator: str, mean_bps: float, times_s: Floats) -> Floats:
    """The rate from each of the times on."""
    shape = GENERATORS[generator](rng, times_s)
    return np.asarray(mean_bps * np.maximum(shape / shape.mean(), WEAKEST_SHARE))


def draw_slots(rng: Random, slot_s: float) -> Truth:
    """How a scheduler hands out a rate: see `in_slots`."""
    return {
        "slot_s": slot_s,
        "granted_share": rng.choice([1, 1, rng.uniform(0.15, 0.9), rng.uniform(0.15, 0.9)]),
        "grant_spread": rng.choice([0, 0.2, 0.5]),
        "grant_bytes": rng.choice([1, PACKET_BYTES]),
        "aggregate_slots": rng.choice([1, 1, 1, 2, 4, 8]) if slot_s <= 0.002 else 1,
        "retry_share": rng.choice([0, 0, 0.02, 0.1]) if slot_s <= 0.001 else 0,
    }


def in_slots(rng: Random, fluid: Schedule, slots: Truth) -> Schedule:
    """Grants that have the fluid link's rate on average.

    Only `granted_share` of the slots are the flow's. A grant varies by `grant_spread`, and is a
    multiple of `grant_bytes`. The grants of `aggregate_slots` leave together, and `retry_share`
    of them are late.
    """
    noise, slot_s = _numpy(rng), slots["slot_s"]
    times_s = np.arange(rng.uniform(0, slot_s), fluid.times_s[-1], slot_s, dtype=float)
    grants = np.diff(np.interp(times_s, fluid.times_s, fluid.total_bytes), prepend=0)
    grants *= (noise.random(len(grants)) < slots["granted_share"]) / slots["granted_share"]
    grants *= noise.lognormal(-(slots["grant_spread"] ** 2) / 2, slots["grant_spread"], len(grants))
    totals = np.cumsum(grants) // slots["grant_bytes"] * slots["grant_bytes"]
    times_s, totals = (values[:: slots["aggregate_slots"]] for values in (times_s, totals))
    late_s = RETRY_SLOTS * slot_s * (noise.random(len(times_s)) < slots["retry_share"])
    granted = np.diff(totals, prepend=0) > 0
    return Schedule(np.maximum.accumulate((times_s + late_s)[granted]), totals[granted], False)


def from_trace(
    rng: Random, traces: Sequence[Path], from_s: float, seconds: int, length_s: float
) -> tuple[Schedule, Truth]:
    """A stretch of a Mahimahi trace, which has a time in ms for each 1500 bytes that may leave.

    In the `seconds` after `from_s` its mean is within TRACE_BPS, and no second is dead.
    """
    for _ in range(200):
        trace = rng.choice(traces)
        raw = lzma.decompress(trace.read_bytes()) if trace.suffix == ".xz" else trace.read_bytes()
        times_s = np.array(raw.split(), float) / 1000
        start_s = rng.uniform(0, max(times_s[-1] - length_s, 0))
        times_s = times_s[(times_s > start_s) & (times_s < start_s + length_s)] - start_s
        schedule = Schedule(times_s, PACKET_BYTES * np.arange(1.0, len(times_s) + 1), fluid=False)
        rates = schedule.each_second_bps(from_s, seconds)
        if min(rates) > DEAD_BPS and TRACE_BPS[0] < np.mean(rates) < TRACE_BPS[1]:
            return schedule, {"trace": trace.name, "trace_start_s": round(start_s, 3)}
    raise RuntimeError("the traces have no stretch of 1.5 to 16 Mb/s without a dead second")
