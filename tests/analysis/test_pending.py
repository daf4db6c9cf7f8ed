"""What a live run keeps of its open flows' blocks is bounded, however many the flows are."""

import numpy as np
import pytest

from nettimer_py.analysis.pending import Pending

FOUND = np.dtype([("row", "i8"), ("serial", "i8")])


def kept_of(counts, most, most_in_all):
    """Each row's blocks, numbered from 0, which came in turn with those of the others."""
    found = np.array([(row, n) for row, count in enumerate(counts) for n in range(count)], FOUND)
    pending = Pending(FOUND, spills=False)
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
