"""Count packet pairs as each host's own line saw them: over all its peers, by their rate.

A flow too short to judge still adds its pairs here. So do two packets of different peers that
follow each other, which only a link that both paths share can have spaced.
"""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.fields import signed
from nettimer_py.capture.packets import joined
from nettimer_py.flows.lookup import mix, pair_numbers
from nettimer_py.flows.samples import FROM_ACK, LEAST_SIZE_PERCENT, PAIR, SACKED, Samples
from nettimer_py.flows.state import NONE
from nettimer_py.runtime.kernels import inlined, kernel

Numbers = NDArray[np.int64]

STEP = 0.02  # a bin's width, in the logarithm of the rate
_BINS = 1536  # to 20 Tb/s
_LEAST_BYTES = 500  # framing and jitter count too much in smaller packets
_MOST_GAP_NS = 1e9
_MOST_COUNTS = 1 << 20  # 24 MB
_AT_ONCE = 1 << 16  # counts in one table
_MOST_WAITING = 16  # such tables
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
_LATEST = np.dtype([(name, "i8") for name in ("time_ns", "peer", "direction", "bytes", "counted")])


def line_numbers(hosts: Numbers, is_up: NDArray[np.bool_], from_acks: NDArray[np.bool_]) -> Numbers:
    return pair_numbers(hosts, 2 * is_up.astype(np.int64) + from_acks)


class LinePairs:
    """With `every_end`, count for far hosts too. When full, it drops the quietest lines."""

    def __init__(self, every_end: bool) -> None:
        self.every_end = every_end
        # Making room takes a long sort, which must not hold up the flow table.
        self._keeper = ThreadPoolExecutor(1, "nettimer-lines")
        self._waiting: deque[Future[None]] = deque()
        self.clear()

    def clear(self) -> None:
        self._wait(0)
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
            self._waiting.append(self._keeper.submit(self._keep, part))
            self._wait(_MOST_WAITING)

    def _keep(self, part: NDArray[np.void]) -> None:
        self._parts.append(part)
        if sum(map(len, self._parts)) > _MOST_COUNTS:
            self._parts = [_busiest(_merged(joined(self._parts)))]

    def _wait(self, most_waiting: int) -> None:
        while len(self._waiting) > most_waiting:
            self._waiting.popleft().result()

    def counts(self, lines: Numbers) -> NDArray[np.void]:
        """In the order of their lines and bins."""
        self._wait(0)
        own = (part.compress(np.isin(part["line"], lines)) for part in self._parts)
        counts = _merged(joined([*own]))
        return counts.take(np.argsort(counts["line"], kind="stable"))


def _merged(counts: NDArray[np.void]) -> NDArray[np.void]:
    """One count for each bin. Each line's lie together, in the order of their bins."""
    keys = pair_numbers(counts["line"], counts["bin"].astype(np.int64))
    order = np.argsort(keys)
    counts, firsts = counts.take(order), _run_starts(keys.take(order))
    merged = counts.take(firsts)
    for name, merge in (("own", np.add), ("crossed", np.add), ("peers", np.bitwise_or)):
        merged[name] = merge.reduceat(counts[name], firsts)
    return merged


def _run_starts(values: Numbers) -> NDArray[np.intp]:
    return np.flatnonzero(np.diff(values, prepend=~values[:1]))


def _busiest(counts: NDArray[np.void]) -> NDArray[np.void]:
    starts = _run_starts(counts["line"])
    sizes = np.diff(starts, append=len(counts))
    pairs = np.add.reduceat(counts["own"] + counts["crossed"], starts, dtype=np.int64)
    order, kept = np.argsort(-pairs, kind="stable"), np.zeros(len(sizes), bool)
    kept[order] = np.cumsum(sizes[order]) <= _MOST_COUNTS * 3 // 4
    return counts.compress(np.repeat(kept, sizes))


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
                # Most pairs fall into the bin of the one before, which spares the search.
                counted = counts[before.counted]
                if not (before.counted < count and (counted.line, counted.bin) == (line, step)):
                    before.counted = _find(line, step, cells, counts, count)
                    counted, count = counts[before.counted], max(count, before.counted + 1)
                counted.own += is_own
                counted.crossed += not is_own
                counted.peers |= is_own << (peer & _PEER_BITS - 1)
            before.time_ns, before.peer = sample.time_ns, peer
            before.direction, before.bytes = sample.direction, sample.ip_bytes
    return len(samples), count


@inlined
def _find(
    line: int, step: int, cells: NDArray[np.int32], counts: NDArray[np.void], new: int
) -> int:
    """The place of a line's bin among the counts; `new`, if it had none yet."""
    cell = mix(line * _BINS + step, signed(0)) & len(cells) - 1
    while cells[cell] != NONE:
        if (counts[cells[cell]].line, counts[cells[cell]].bin) == (line, step):
            return signed(cells[cell])
        cell = cell + 1 & len(cells) - 1
    cells[cell], made = new, counts[new]
    made.line, made.bin, made.own, made.crossed, made.peers = line, step, 0, 0, 0
    return new
