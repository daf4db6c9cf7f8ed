"""The counts of lines' pairs add up, and stay within their room."""

import tracemalloc
from collections import Counter

import numpy as np
import pytest
from support import limit_temporary_files

from nettimer_py.flows.lines import counts as line_counts
from nettimer_py.flows.lines.counts import COUNT, LineCounts
from nettimer_py.flows.lines.pairs import line_numbers
from nettimer_py.runtime import scratch

BINS = 10


def lines_of(hosts):
    return line_numbers(np.arange(1, hosts + 1), np.zeros(hosts, bool), np.zeros(hosts, bool))


def part(lines, rng, pairs=1):
    counts = np.zeros(len(lines), COUNT)
    counts["line"], counts["bin"], counts["own"] = lines, rng.integers(BINS, size=len(lines)), pairs
    return counts


@pytest.fixture(params=[10**9, 3000, None])
def kept(request, monkeypatch):
    """In files; in files that fill up; and where none can be made."""
    monkeypatch.setattr(scratch, "MOST_HELD_BYTES", 10_000)
    limit_temporary_files(monkeypatch, request.param)
    return LineCounts()


def test_merging_loses_no_pair_while_there_is_room(monkeypatch, kept):
    monkeypatch.setattr(line_counts, "_MOST_COUNTS", 400)
    rng, lines, expected = np.random.default_rng(0), lines_of(200), Counter()
    for _ in range(100):
        kept.add(counts := part(lines, rng))
        expected.update(counts[::3][["line", "bin"]].tolist())
    found = kept.of(lines[::3])[["line", "bin", "own"]].tolist()
    assert found == sorted((*key, pairs) for key, pairs in expected.items())


def test_the_quietest_lines_make_room(monkeypatch, kept):
    monkeypatch.setattr(line_counts, "_MOST_COUNTS", 200)
    rng, lines = np.random.default_rng(0), lines_of(20_050)
    busy = lines[:50]
    for quiet in np.split(lines[50:], 20):
        kept.add(part(busy, rng, pairs=5))
        kept.add(part(quiet, rng))
    assert kept.of(busy)["own"].sum() == 20 * 5 * len(busy)
    assert 16 * 100 < len(kept.of(lines)) <= 16 * 200


def test_counts_that_wait_in_files_take_little_memory():
    rng, lines, kept = np.random.default_rng(0), lines_of(20_000), LineCounts()
    tracemalloc.start()
    try:
        for _ in range(25):
            kept.add(part(lines, rng))
        assert kept.of(lines[:100])["own"].sum() == 25 * 100
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 25 * len(lines) * COUNT.itemsize / 4
