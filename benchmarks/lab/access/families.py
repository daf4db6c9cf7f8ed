"""Run the access families. A radio's capacity is what a UDP flow that fills it gets."""

import functools
import subprocess
from collections.abc import Callable
from pathlib import Path
from random import Random

from benchmarks.lab.access import draw
from benchmarks.lab.paths import Truth
from benchmarks.lab.programs import built

ATTEMPTS = 3  # ns-3.37's Wi-Fi crashes on rare runs of its random numbers


def simulate(options: Truth) -> float:
    """The number that ns3_access.cc prints."""
    for attempt in range(ATTEMPTS):
        run = {**options, "run": options["run"] + attempt}
        words = [f"--{name}={value}" for name, value in run.items()]
        result = subprocess.run([built("access/ns3_access.cc"), *words], stdout=subprocess.PIPE)
        if not result.returncode:
            break
    result.check_returncode()
    return float(result.stdout)


def saturated_bps(case: Truth) -> float:
    """Over the second half of a run with no rivals on the narrow link."""
    ceiling_bps = case["ceiling_bps"]
    seconds = max(1200 * draw.MTU * 8 / ceiling_bps, 0.8 if case["access"] == "lte" else 0.3)
    alone = {"rtt": 0.001, "start": draw.SETTLED + 0.02, "cc": "LinuxReno", "pacing": 0}
    flood = {"saturate": "udp", "offered": 1.1 * ceiling_bps, "seconds": seconds}
    return simulate({**case, **alone, **flood})


def make(network: Callable[[Random, Truth], Truth], folder: Path, rng: Random) -> Truth:
    case = draw.hosts(rng)
    case |= network(rng, case)
    case["nano"] = rng.randint(0, 1)
    if "capacity_bps" not in case:
        case["capacity_bps"] = saturated_bps(case)
        if not case["capacity_bps"]:
            raise RuntimeError("the radio carried nothing")
    return {**case, "complete": simulate({**case, "out": folder}) == 0}


FAMILIES = {network.__name__: functools.partial(make, network) for network in draw.NETWORKS}
