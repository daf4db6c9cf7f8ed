"""The counts of lines' pairs add up, and stay within their room."""

from collections import Counter

import numpy as np

from nettimer_py.flows.lines.counts import COUNT, LineCounts
from nettimer_py.flows.lines.pairs import line_numbers

BINS = 10


def lines_of(hosts):
    return line_numbers(np.arange(1, hosts + 1), np.zeros(hosts, bool), np.zeros(hosts, bool))


def part(lines, rng, pairs=1):
    counts = np.zeros(len(lines), COUNT)
    counts["line"], counts["bin"], counts["own"] = lines, rng.integers(BINS, size=len(lines)), pairs
    return counts


def test_merging_loses_no_pair_while_there_is_room():
    kept = LineCounts(most_counts=6400)
    rng, lines, expected = np.random.default_rng(0), lines_of(200), Counter()
    for _ in range(100):
        kept.add(counts := part(lines, rng))
        expected.update(counts[::3][["line", "bin"]].tolist())
    found = kept.of(lines[::3])[["line", "bin", "own"]].tolist()
    assert found == sorted((*key, pairs) for key, pairs in expected.items())


def test_the_quietest_lines_make_room():
    kept = LineCounts(most_counts=3200)
    rng, lines = np.random.default_rng(0), lines_of(20_050)
    busy = lines[:50]
    for quiet in np.split(lines[50:], 20):
        kept.add(part(busy, rng, pairs=5))
        kept.add(part(quiet, rng))
    assert kept.of(busy)["own"].sum() == 20 * 5 * len(busy)
    assert 1600 < len(kept.of(lines)) <= 3200
