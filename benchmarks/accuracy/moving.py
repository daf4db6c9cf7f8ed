"""Score the causes and the timeline on links whose rate moves, and on crowded fixed ones.

`limits` counts the right, wrong and unknown `limited_by`, and round trips within 10% or 2 ms.
`seconds` counts the seconds, but the first and the last, whose capacity is within 15%. It also
counts how many rates that moved were flagged, and how many fixed ones.
"""

import argparse
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import nettimer_py as nt
from benchmarks.accuracy.capacity import largest, views
from benchmarks.lab.corpus import Truth, cases
from benchmarks.lab.hosts.transfer import PORT

FAMILIES = ("radio", "satellite", "steps", "crowded", "stepped", "cellular", "linuxradio")
FLOW = ["src", "sport", "dst", "dport"]
MOVED_RATIO = 1.5  # of the best second to the worst
SECOND_TOLERANCE = 0.15
Score = tuple[dict[str, int], str]
"""What to count, and the miss if there was one."""


def limits(truth: Truth, row: pd.Series, given: dict[str, Path]) -> Score:
    counts = {"cases": 1}
    if truth.get("protocol") != "udp":
        error_s = abs(row["rtt_s"] - truth["base_rtt_s"])
        counts |= {"tcp": 1, "rtt right": int(error_s <= max(0.1 * truth["base_rtt_s"], 0.002))}
    said, true = row["limited_by"], truth["limited_by"]
    if not true:
        return counts, ""
    outcome = "right" if said == true else "unknown" if said == "unknown" else "wrong"
    return counts | {"with a cause": 1, outcome: 1}, "" if said == true else f"{said}, for {true}"


def seconds(truth: Truth, row: pd.Series, given: dict[str, Path]) -> Score:
    rates = truth["each_second_bps"][1:-1]
    if not rates or truth["limited_by"] == "receiver":  # such a flow never fills the link
        return {}, ""
    line = nt.timeline(**given, interval=1)  # type: ignore[arg-type, call-arg, unused-ignore]
    # Seconds count from a flow's first packet, and only the first flow's are the truth's.
    own = line["dport"] == PORT if "siblings" in truth else (line[FLOW] == row[FLOW]).all(axis=1)
    line = line[own]
    found = {
        round(end.timestamp() - truth["start"]): bps
        for end, bps in zip(line["time"], line["capacity_bps"], strict=True)
    }
    right = sum(
        abs(found.get(end, 0) - bps) <= SECOND_TOLERANCE * bps
        for end, bps in enumerate(rates, start=2)
    )
    counts = {"seconds": len(rates), "right": right}
    flagged = int(bool({"varying", "changed"} & set(row["flags"].split())))
    if max(rates) > MOVED_RATIO * min(rates):
        counts |= {"moved": 1, "flagged": flagged}
    elif truth["family"] == "crowded":
        counts |= {"fixed": 1, "wrongly flagged": flagged}
    return counts, f"{right} of {len(rates)} seconds" if right < len(rates) else ""


SCORERS = {scorer.__name__: scorer for scorer in (limits, seconds)}


def looks(
    corpora: list[str], families: list[str]
) -> Iterator[tuple[Path, Truth, str, dict[str, Path]]]:
    """Each view of each case, except UDP at its sender, which shows nothing of the path."""
    for folder, truth in cases(corpora):
        if truth["family"] in families:
            for view, given in views(folder, truth["family"]):
                if view != "sender" or truth.get("protocol") != "udp":
                    yield folder, truth, view, given


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="+")
    parser.add_argument("--only", nargs="+", default=list(SCORERS), choices=SCORERS)
    parser.add_argument("--families", nargs="+", default=FAMILIES, choices=FAMILIES)
    parser.add_argument("--misses", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nt.NettimerWarning)
    tallies: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for folder, truth, view, given in looks(arguments.corpus, arguments.families):
        row = largest(nt.analyze(**given))
        for name in arguments.only:
            counts, miss = SCORERS[name](truth, row, given)
            tallies[name, f"{truth['family']}/{view}"].update(counts)
            if miss and arguments.misses:
                print(f"{folder.name} {view}: {miss}")
    for (name, place), tally in sorted(tallies.items()):
        print(f"{name:9}{place:21}", ", ".join(f"{key} {number}" for key, number in tally.items()))


if __name__ == "__main__":
    main()
