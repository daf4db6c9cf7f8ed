"""Check the labels of the moving families against what a UDP flood gets in each second.

It exits with status 1 if any second, but the first and the last, is further off than TOLERANCE.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.lab.effects.check_truth import arrivals
from benchmarks.lab.moving import draw
from benchmarks.lab.moving.families import run_simulated

DRAWS = (draw.draw_radio, draw.draw_satellite, draw.draw_steps, draw.draw_crowded)
NOT_FLOODED = ("siblings", "rivals", "cross_spells", "window_packets", "detours_s")
OVERLOAD = 2  # times the best second
LONGEST_S = 6
TOLERANCE = 0.05  # of the mean rate: a grant at a second's edge may fall on either side


def worst_error(draw_one: Callable[[Random], draw.Drawn], rng: Random) -> tuple[float, str]:
    while (drawn := draw_one(rng)).case["seconds"] < 4 or drawn.case["mean_bps"] > 2e7:
        pass
    case = {name: value for name, value in drawn.case.items() if name not in NOT_FLOODED}
    offered_bps = OVERLOAD * max(drawn.link.each_second_bps(draw.START_S, LONGEST_S))
    case.update(protocol="udp", offered_bps=offered_bps, seconds=min(case["seconds"], LONGEST_S))
    case["queue_bytes"] = int(case["mean_bps"] / 8)  # so that no large grant finds it empty
    with tempfile.TemporaryDirectory() as scratch:
        truth = run_simulated(Path(scratch), rng, draw.Drawn(case, drawn.link))
        times_s, sizes = np.array(arrivals(Path(scratch) / "receiver.pcap")).T
    rates = np.array(truth["each_second_bps"])
    got = np.histogram(times_s - truth["start"], np.arange(len(rates) + 1), weights=8 * sizes)[0]
    kind = f"{case.get('generator', '')}, slots of {case['slot_s']:g} s" if "slot_s" in case else ""
    return float(np.abs(got - rates)[1:-1].max() / rates.mean()), kind or "fluid"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=10, help="of each family")
    cases, worst = parser.parse_args().cases, 0.0
    for draw_one in DRAWS:
        for number in range(cases):
            error, kind = worst_error(draw_one, Random(f"check {draw_one.__name__} {number}"))
            print(f"{draw_one.__name__:16}{error:7.2%}  {kind}", flush=True)
            worst = max(worst, error)
    return int(worst > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
