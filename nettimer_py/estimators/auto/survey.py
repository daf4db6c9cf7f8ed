"""The loop over blocks that lists every candidate with its evidence."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import Record
from nettimer_py.estimators.auto import evidence, modes, records, series
from nettimer_py.estimators.auto.clock import tick_ns
from nettimer_py.estimators.estimate import LEAST_PAIRS
from nettimer_py.flows.samples import SENDER, Blocks, Samples
from nettimer_py.runtime.kernels import helper, kernel


@dataclass(frozen=True)
class Survey:
    modes: NDArray[np.void]  # block by block, and fastest first in each
    evidence: NDArray[np.float32]  # a row for each mode
    series: NDArray[np.void]  # of each block, from its own vantage


def survey(batch: Blocks) -> Survey:
    blocks = batch.blocks
    lengths = blocks["stop"] - blocks["start"]
    room = int(np.sum((1 + blocks["either_side"])[lengths >= LEAST_PAIRS])) * records.MOST_MODES
    longest = int(lengths.max(initial=0)) + 1
    found, weighed = np.empty(room, records.MODE), np.empty(room, records.EVIDENCE)
    summaries = np.zeros(len(blocks) + 1, records.SERIES)  # the last is for the other side
    sets = np.empty((records.SETS, longest), np.float32)
    count = _survey(
        blocks,
        batch.samples,
        found,
        weighed,
        summaries,
        np.empty(longest, records.POINT),
        sets,
        sets.view(np.int32),
        np.empty(records.SETS, np.int64),
        np.zeros(modes.BINS, np.int32),
        np.empty((records.SETS, longest), modes.USED_BIN),
        np.empty(records.MOST_MODES, np.float64),
        np.empty(evidence.LANE_TOTALS * evidence.LANES, np.float32),
    )
    table = weighed[:count].view(np.float32).reshape(count, records.EVIDENCE.itemsize // 4)
    if not blocks["either_side"].any():
        return Survey(found[:count], table, summaries[:-1])
    order = np.lexsort((found["pace"][:count], found["block"][:count]))
    return Survey(found[order], table[order], summaries[:-1])


@kernel
def _survey(
    blocks: NDArray[np.void],
    all_samples: Samples,
    found: NDArray[np.void],
    weighed: NDArray[np.void],
    summaries: NDArray[np.void],
    all_points: series.Points,
    sets: series.Sets,
    bits: NDArray[np.int32],
    sizes: series.Sizes,
    histogram: NDArray[np.int32],
    used: NDArray[np.void],
    paces: NDArray[np.float64],
    lanes: NDArray[np.float32],
) -> int:
    count = 0
    for number in range(len(blocks)):
        block = blocks[number]
        samples = all_samples[block.start : block.stop]
        for other_side in range(1 + block.either_side):
            summary = summaries[len(blocks) if other_side else number]
            series.read(samples, (block.vantage == SENDER) != other_side, all_points, summary)
            if summary.pairs < LEAST_PAIRS:
                continue
            points = all_points[: summary.points]
            summary.tick_ns = tick_ns(samples)
            earlier = all_samples[block.start - block.earlier : block.start]
            series.align_delays(points, summary, series.least_delay_ns(earlier, summary))
            series.sort_into_sets(points, summary, sets, sizes)
            series.measure_throughput(points, summary)
            series.measure_bound(points, summary)
            listed = modes.find(sets, bits, sizes, summary, histogram, used, paces)
            if listed:
                evidence.replay(points, summary, paces[:listed], lanes)
            for lane in range(listed):
                mode = found[count]
                _label(mode, number, paces[lane], summary)
                evidence.count_support(sets, sizes, mode, weighed[count])
                evidence.describe_replay(lanes[lane :: evidence.LANES], summary, weighed[count])
                evidence.describe_series(block, summary, mode, weighed[count])
                count += 1
    return count


@helper
def _label(mode: Record, block: int, pace: float, summary: Record) -> None:
    mode.block, mode.pace, mode.from_acks = block, pace, summary.from_acks
    mode.segment_bytes, mode.tick_ns = summary.segment_bytes, summary.tick_ns
    mode.mean_pace, mode.sustained_pace = summary.mean_pace, summary.sustained_pace
    mode.pairs, mode.series_segments = summary.pairs, summary.mean_segments
