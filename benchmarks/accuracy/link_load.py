"""Score link_load() against the `load` in each case's truth.json: link_load.py CORPUS..."""

import collections
import sys

import numpy as np

import nettimer_py as nt
from benchmarks.accuracy.capacity import views
from benchmarks.lab import corpus

FAMILIES = ("ns3", "linux", "capprobe", "twins")


def main(corpora: list[str]) -> None:
    results = collections.defaultdict(list)
    for folder, truth in corpus.cases(corpora):
        for view, arguments in views(folder, truth["family"]):
            if truth["family"] in FAMILIES and view in ("both", "sender"):
                rows = nt.link_load(**arguments).nlargest(1, "payload_bytes")
                found = rows[["load", "low", "high"]].values[0] if len(rows) else [np.nan] * 3
                results[f"{truth['family']}/{view}"].append([*found, truth["load"]])
    print(f"{'':14}cases  numbers  median error  90% within  worst  bounds  hold the truth")
    for name, rows in sorted(results.items()):
        load, low, high, true = np.transpose(rows)
        errors, bounded = np.abs(load - true)[~np.isnan(load)], ~np.isnan(low)
        spread = np.quantile(errors, [0.5, 0.9, 1]) if len(errors) else [np.nan] * 3
        held = ((low <= true) & (true <= high)).sum() / max(bounded.sum(), 1)
        print(
            f"{name:14}{len(rows):5}{len(errors):9}{spread[0]:14.3f}{spread[1]:12.3f}"
            f"{spread[2]:7.2f}{bounded.sum():8}{held:16.0%}"
        )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    main(sys.argv[1:])
