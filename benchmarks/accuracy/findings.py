"""How often each grade and each finding of method="auto" is right: findings CORPUS... [--misses]"""

import argparse
import collections
import math
import warnings
from collections.abc import Iterator

import pandas as pd

import nettimer_py as nt
from benchmarks.accuracy.capacity import largest, views
from benchmarks.lab import corpus

UNSCORED = ("capprobe", "twins", "tailgate", "line", "internet", "real")
VISIBLE_BURST_BYTES = 6000
HELD_DOWN = 0.5  # of the policer's rate: a flow that gets less was stopped by its own timeouts


def findings(truth: corpus.Truth, row: pd.Series) -> Iterator[tuple[str, bool, bool]]:
    """Each finding's flag, whether it is true, and whether a capture could then show it."""
    burst = truth.get("burst", truth.get("up_burst", 0))
    is_shaped = "shaper" in truth or truth["family"] == "router" or burst > 0
    yield "shaped", is_shaped, burst >= VISIBLE_BURST_BYTES
    is_policed = "policer_bps" in truth or truth.get("limited_by") == "policer"
    yield "policed", is_policed, row["throughput_bps"] > HELD_DOWN * truth.get("policer_bps", 0)
    yield "changed", truth["family"] == "step", True


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("corpus", nargs="+")
    parser.add_argument("--misses", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nt.NettimerWarning)
    tallies: dict[str, list[bool]] = collections.defaultdict(list)
    for folder, truth in corpus.cases(arguments.corpus):
        family = truth["family"]
        for view, given in () if family in UNSCORED else views(folder, family):
            if view.startswith("tap") or (view == "sender" and truth.get("protocol") == "udp"):
                continue
            row = largest(nt.analyze(**given))
            if family != "step" and row["confidence"] != "none":
                is_right = abs(row["capacity_bps"] / truth["capacity_bps"] - 1) <= 0.1
                tallies[f"{row['confidence']}: within 10%"].append(is_right)
            elif family != "step" and not math.isnan(row["low_bps"]):
                tallies["lower bound: holds"].append(row["low_bps"] <= 1.03 * truth["capacity_bps"])
            for flag, is_true, is_visible in findings(truth, row):
                is_said = flag in row["flags"].split()
                if is_true and is_visible:
                    tallies[f"{flag}: said where true"].append(is_said)
                elif not is_true:
                    tallies[f"{flag}: said where false"].append(is_said)
                    tallies[f"{flag}: said where false, in {family}"].append(is_said)
                    if is_said and arguments.misses:
                        print(folder.name, view, row["notes"])
    for name, tally in sorted(tallies.items()):
        if any(tally) or ", in" not in name:
            print(f"{name:44}{sum(tally):5} of {len(tally):5}{sum(tally) / len(tally):8.1%}")


if __name__ == "__main__":
    main()
