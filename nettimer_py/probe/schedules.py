"""What each method sends, and when it has sent enough. No I/O and no clock."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from nettimer_py.estimators.capprobe import judge_run
from nettimer_py.options.probe import SMALLEST_PAIR_BYTES
from nettimer_py.probe.ledger import Ledger, Probe, Shot

# Kapoor et al., "CapProbe" (SIGCOMM 2004), section 6.3.
FIRST_SIZES = (700, 900)
RUN_PAIRS = 100
SIZE_STEP = 0.2
CLOCK_SPREAD = 50  # rates further apart than this are the clock's fault, not the queues'
AGREEMENT = 0.05

SHOTS_PER_REPORT = 10
_TWIN_DIFFERENCE = 0.02  # 10 us for 600 bytes at 10 Mb/s, which shows above a host's jitter
_LONE_SIZES = 12
_LEAST_GAP_S = 0.004  # so that no two shots look like one, whatever the rate
_GAP_SCATTER = 0.5  # a steady beat could keep step with periodic cross traffic


class Channel(Protocol):
    """A path with a listener behind it. Either call may raise, to end the probing."""

    ledger: Ledger

    def send(self, shot: Shot) -> range:
        """Send when the rate allows, and give the serial numbers."""

    def collect(self) -> None:
        """Bring the ledger's arrivals up to date."""


@dataclass(frozen=True)
class Run:
    size_bytes: int
    pairs: int  # sent
    converged: bool
    capacity_bps: float | None = None  # None without a whole pair
    spread: float | None = None


def gap_s(shot: Shot, rate_bps: float, rng: random.Random) -> float:
    """The pause after a shot."""
    mean_s = max(8 * sum(probe.size_bytes for probe in shot) / rate_bps, _LEAST_GAP_S)
    return mean_s * rng.uniform(1 - _GAP_SCATTER, 1 + _GAP_SCATTER)


def capprobe(channel: Channel, largest_bytes: int) -> Iterator[Run]:
    """Each run as it ends, until two of different sizes converge and agree.

    The sizes keep their ratio at the bounds, so that agreement is always between two sizes.
    """
    scale = 1.0
    least, most = SMALLEST_PAIR_BYTES / FIRST_SIZES[0], largest_bytes / FIRST_SIZES[1]
    while True:
        scale = min(max(scale, least), most)
        capacities_bps = []
        for first_bytes in FIRST_SIZES:
            run = _run(channel, round(scale * first_bytes))
            yield run
            if not (run.converged and run.capacity_bps):
                scale *= 1 + SIZE_STEP if (run.spread or 0) > CLOCK_SPREAD else 1 - SIZE_STEP
                break
            capacities_bps.append(run.capacity_bps)
        else:
            if max(capacities_bps) <= (1 + AGREEMENT) * min(capacities_bps):
                return


def _run(channel: Channel, size_bytes: int) -> Run:
    shots: list[range] = []
    while True:
        shots += [channel.send((Probe(size_bytes),) * 2) for _ in range(SHOTS_PER_REPORT)]
        channel.collect()
        sent_ns, arrived_ns = channel.ledger.whole_pairs(shots)
        run = Run(size_bytes, len(shots), False)
        if len(sent_ns):
            found = judge_run(sent_ns, arrived_ns, size_bytes)
            figures = float(found.capacity_bps), float(found.spread)
            run = Run(size_bytes, len(shots), bool(found.converged), *figures)
        if run.converged or run.pairs >= RUN_PAIRS:
            return run


def twins(pairs: int, size_bytes: int, largest_bytes: int) -> list[Shot]:
    difference = round(size_bytes * _TWIN_DIFFERENCE)
    larger = min(size_bytes + difference // 2, largest_bytes)
    shot = Probe(larger - difference), Probe(larger)
    return [shot[::-1] if number % 2 else shot for number in range(pairs)]


def tailgate_round(
    links: int, smallest_bytes: int, largest_bytes: int, rng: random.Random
) -> list[Shot]:
    """Lone packets of many sizes, then a tailgated packet for each link.

    Every round has them all, so that a clock's drift or an early end touches each alike.
    """
    step = (largest_bytes - smallest_bytes) / (_LONE_SIZES - 1)
    lone: list[Shot] = [(Probe(smallest_bytes + round(n * step)),) for n in range(_LONE_SIZES)]
    pairs: list[Shot] = [
        (Probe(largest_bytes, ttl), Probe(smallest_bytes)) for ttl in range(1, links + 1)
    ]
    return rng.sample(lone, len(lone)) + rng.sample(pairs, len(pairs))
