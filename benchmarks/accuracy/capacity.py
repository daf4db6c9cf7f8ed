"""Score the installed nettimer_py on captures whose capacity is known.

A corpus is a folder of cases as lab/make_corpus.py writes them, a .tar.xz of one, or a folder of
such archives. A row is one family seen from one vantage. No estimate counts as a miss.
`width` is the median width of the interval, over high-confidence answers.
"""

import argparse
import collections
import importlib
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from benchmarks.lab.corpus import Truth, cases

PROBE_METHODS = {"capprobe": "capprobe", "twins": "twins"}
HEADLINE_FAMILIES = ("ns3", "linux")
UPSTREAM_VIEWS = ("sender", "tap-before")


class Result(NamedTuple):
    case: str
    error: float
    high: bool
    covered: bool
    width: float
    crash: str = ""


Rows = dict[str, list[Result]]


def views(folder: Path, family: str) -> Iterator[tuple[str, dict[str, Path]]]:
    """Each way to look at a case: its name, and the arguments for analyze()."""
    files = {p.name.split(".")[0]: p for p in sorted(folder.glob("*.pcap*"))}
    if "sender" in files and "receiver" in files:
        yield "both", {"sender": files["sender"], "receiver": files["receiver"]}
    if family not in (*PROBE_METHODS, "tailgate"):
        yield from ((name, {"capture": file}) for name, file in files.items())


def judge(name: str, row: Any, true_bps: float) -> Result:
    error = row["capacity_bps"] / true_bps - 1
    covered = row["low_bps"] <= true_bps <= row["high_bps"]
    width = (row["high_bps"] - row["low_bps"]) / true_bps
    return Result(name, error, row["confidence"] == "high", covered, width)


def measure(
    tool: ModuleType, folder: Path, truth: Truth, arguments: dict[str, Path], method: str | None
) -> list[Result]:
    if truth["family"] == "tailgate":  # the access link, hop 1, is too fast to resolve
        links = tool.link_capacities(**arguments).set_index("hop")
        return [
            judge(f"{folder.name} hop {hop}", links.loc[hop], rate)
            for hop, rate in enumerate(truth["rates"][1:], start=2)
        ]
    flows = tool.analyze(**arguments, method=method or PROBE_METHODS.get(truth["family"], "auto"))
    return [judge(folder.name, flows.loc[flows["payload_bytes"].idxmax()], truth["capacity_bps"])]


def score(
    tool: ModuleType, corpora: Sequence[Path], only: Sequence[str] = (), method: str | None = None
) -> Rows:
    rows: Rows = collections.defaultdict(list)
    for folder, truth in cases(corpora):
        for view, arguments in views(folder, truth["family"]):
            row = f"{truth['family']}/{view}"
            if only and not row.startswith(tuple(only)):
                continue
            try:
                rows[row] += measure(tool, folder, truth, arguments, method)
            except Exception as fault:
                lost = len(truth["rates"]) - 1 if truth["family"] == "tailgate" else 1
                crash = Result(folder.name, math.nan, False, False, math.nan, repr(fault))
                rows[row] += [crash] * lost
    return dict(sorted(rows.items()))


def summary(results: Sequence[Result]) -> dict[str, float]:
    errors = [math.inf if math.isnan(r.error) else abs(r.error) for r in results]
    answered = [r for r in results if not math.isnan(r.error)]
    return {
        "cases": len(results),
        "within5": sum(e <= 0.05 for e in errors) / len(results),
        "within10": sum(e <= 0.10 for e in errors) / len(results),
        "median_error": statistics.median(errors),
        "high": sum(r.high for r in results),
        "high_wrong": sum(r.high and e > 0.10 for r, e in zip(results, errors, strict=True)),
        "covered": sum(r.covered for r in answered) / max(len(answered), 1),
        "width": statistics.median([r.width for r in results if r.high] or [math.nan]),
        "crashes": sum(bool(r.crash) for r in results),
    }


def pooled(rows: Rows) -> Rows:
    """The two headline rows: ns3 and linux, seen after the narrow link and before it."""
    pools: Rows = collections.defaultdict(list)
    for name, results in rows.items():
        family, view = name.split("/")
        if family in HEADLINE_FAMILIES:
            pools["UPSTREAM" if view in UPSTREAM_VIEWS else "DOWNSTREAM"] += results
    return dict(pools)


def show(rows: Rows, misses: bool = False) -> None:
    print(f"{'':18}cases  <=5%  <=10%  median   high  high&wrong  in interval  width  crashes")
    for name, results in {**rows, **pooled(rows)}.items():
        print(
            "{:18}{cases:5} {within5:5.0%} {within10:6.0%} {median_error:7.1%} {high:6}"
            " {high_wrong:11} {covered:12.0%} {width:6.0%} {crashes:8}".format(
                name, **summary(results)
            )
        )
        for r in results if misses and name in rows else ():
            if not abs(r.error) <= 0.10:
                print(f"    {r.case} {r.error:+.0%} {'high' if r.high else ''} {r.crash}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", nargs="+", type=Path)
    parser.add_argument("--only", nargs="+", default=(), help="rows, e.g. linux/ or ns3/receiver")
    parser.add_argument("--method")
    parser.add_argument("--misses", action="store_true", help="list cases more than 10%% off")
    parser.add_argument("--module", default="nettimer_py", help="score another implementation")
    args = parser.parse_args()
    if missing := [corpus for corpus in args.corpus if not corpus.exists()]:
        parser.error(f"no such corpus: {missing[0]}")
    rows = score(importlib.import_module(args.module), args.corpus, args.only, args.method)
    if not rows:
        parser.error("no case matches")
    show(rows, args.misses)


if __name__ == "__main__":
    main()
