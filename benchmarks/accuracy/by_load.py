"""Results within 5% of the truth, by method and by cross load: by_load.py CORPUS..."""

import collections
import sys

import nettimer_py
from benchmarks.accuracy.capacity import measure, views
from benchmarks.lab import corpus

METHODS = {
    "ns3": ("auto", "nettimer", "capprobe"),
    "linux": ("auto", "nettimer", "capprobe"),
    "capprobe": ("capprobe", "auto"),
    "twins": ("twins", "capprobe", "auto"),
    "tailgate": ("tailgating",),
}


def main(corpora: list[str]) -> None:
    results = collections.defaultdict(lambda: collections.defaultdict(list))
    for folder, truth in corpus.cases(corpora):
        family = truth["family"]
        traffic = "TCP" if family in ("ns3", "linux") else family
        for method in METHODS.get(family, ()):
            both = dict(views(folder, family))["both"]
            found = measure(nettimer_py, folder, truth, both, method)
            results[traffic, method][truth["load"]] += found
    for (traffic, method), by_load in sorted(results.items()):
        cells = [
            f"{load:.0%}: {sum(abs(one.error) <= 0.05 for one in found)}/{len(found)}"
            for load, found in sorted(by_load.items())
        ]
        high = [one for found in by_load.values() for one in found if one.confidence == "high"]
        wrong = sum(abs(one.error) > 0.1 for one in high)
        print(f"{traffic:9}{method:11}", *cells, f"high: {len(high)}, {wrong} wrong", sep="  ")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1:])
