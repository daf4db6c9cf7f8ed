"""The PacketTwins paper's comparison with CapProbe: twins_paper.py SEED [RUNS [BYTES]]

For each load, the runs within 5% of the truth: from 2,000 pairs, and from as many twins as
`nettimer probe` asks for within its greatest --max-packets. BYTES is each link's framing, which
the paper's path lacks.
"""

import itertools
import sys
from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks.lab.fifo.busy_path import arrivals_s
from nettimer_py.active import capprobe
from nettimer_py.active.probes import Pairs
from nettimer_py.active.twins import method as twins
from nettimer_py.capacity.estimate import CONFIDENCES, blank_estimates
from nettimer_py.probe.schedules import more_twins

RATES_BPS = 8e6, 3e6, 2e6, 4e6, 5e6, 6e6
LOADS = 0.2, 0.4, 0.5, 0.6, 0.7, 0.8
PAIRS, MOST_PAIRS = 2000, 50_000
_ACCESS_BPS, _SKEW = 200e6, 2e-5


def probed(
    rng: np.random.Generator,
    load: float,
    sizes: tuple[int, int],
    count: int,
    framing_bytes: Iterable[int] = (0,),
) -> Pairs:
    """Every successive two packets of so many pairs, one each 50 ms, stamped to the nanosecond."""
    sizes_bytes = np.tile([*sizes, *sizes[::-1]], count // 2).astype(float)
    sent_s = np.repeat(np.cumsum(rng.uniform(0.025, 0.075, count)), 2)
    sent_s[1::2] += 8 * sizes_bytes[1::2] / _ACCESS_BPS
    parts = [slice(first, first + 2 * PAIRS) for first in range(0, 2 * count, 2 * PAIRS)]
    links = list(zip(RATES_BPS, itertools.cycle(framing_bytes)))
    came_s = [arrivals_s(rng, links, load, sent_s[part], sizes_bytes[part]) for part in parts]
    sent_ns, came_ns = np.round(1e9 * sent_s), np.round(1e9 * (1 + _SKEW) * np.concatenate(came_s))
    times = sent_ns[:-1], (came_ns - sent_ns)[:-1], np.diff(came_ns), np.diff(sent_ns)
    return Pairs(*times, sizes_bytes[:-1], sizes_bytes[1:], np.ones(2 * count - 1), False)


def run(rng: np.random.Generator, load: float, framing_bytes: int) -> Iterator[np.void]:
    """CapProbe's estimate, the twins', and that of enough twins."""
    sent = probed(rng, load, (199, 201), MOST_PAIRS if load > 0.6 else 2 * PAIRS, [framing_bytes])
    places, found = np.arange(len(sent)), blank_estimates(3)
    capprobe.estimate_pairs(probed(rng, load, (200, 200), PAIRS, [framing_bytes]), found[0])
    twins.estimate_pairs(sent[places < 2 * PAIRS], found[1])
    count = 0
    while 2 * count < len(sent) and (more := more_twins(count, found[2])):
        count += more
        found[2] = blank_estimates(1)[0]
        twins.estimate_pairs(sent[places < 2 * count], found[2])
    return iter(found)


def main(seed: int, runs: int = 30, framing_bytes: int = 0) -> None:
    truth_bps = min(RATES_BPS) * 200 / (200 + framing_bytes)
    for load in LOADS:
        rng = np.random.default_rng([seed, round(100 * load)])
        found = np.array([list(run(rng, load, framing_bytes)) for _ in range(runs)])
        for name, own in zip(("capprobe", "twins", "enough twins"), found.T, strict=True):
            error = np.abs(own["capacity_bps"] / truth_bps - 1)
            wrong = [CONFIDENCES[grade] for grade in own["confidence"][error > 0.05]]
            print(
                f"{load:.0%} {name:13} right {np.sum(error <= 0.05):2}",
                f"bound only {np.isnan(error).sum():2}",
                f"overclaims {np.sum(own['low_bps'] > truth_bps):2}",
                f"median pairs {np.median(own['pairs']):5.0f}",
                f"wrong { {grade: wrong.count(grade) for grade in sorted(set(wrong))} }",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3, 4):
        sys.exit(__doc__)
    main(*map(int, sys.argv[1:]))
