"""What each method sends, and when it has sent enough. No I/O and no clock."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from nettimer_py.active import trains
from nettimer_py.active.capprobe import estimate_run
from nettimer_py.active.twins.method import estimate_twins
from nettimer_py.capacity.estimate import MEDIUM, blank_estimates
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
_LONE_SIZES = 12  # in a round of tailgating: as many as the estimator needs
_FIRST_TWINS = 100  # before the first look at them; then a quarter more each time
# A train is this many times the last. Smaller steps would not reach 256 kB within 30 s.
_TRAIN_GROWTH = 4.7
_TRAILING_GAPS_S = tuple(40e-6 * 1.135**n for n in range(40))  # from 100 Mb/s down to 0.7
_LONGEST_TRAIN_S = 0.5  # for which a train may hold a link of the rate seen so far
_LEAST_GAP_S = 0.004  # so that no two shots look like one, whatever the rate
_GAP_SCATTER = 0.5  # a fixed period could synchronise with periodic cross traffic


class TrainPlan(NamedTuple):
    """A burst of large probes back to back, and then small ones at growing intervals."""

    burst: Shot
    trailer: Probe  # follows the burst once after each of the gaps
    gaps_s: tuple[float, ...]

    @property
    def probes(self) -> Shot:
        return self.burst + (self.trailer,) * len(self.gaps_s)


class Channel(Protocol):
    """A path with a listener behind it. Either call may raise, to end the probing."""

    ledger: Ledger

    def send(self, shot: Shot) -> range:
        """Send when the rate allows, and give the serial numbers."""

    def send_train(self, plan: TrainPlan) -> range | None:
        """The same for a train; None, with nothing sent, if it would not fit the bounds."""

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
    """Return a random pause to follow a shot, whose mean keeps to the rate."""
    mean_s = max(8 * sum(probe.size_bytes for probe in shot) / rate_bps, _LEAST_GAP_S)
    return mean_s * rng.uniform(1 - _GAP_SCATTER, 1 + _GAP_SCATTER)


def capprobe(channel: Channel, largest_bytes: int) -> Iterator[Run]:
    """Probe by CapProbe, and yield each run as it ends."""
    return search_sizes(lambda size_bytes: _run(channel, size_bytes), largest_bytes)


def search_sizes(run_of: Callable[[int], Run], largest_bytes: int) -> Iterator[Run]:
    """Yield runs of the paper's sequence of packet sizes, until two converge and agree.

    The sizes keep their ratio at the bounds, so that agreement is always between two sizes.
    """
    scale = 1.0
    least, most = SMALLEST_PAIR_BYTES / FIRST_SIZES[0], largest_bytes / FIRST_SIZES[1]
    while True:
        scale = min(max(scale, least), most)
        capacities_bps = []
        for first_bytes in FIRST_SIZES:
            run = run_of(round(scale * first_bytes))
            yield run
            if not (run.converged and run.capacity_bps):
                scale *= 1 + SIZE_STEP if (run.spread or 0) > CLOCK_SPREAD else 1 - SIZE_STEP
                break
            capacities_bps.append(run.capacity_bps)
        else:
            if max(capacities_bps) <= (1 + AGREEMENT) * min(capacities_bps):
                return


def _run(channel: Channel, size_bytes: int) -> Run:
    """Send pairs of one size until they converge, or `RUN_PAIRS` have been sent."""
    shots: list[range] = []
    while True:
        shots += [channel.send((Probe(size_bytes),) * 2) for _ in range(SHOTS_PER_REPORT)]
        channel.collect()
        sent_ns, arrived_ns = channel.ledger.whole_pairs(shots)
        run = Run(size_bytes, len(shots), False)
        if len(sent_ns):
            found = estimate_run(sent_ns, arrived_ns, size_bytes)
            figures = float(found.capacity_bps), float(found.spread)
            run = Run(size_bytes, len(shots), bool(found.converged), *figures)
        if run.converged or run.pairs >= RUN_PAIRS:
            return run


def twins(pairs: int, size_bytes: int, largest_bytes: int) -> list[Shot]:
    """Return pairs of two slightly different sizes, in alternating order."""
    difference = round(size_bytes * _TWIN_DIFFERENCE)
    larger = min(size_bytes + difference // 2, largest_bytes)
    shot = Probe(larger - difference), Probe(larger)
    return [shot[::-1] if number % 2 else shot for number in range(pairs)]


def more_twins(sent: int, estimate: np.void) -> int:
    """Return how many more pairs to send: none once the estimate is `medium` or better."""
    return 0 if estimate["confidence"] >= MEDIUM else max(_FIRST_TWINS, sent // 8 * 2)


def enough_twins(channel: Channel, size_bytes: int, largest_bytes: int) -> Iterator[None]:
    """Rounds of twins, until the estimator is sure of them. It yields after each round."""
    shots: list[range] = []
    estimate = blank_estimates(1)[0]
    while count := more_twins(len(shots), estimate):
        shots += [channel.send(shot) for shot in twins(count, size_bytes, largest_bytes)]
        channel.collect()
        estimate = blank_estimates(1)[0]
        estimate_twins(channel.ledger.pairs(shots), estimate)
        yield


def find_shaper(channel: Channel, largest_bytes: int, most_bytes: int) -> bool:
    """Growing trains, until one empties a shaper's bucket, loses a packet or reaches a bound.

    Only pairs have been sent so far.
    """
    ledger, count, most = channel.ledger, trains.LEAST_BURST_PACKETS, most_bytes // largest_bytes
    pairs = ledger.pairs(range(first, first + 2) for first in range(1, ledger.next_serial, 2))
    bucket = None
    while count <= most and len(pairs):
        burst, trailer = (Probe(largest_bytes),) * count, Probe(largest_bytes // 3)
        serials = channel.send_train(TrainPlan(burst, trailer, _TRAILING_GAPS_S))
        if not serials or not len((train := ledger.train(serials)).sent_ns):
            break
        bucket = trains.shaper(train, pairs)
        rate_bps = bucket.rate_bps if bucket else train.burst.rate_bps
        room_bytes = (bucket.burst_bytes if bucket else 0) + rate_bps * _LONGEST_TRAIN_S / 8
        longer = int(min(count * _TRAIN_GROWTH, most, room_bytes / largest_bytes))
        if (bucket and bucket.is_sure) or len(train.sent_ns) < len(serials) or longer <= count + 2:
            break
        count = longer
    return bucket is not None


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
