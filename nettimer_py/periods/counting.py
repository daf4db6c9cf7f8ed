"""The loop over blocks that fills in a tally for each slice of their time."""

import numpy as np
from numpy.typing import NDArray

from nettimer_py.flows.samples import (
    Blocks,
    Samples,
)
from nettimer_py.periods.busy import compare_gaps, count_delays
from nettimer_py.periods.layout import lay_out
from nettimer_py.periods.sending import count_data
from nettimer_py.periods.tallies import (
    TALLY,
    Delays,
    Tallies,
)
from nettimer_py.runtime.kernels import kernel


def count_slices(
    batch: Blocks, by_acks: NDArray[np.bool_], queued_ns: Delays, interval_ns: int
) -> Tallies:
    """The slices of all blocks, in order.

    `by_acks` says for each block whether its ACKs show the narrow link, or its data. `queued_ns`
    has the least time that each sample queued, or NaN, for one block after the other. No slice
    with packets in it crosses a multiple of `interval_ns`.
    """
    tallies = np.empty(2 * len(queued_ns) + 2 * len(batch.blocks), TALLY)
    blank, is_busy = np.zeros(1, TALLY), np.empty(len(queued_ns), bool)
    arrays = batch.blocks, batch.samples, by_acks, queued_ns, is_busy, blank, tallies
    return tallies[: _count_slices(*arrays, interval_ns)]


@kernel
def _count_slices(
    blocks: NDArray[np.void],
    all_samples: Samples,
    by_acks: NDArray[np.bool_],
    all_queued_ns: Delays,
    is_busy: NDArray[np.bool_],
    blank: Tallies,
    all_tallies: Tallies,
    interval_ns: int,
) -> int:
    total = offset = 0
    for number in range(len(blocks)):
        block, tallies = blocks[number], all_tallies[total:]
        samples = all_samples[block.start : block.stop]
        queued_ns = all_queued_ns[offset : offset + len(samples)]
        blank[0].block = number
        count = lay_out(samples, block, queued_ns, interval_ns, blank[0], tallies)
        own = tallies[:count]
        count_data(samples, block, own)
        count_delays(samples, block, by_acks[number], queued_ns, is_busy, own)
        compare_gaps(samples, by_acks[number], is_busy, own)
        total, offset = total + count, offset + len(samples)
    return total
