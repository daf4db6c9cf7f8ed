"""What a live run keeps of its open flows' blocks is bounded, however many the flows are."""

import tracemalloc

import numpy as np
import pytest

from nettimer_py.capacity.estimate import ESTIMATE
from nettimer_py.pipeline.pending import Pending

FOUND = np.dtype([("row", "i8"), ("serial", "i8")])


def kept_of(counts, most, most_in_all):
    """Each row's blocks, numbered from 0, which came in turn with those of the others."""
    found = np.array([(row, n) for row, count in enumerate(counts) for n in range(count)], FOUND)
    pending = Pending(FOUND)
    for part in np.array_split(found[np.argsort(found["serial"], kind="stable")], 5):
        pending.add(part)
    pending.thin_out(most, most_in_all)
    kept = pending.take(found)
    return [kept["serial"][kept["row"] == row].tolist() for row in range(len(counts))]


@pytest.mark.parametrize(
    ("counts", "most_in_all", "sizes"),
    [
        ([], 40, []),
        ([3, 30], 40, [3, 16]),
        ([1] * 500 + [30], 40, [1] * 500 + [16]),
        ([11] * 4, 40, [11] * 4),
        ([12] * 4, 40, [6] * 4),
        ([2, 3, 30, 30], 40, [2, 3, 9, 9]),
        ([3] * 100, 40, [1] * 100),
    ],
)
def test_the_longest_flows_give_up_their_oldest_blocks_first(counts, most_in_all, sizes):
    latest = [list(range(count - size, count)) for count, size in zip(counts, sizes, strict=True)]
    assert kept_of(counts, 16, most_in_all) == latest


@pytest.mark.parametrize("seed", range(5))
def test_each_finding_is_taken_once_and_in_order(seed):
    rng, pending, expected = np.random.default_rng(seed), Pending(FOUND), []
    for turn in range(60):
        found = [(row, 100 * turn + n) for n, row in enumerate(rng.integers(40, size=turn % 25))]
        pending.add(np.array(found, FOUND))
        expected += found
        if turn % 7 == 0:
            rows = np.array([(row, 0) for row in rng.choice(40, 5, replace=False)], FOUND)
            taken = sorted(one for one in expected if one[0] in rows["row"])
            assert pending.take(rows).tolist() == taken
            expected = [one for one in expected if one not in taken]


def test_taking_a_few_rows_does_not_copy_all_that_is_held():
    found, pending = np.zeros(200_000, ESTIMATE), Pending(ESTIMATE)
    found["row"] = np.arange(len(found))
    for part in np.split(found, 20):
        pending.add(part)
    tracemalloc.start()
    try:
        assert len(pending.take(found[:1000])) == 1000
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < found.nbytes / 4
