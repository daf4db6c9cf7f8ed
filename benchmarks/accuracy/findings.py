"""How often each grade and each note of method="auto" is right: findings.py CORPUS..."""

import collections
import math
import sys

import nettimer_py as nt
from benchmarks.accuracy.capacity import views
from benchmarks.lab import corpus

PROBES = ("capprobe", "twins", "tailgate")
VISIBLE_BURST_BYTES = 6000


def main(corpora: list[str]) -> None:
    tallies: dict[str, list[bool]] = collections.defaultdict(list)
    for folder, truth in corpus.cases(corpora):
        family = truth["family"]
        for view, arguments in () if family in PROBES else views(folder, family):
            if view.startswith("tap") or (view == "sender" and truth.get("protocol") == "udp"):
                continue
            flows = nt.analyze(**arguments)
            row = flows.loc[flows["payload_bytes"].idxmax()]
            is_right = abs(row["capacity_bps"] / truth["capacity_bps"] - 1) <= 0.1
            if family == "trickle":
                tallies["trickle: high or medium"].append(row["confidence"] in ("high", "medium"))
            if family != "step" and row["confidence"] != "none":
                tallies[f"{row['confidence']}: within 10%"].append(is_right)
            elif family != "step" and not math.isnan(row["low_bps"]):
                tallies["lower bound: holds"].append(row["low_bps"] <= truth["capacity_bps"])
            for word, is_there, is_visible in (
                ("shaped", "shaper" in truth, truth.get("burst", 0) >= VISIBLE_BURST_BYTES),
                ("policed", "policer_bps" in truth, True),
                ("changed", family == "step", True),
            ):
                if is_visible or not is_there:
                    name = f"{word}: said where {'true' if is_there else 'false'}"
                    tallies[name].append(word in row["notes"])
    for name, tally in sorted(tallies.items()):
        print(f"{name:30}{sum(tally):5} of {len(tally):5}{sum(tally) / len(tally):8.1%}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1:])
