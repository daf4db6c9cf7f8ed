"""Check the labels of the wide families against what a saturating flow gets.

For each effect that bears on the truth, this draws cases with that effect alone, takes away the
cross traffic, sends UDP at 1.3 times the labelled rate and measures the rate at the receiver.
It exits with status 1 if any is further off than sampling error allows.
"""

import argparse
import struct
import sys
import tempfile
from pathlib import Path
from random import Random

from benchmarks.lab.effects.draw import ABSENT, draw_case, is_real_time
from benchmarks.lab.effects.families import run
from benchmarks.lab.paths import Truth
from nettimer_py.capture.files.pcap_writer import NANOSECOND_MAGIC

EFFECTS = (
    "mtu ipv6 fair_queue codel radio_narrow radio_last close_links narrow_first narrow_last"
    " close_access coalesce_receiver jitter shaper policer"
).split()
OVERLOAD = 1.3
TOLERANCE = 0.04  # a radio's random waits, over a few hundred aggregates
ETHERNET_BYTES = 14


def arrivals(capture: Path) -> list[tuple[float, int]]:
    """The time and IP size of each packet of a capture that the lab wrote."""
    raw, at, packets = capture.read_bytes(), 24, []
    tick_s = 1e-9 if struct.unpack_from("=I", raw)[0] == NANOSECOND_MAGIC else 1e-6
    while at < len(raw):
        seconds, fraction, kept, length = struct.unpack_from("=4I", raw, at)
        packets.append((seconds + fraction * tick_s, length - ETHERNET_BYTES))
        at += 16 + kept
    return packets


def saturated(case: Truth) -> Truth:
    idle = [0] * len(case["rates"])
    offered = OVERLOAD * case["capacity_bps"]
    real_time_packets = int(1.5 * offered / 8 / case["packet_bytes"])
    return {
        **case,
        "loads": idle,
        "backLoads": idle,
        "sender": "udp_constant",
        "protocol": "udp",
        "mss": case["packet_bytes"] - (48 if case["ipv6"] else 28),
        "offered_bps": offered,
        "irregular": False,
        "segments": real_time_packets if is_real_time(case) else 20_000,
    }


def error(family: str, effect: str, number: int) -> float:
    rng = Random(f"check {family} {effect} {number}")
    case = saturated(draw_case(rng, family, [effect]))
    with tempfile.TemporaryDirectory() as scratch:
        run(Path(scratch), rng, case)
        packets = arrivals(Path(scratch) / "receiver.pcap")
    # Any bucket is empty by the midpoint, and the last tenth may be a queue draining.
    steady = packets[len(packets) // 2 : len(packets) * 9 // 10]
    bps = sum(size for _, size in steady[1:]) * 8 / (steady[-1][0] - steady[0][0])
    return float(bps / (case.get("policer_bps") or case["capacity_bps"]) - 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("family", choices=["wide", "linuxwide"])
    parser.add_argument("--cases", type=int, default=5, help="for each effect")
    parser.add_argument("--effects", nargs="+", choices=EFFECTS, default=EFFECTS)
    args = parser.parse_args()
    worst = 0.0
    for effect in (name for name in args.effects if name not in ABSENT[args.family]):
        errors = [error(args.family, effect, number) for number in range(args.cases)]
        print(f"{effect:18}", *(f"{e:+7.2%}" for e in errors), flush=True)
        worst = max(worst, *map(abs, errors))
    return int(worst > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
