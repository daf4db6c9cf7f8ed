"""Take each rule of `auto` out in turn, and count the wrong answers that it prevents.

    python -m benchmarks.accuracy.rules CORPUS...
    python -m benchmarks.accuracy.rules --manual     # write the table of rules into docs/method.md

Use lab seeds that nothing was fitted on. A figure is the count without the rule less the count with
it, so a rule earns its place by a positive one, or by a negative one under `right`.
"""

import argparse
import collections
import contextlib
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nettimer_py as nt
from benchmarks.accuracy.capacity import Result, measure, views
from benchmarks.lab.corpus import cases
from nettimer_py.capacity.auto import rules
from nettimer_py.results.wording import name_flags, rule_effect

MANUAL = Path(__file__).resolve().parents[2] / "docs" / "method.md"
COUNTS = ("fired", "wrong high", "wrong medium", "wrong low", "overclaims", "right", "right high")
_PARTS = (rules.FALLBACKS, rules.BLOCK_RULES, rules.ESTIMATE_RULES)


@contextlib.contextmanager
def passing_through(change: Callable[[str, Any], Any]) -> Iterator[None]:
    """Within the block, what each rule finds goes through `change`, with the rule's name."""
    saved = [list(part) for part in _PARTS]
    for part in _PARTS:
        part[:] = [replace(r, when=lambda x, r=r: change(r.name, r.when(x))) for r in part]
    try:
        yield
    finally:
        for part, before in zip(_PARTS, saved, strict=True):
            part[:] = before


def tally(results: list[Result]) -> collections.Counter[str]:
    counts = collections.Counter[str]()
    for result in results:
        outcome = "right" if abs(result.error) <= 0.1 else "wrong"
        counts.update([outcome, f"{outcome} {result.confidence}"])
        counts["overclaims"] += result.overclaim
    return counts


def effects_in(score: Callable[[], list[Result]]) -> Iterator[tuple[str, dict[str, int]]]:
    """For each rule that fires on one capture, how the counts differ without it."""
    fired = set()

    def note(name: str, holds: Any) -> Any:
        fired.update([name] * bool(holds.any()))
        return holds

    with passing_through(note):
        usual = tally(score())
    for left_out in sorted(fired):
        with passing_through(lambda name, holds, out=left_out: holds & (name != out)):
            without = tally(score())
        yield left_out, {key: without[key] - usual[key] for key in COUNTS} | {"fired": 1}


def manual_table() -> str:
    lines = ["| Rule | What was seen | Why it matters | Effect | Flag |", "|---|---|---|---|---|"]
    for rule in rules.RULES:
        flag = name_flags([rule.flag]).texts[0]
        cells = [f"`{rule.name}`", _sentence(rule.message), _sentence(rule.reason)]
        cells += [_sentence(rule_effect(rule)), flag and f"`{flag}`"]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:]


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("corpus", nargs="*", type=Path)
    parser.add_argument("--manual", action="store_true")
    arguments = parser.parse_args()
    if arguments.manual:
        MANUAL.write_text(
            re.sub(r"\| Rule \| What.*\n(\|.*\n)+", manual_table(), MANUAL.read_text())
        )
        return
    warnings.simplefilter("ignore", nt.NettimerWarning)
    totals = {rule.name: collections.Counter[str]() for rule in rules.RULES}
    for folder, truth in cases(arguments.corpus):
        is_known = all(flow.get("capacity_bps") for flow in truth.get("flows", [truth]))
        if not is_known or truth["family"] == "tailgate":
            continue
        for _, ends in views(folder, truth["family"]):
            with contextlib.suppress(nt.NettimerError):  # no rule has a part in a refusal
                for name, effect in effects_in(partial(measure, nt, folder, truth, ends, None)):
                    totals[name].update(effect)
    print(f"{'':24}", *(f"{key:>13}" for key in COUNTS))
    for name, counts in totals.items():
        print(f"{name:24}", *(f"{counts[key]:13}" for key in COUNTS))


if __name__ == "__main__":
    main()
