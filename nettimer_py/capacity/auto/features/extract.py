"""The loop over blocks that lists every candidate with its evidence."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capacity.auto.features import (
    delays,
    evidence,
    modes,
    records,
    sending,
    series,
    totals,
    virtual_links,
)
from nettimer_py.capacity.auto.features.clock import tick_ns
from nettimer_py.capacity.auto.features.sets import find_aggregates, list_trains, sort_into_sets
from nettimer_py.capacity.estimate import LEAST_PAIRS
from nettimer_py.capture.packets import joined
from nettimer_py.flows.samples import SENDER, Blocks, Samples
from nettimer_py.runtime.kernels import kernel

_BLOCK_MODES = 2 * records.MOST_MODES  # a block has up to two series
# 5 MB. A short block has few candidates, so room for all that it might have would mostly be wasted.
_MODES_AT_ONCE = 4096


@dataclass(frozen=True)
class Features:
    modes: NDArray[np.void]  # block by block, and fastest first in each
    evidence: NDArray[np.float32]  # a row for each mode
    series: NDArray[np.void]  # two for each block: from its own vantage, and the other side
    # The least that each sample queued, or NaN: the samples of one block after those of the other.
    queued_ns: NDArray[np.float32]


def extract_features(batch: Blocks) -> Features:
    """Find each block's candidate rates, and measure the evidence for each."""
    blocks = batch.blocks
    lengths = blocks["stop"] - blocks["start"]
    room = min(_BLOCK_MODES * (1 + int(np.sum(lengths >= LEAST_PAIRS))), _MODES_AT_ONCE)
    longest = int(lengths.max(initial=0)) + 1
    summaries = np.zeros(2 * len(blocks), records.SERIES)
    queued_ns, offsets = np.full(lengths.sum(), np.nan, np.float32), np.cumsum(lengths) - lengths
    sets = np.empty((records.SETS + records.SCRATCH_SETS, longest + evidence.PADDING), np.float32)
    scratch = (
        np.empty(longest, records.POINT),
        np.empty((2, longest)),
        np.empty(records.MOST_STRETCHES + 1, records.EDGE),
        sets,
        sets.view(np.int32),
        np.empty(records.SETS, np.uint32),
        np.empty(records.SETS, modes.HISTOGRAM),
        np.zeros(modes.BINS, np.int32),
        np.empty(records.MOST_MODES, np.float64),
        np.empty(1, virtual_links.LINKS),
    )
    mode_parts, table_parts, done = list[NDArray[np.void]](), [], 0
    while done < len(blocks) or not mode_parts:
        found, rows = np.empty(room, records.MODE), np.empty(room, records.EVIDENCE)
        table = rows.view(np.float32).reshape(room, records.EVIDENCE.itemsize // 4)
        done, count = _extract_features(
            blocks, done, batch.samples, found, rows, table, summaries, queued_ns, offsets, *scratch
        )
        mode_parts.append(found[:count])
        table_parts.append(table[:count])
    found, table = mode_parts[0], table_parts[0]
    if len(mode_parts) > 1:
        found, table = joined(mode_parts), np.concatenate(table_parts)
    if not blocks["either_side"].any():
        return Features(found, table, summaries, queued_ns)
    order = np.lexsort((found["ns_per_byte"], found["block"]))
    return Features(found.take(order), table.take(order, axis=0), summaries, queued_ns)


@kernel
def _extract_features(
    blocks: NDArray[np.void],
    first: int,
    all_samples: Samples,
    found: NDArray[np.void],
    rows: NDArray[np.void],
    table: NDArray[np.float32],
    summaries: NDArray[np.void],
    queued_ns: NDArray[np.float32],
    offsets: NDArray[np.int64],
    # The rest is scratch space, since a kernel cannot allocate.
    all_points: series.Points,
    columns: NDArray[np.float64],
    all_edges: totals.Edges,
    sets: series.Sets,
    bits: NDArray[np.int32],
    sizes: series.Sizes,
    histograms: NDArray[np.void],
    untaken: NDArray[np.int32],
    candidates: NDArray[np.float64],
    links: NDArray[np.void],
) -> tuple[int, int]:
    """Work from the `first` block on, while `found` has room. Returns the block to go on from, and
    how many candidates it found. `table` is the same memory as `rows`, as plain numbers."""
    count = 0
    for number in range(first, len(blocks)):
        if count + _BLOCK_MODES > len(found):
            return number, count
        block = blocks[number]
        samples = all_samples[block.start : block.stop]
        for other_side in range(1 + block.either_side):
            summary = summaries[2 * number + other_side]
            series.read(samples, (block.vantage == SENDER) != other_side, all_points, summary)
            if summary.pairs < LEAST_PAIRS:
                continue
            points = all_points[: summary.points]
            summary.tick_ns = summaries[2 * number].tick_ns or tick_ns(samples)
            earlier = all_samples[block.start - block.earlier : block.start]
            sending.measure(samples, block, summary)
            least_ns = delays.least_delay_ns(earlier, summary)
            least_ns = min(least_ns, delays.unqueued_delay_ns(block, points, summary))
            delays.align_delays(points, summary, least_ns)
            delays.copy_to_samples(points, summary, samples, queued_ns[offsets[number] :])
            delays.measure_bound(points, summary)
            totals.measure_means(points, summary)
            edges = all_edges[: totals.cut_stretches(points, summary, all_edges) + 1]
            totals.measure_plateau(edges, summary, sets, sizes)
            totals.measure_queue(points, edges, summary, sets)
            totals.measure_sustained(points, edges, summary)
            sort_into_sets(points, summary, sets, sizes)
            list_trains(points, columns, sets, sizes)
            find_aggregates(points, summary, sets, sizes)
            listed = modes.find(sets, bits, sizes, summary, histograms, untaken, candidates)
            if listed:
                virtual_links.replay(points, summary, candidates[:listed], links[0])
            evidence.describe_sets(sets, sizes, rows[count : count + listed])
            for rank in range(listed):
                mode = found[count]
                mode.block, mode.series = number, 2 * number + other_side
                mode.ns_per_byte, mode.from_acks = candidates[rank], summary.from_acks
                evidence.count_support(sets, sizes, mode, rows[count], table[count])
                evidence.describe_replay(links[0], rank, summary, rows[count])
                evidence.describe_series(block, summary, mode, rows[count])
                evidence.describe_total(summary, mode.ns_per_byte, rows[count])
                evidence.describe_sending(summary, mode.ns_per_byte, rows[count])
                count += 1
    return len(blocks), count
