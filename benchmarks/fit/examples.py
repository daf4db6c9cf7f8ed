"""Turn lab cases into examples: every candidate of every block, with its evidence and the truth.

Each capture is also used spoiled in the ways that real ones are: begun late, ended early, on a
coarse or jittery clock, cut to a short snap length, or missing packets.
"""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.lab.corpus import Truth
from nettimer_py.capture.packets import Packets
from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.tally import Tally
from nettimer_py.estimators.auto.survey import survey
from nettimer_py.flows import vantage
from nettimer_py.flows.samples import Blocks
from nettimer_py.flows.table import FlowTable
from nettimer_py.flows.two_ends.merging import FIRST, SECOND, TwoEnds

SPOILED_COPIES = 3
_VISIBLE_BURST_PACKETS = 4  # a smaller bucket looks like a plain link
_BEFORE_THE_LINK = ("sender", "tap-before")


@dataclass
class Example:
    case: str
    view: str
    spoiled: bool
    evidence: np.ndarray  # a row for each candidate
    errors: np.ndarray  # ln(truth / candidate)
    shaped: bool


def examples_of(folder: Path, truth: Truth) -> list[Example]:
    rng = random.Random(folder.name)
    captures = {
        file.name.split(".")[0]: np.concatenate(list(read_packets([file], Tally())))
        for file in sorted(folder.glob("*.pcap*"))
    }
    views = {name: [packets] for name, packets in captures.items()}
    views["both"] = [captures["sender"], captures["receiver"]]
    if truth.get("protocol") == "udp":  # with no ACKs, a tap before the link cannot see it
        views = {name: sides for name, sides in views.items() if name not in _BEFORE_THE_LINK}
    shaped = "shaper" in truth and truth["burst"] >= _VISIBLE_BURST_PACKETS * truth.get("mtu", 1500)
    examples = []
    for view, sides in views.items():
        for copy in range(1 + SPOILED_COPIES):
            # A bucket's rate shows only once it is empty, so those flows are kept whole.
            used = _spoil(sides, truth, rng, "shaper" not in truth) if copy else sides
            for batch in _blocks(used):
                found = survey(batch)
                for block in np.unique(found.modes["block"]):
                    own = found.modes["block"] == block
                    errors = np.log(truth["capacity_bps"] * found.modes["pace"][own] / 8e9)
                    evidence = found.evidence[own].astype(np.float16)
                    examples.append(Example(folder.name, view, copy > 0, evidence, errors, shaped))
    return examples


def _blocks(sides: list[Packets]) -> Iterator[Blocks]:
    packets = sides[0]
    if len(sides) == 2:
        ends = TwoEnds()
        for side in (FIRST, SECOND):
            ends.add(side, sides[side])
            ends.add(side, None)
        packets = ends.release()
    table = FlowTable(by_hosts=False, max_flows=16, log_samples=2 * len(packets) + 2)
    for output in (*table.add(packets), *table.finish()):
        if isinstance(output, Blocks):
            vantage.locate(output)
            yield output


def _spoil(sides: list[Packets], truth: Truth, rng: random.Random, cut: bool) -> list[Packets]:
    noise = np.random.default_rng(rng.randrange(1 << 32))
    start, stop = 0.0, 1.0
    if cut and (kind := rng.random()) < 0.75:
        share = np.exp(rng.uniform(np.log(min(20 / len(sides[0]), 0.5)), 0)) ** rng.choice([0.5, 1])
        start = 0 if kind < 0.45 else rng.uniform(0, 1 - share)
        stop = start + share
    packet_ns = 12e12 / truth["capacity_bps"]
    tick_ns = _tick_ns(rng, packet_ns) if rng.random() < 0.25 else 1
    jitter_ns = min(packet_ns, 1e5) * 10 ** rng.uniform(-2.3, -0.3) * (rng.random() < 0.3)
    snapped, drops = rng.random() < 0.25, 0.05 * rng.random() * (rng.random() < 0.1)
    spoiled = []
    for side in sides:
        packets = side[int(start * len(side)) : int(stop * len(side)) + 1].copy()
        late_ns = noise.exponential(jitter_ns, len(packets)).astype(np.int64)
        if jitter_ns:
            packets["time_ns"] = np.maximum.accumulate(packets["time_ns"] + late_ns)
            if not np.any(side["time_ns"] % 1000):
                packets["time_ns"] -= packets["time_ns"] % 1000
        packets["time_ns"] -= packets["time_ns"] % tick_ns
        if snapped:
            packets["tsval"] = packets["sack_left"] = packets["sack_right"] = packets["mss"] = 0
        kept = noise.random(len(packets)) >= drops
        kept[0] = True
        spoiled.append(packets[kept])
    return spoiled


def _tick_ns(rng: random.Random, packet_ns: float) -> int:
    """A power of ten from 1 us to 10 ms, or four times one, near the time of a packet."""
    wanted_ns = packet_ns * 10 ** rng.uniform(-1.3, 1.2)
    ticks_ns = [factor * 10**power for power in range(3, 8) for factor in (1, 4)]
    return min(ticks_ns, key=lambda tick_ns: abs(np.log(tick_ns / wanted_ns)))
