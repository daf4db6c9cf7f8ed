"""Count packet pairs as each host's own line saw them: over all its peers, by their rate.

A flow too short to judge still adds its pairs here. So do two packets of different peers that
follow each other, which only a link that both paths share can have spaced.
"""

import math

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import joined
from nettimer_py.flows.lookup import mix, pair_numbers
from nettimer_py.flows.samples import FROM_ACK, LEAST_SIZE_PERCENT, PAIR, SACKED, Samples
from nettimer_py.flows.state import NONE
from nettimer_py.runtime.kernels import kernel

Numbers = NDArray[np.int64]

STEP = 0.02  # a bin's width, in the logarithm of the rate
_BINS = 1536  # to 20 Tb/s
_LEAST_BYTES = 500  # framing and jitter count too much in smaller packets
_MOST_GAP_NS = 1e9
_MOST_COUNTS = 1 << 20  # 24 MB
_AT_ONCE = 1 << 16  # counts in one table, which stays in the processor's cache
_PEER_BITS = 32

COUNT = np.dtype(
    [
        ("line", "i8"),  # see `line_numbers`
        ("bin", "i4"),
        ("own", "u4"),  # pairs within one flow
        ("crossed", "u4"),  # pairs of data packets whose peers differ
        ("peers", "u4"),  # a bit for each peer with own pairs here; some share one
    ]
)
_LATEST = np.dtype([("time_ns", "i8"), ("peer", "i8"), ("direction", "i8"), ("bytes", "i8")])


def line_numbers(hosts: Numbers, is_up: NDArray[np.bool_], from_acks: NDArray[np.bool_]) -> Numbers:
    return pair_numbers(hosts, 2 * is_up.astype(np.int64) + from_acks)


class LinePairs:
    """With `every_end`, count for far hosts too. When full, it drops the quietest lines."""

    def __init__(self, every_end: bool) -> None:
        self.every_end = every_end
        self.clear()

    def clear(self) -> None:
        self._parts = [np.empty(0, COUNT)]

    def add(
        self, samples: Samples, active: Numbers, ends: Numbers, near: NDArray[np.bool_]
    ) -> None:
        """`ends` and `near` have a row for each `active` direction: its target, then its source."""
        hosts, places = np.unique(ends, return_inverse=True)
        lines, peers = (np.full((active.max(initial=0) + 1, 2), NONE) for _ in range(2))
        lines[active] = np.where(near | self.every_end, 2 * places.reshape(-1, 2) + [0, 1], NONE)
        peers[active] = pair_numbers(ends[:, ::-1], np.ones_like(ends)) >> 32
        latest = np.zeros(4 * len(hosts), _LATEST)
        while len(samples):
            cells, part = np.full(2 * _AT_ONCE, NONE, np.int32), np.empty(_AT_ONCE, COUNT)
            taken, count = _count_pairs(samples, lines, peers, latest, cells, part)
            samples, part = samples[taken:], part[:count].copy()
            part["line"] = pair_numbers(hosts[part["line"] >> 2], part["line"] & 3)
            self._parts.append(part)
            if sum(map(len, self._parts)) > _MOST_COUNTS:
                self._parts = [_busiest(self.counts())]

    def counts(self, lines: Numbers | None = None) -> NDArray[np.void]:
        """Of all lines or of these, in the order of their lines and bins."""
        counts = joined(self._parts)
        counts = counts if lines is None else counts.compress(np.isin(counts["line"], lines))
        counts = counts.take(np.lexsort((counts["bin"], counts["line"])))
        is_first = np.ones(len(counts), bool)
        is_first[1:] = (np.diff(counts["line"]) != 0) | (np.diff(counts["bin"]) != 0)
        merged, firsts = counts.compress(is_first), np.flatnonzero(is_first)
        for name, merge in (("own", np.add), ("crossed", np.add), ("peers", np.bitwise_or)):
            merged[name] = merge.reduceat(counts[name], firsts)
        self._parts = [merged] if lines is None else self._parts
        return merged


def _busiest(counts: NDArray[np.void]) -> NDArray[np.void]:
    _, line, sizes = np.unique(counts["line"], return_inverse=True, return_counts=True)
    order = np.argsort(-np.bincount(line, counts["own"] + counts["crossed"]), kind="stable")
    kept = np.zeros(len(sizes), bool)
    kept[order] = np.cumsum(sizes[order]) <= _MOST_COUNTS * 3 // 4
    return counts.compress(kept[line])


@kernel
def _count_pairs(
    samples: Samples,
    lines: Numbers,
    peers: Numbers,
    latest: NDArray[np.void],
    cells: NDArray[np.int32],
    counts: NDArray[np.void],
) -> tuple[int, int]:
    """Until `counts` is full. Returns how many samples were taken, and how many counts made."""
    count = 0
    for place in range(len(samples)):
        if count + 2 > len(counts):
            return place, count
        sample = samples[place]
        from_ack = sample.flags & FROM_ACK
        for end in range(2):
            if lines[sample.direction, end] == NONE:
                continue
            line, peer = 2 * lines[sample.direction, end] + from_ack, peers[sample.direction, end]
            before, gap_ns = latest[line], 0.0
            is_own = before.direction == sample.direction
            if is_own:
                gap_ns = sample.gap_ns if sample.flags & (PAIR | SACKED) == PAIR else 0.0
            elif before.peer != peer and before.bytes and not from_ack:
                is_pair = 100 * sample.ip_bytes >= LEAST_SIZE_PERCENT * before.bytes
                is_pair &= sample.segments == 1 and before.bytes >= _LEAST_BYTES
                gap_ns = max(sample.time_ns - before.time_ns, 1.0) * is_pair
            if 0 < gap_ns < _MOST_GAP_NS and sample.ip_bytes >= _LEAST_BYTES:
                step = min(int(math.log(8e9 * sample.ip_bytes / gap_ns) * (1 / STEP)), _BINS - 1)
                cell = mix(line * _BINS + step, signed(0)) & len(cells) - 1
                while cells[cell] != NONE and (
                    counts[cells[cell]].line,
                    counts[cells[cell]].bin,
                ) != (line, step):
                    cell = cell + 1 & len(cells) - 1
                if cells[cell] == NONE:
                    cells[cell], new, count = count, counts[count], count + 1
                    new.line, new.bin, new.own, new.crossed, new.peers = line, step, 0, 0, 0
                counted = counts[cells[cell]]
                counted.own += is_own
                counted.crossed += not is_own
                counted.peers |= is_own << (peer & _PEER_BITS - 1)
            before.time_ns, before.peer = sample.time_ns, peer
            before.direction, before.bytes = sample.direction, sample.ip_bytes
    return len(samples), count
