"""Turn each row's blocks into sliding windows of its latest pairs. A window is a BLOCK too."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.packets import joined
from nettimer_py.flows.samples import SAMPLE, Blocks, Samples, is_pair
from nettimer_py.runtime.kernels import kernel

# Pairs can be rare among the samples, so the number kept for a window is bounded too.
_SAMPLES_PER_PAIR = 8
_LEAST_KEPT = 4096


_PROGRESS = np.dtype(
    [
        ("known", "i8"),  # samples at the start of the block that an earlier one has brought
        ("pairs", "i8"),  # in the whole row: before the block, and then after it
        ("kept", "i8"),  # where the samples begin that the row's next windows may need
        ("follows", "?"),  # it goes on from the block before it, which gives the first two
    ]
)


@dataclass
class _Past:
    samples: Samples
    vantage: int  # as found in the row's first block: its windows must all count the same pairs
    pairs: int  # in the whole row so far


class Windows:
    """With a `step`, a window ends at every so many pairs; without, only at the row's end."""

    def __init__(self, size: int, step: int | None = None) -> None:
        self._size, self._step = size, step
        self._most_samples = max(_SAMPLES_PER_PAIR * size, _LEAST_KEPT)
        self._past: dict[int, _Past] = {}

    def cut(self, batch: Blocks) -> Blocks:
        blocks = batch.blocks
        is_long = np.isin(blocks["row"], [*self._past, *blocks["row"][blocks["continues"]]])
        alone = blocks.compress(~is_long)
        windows = [self._slide(alone, batch.samples, np.zeros(len(alone), _PROGRESS))]
        parts, offset = [batch.samples] * bool(len(alone)), len(batch.samples) * bool(len(alone))
        for run in _runs(blocks.compress(is_long)):
            cut, samples = self._continue_row(run, batch.samples)
            if len(cut):
                cut["start"] += offset
                cut["stop"] += offset
                windows.append(cut)
                parts.append(samples)
                offset += len(samples)
        return Blocks(
            joined(windows), joined(parts) if len(parts) > 1 else (*parts, batch.samples)[0]
        )

    def _continue_row(
        self, run: NDArray[np.void], batch: Samples
    ) -> tuple[NDArray[np.void], Samples]:
        """Blocks of a row that has several, with the samples before them that they need."""
        row, start, vantage = run[["row", "start", "vantage"]][0].item()
        past = self._past.pop(row, None) or _Past(np.empty(0, SAMPLE), vantage, 0)
        samples = joined([past.samples, batch[start : run["stop"][-1]]])
        run["start"] += len(past.samples) - start
        run["stop"] += len(past.samples) - start
        run["start"][0], run["vantage"] = 0, past.vantage
        progress = np.ones(len(run), _PROGRESS)
        progress[0] = len(past.samples), past.pairs, 0, False
        cut = self._slide(run, samples, progress)
        if run["continues"][-1]:
            _, pairs, kept, _ = progress[-1].item()
            self._past[row] = _Past(joined([samples[kept:]]), past.vantage, pairs)
        return cut, samples

    def _slide(
        self, blocks: NDArray[np.void], samples: Samples, progress: NDArray[np.void]
    ) -> NDArray[np.void]:
        lengths, step = blocks["stop"] - blocks["start"], self._step or 0
        windows = np.empty(
            len(blocks) + (int(lengths.sum()) // step + len(blocks) if step else 0), blocks.dtype
        )
        places = np.empty(
            lengths.sum() if progress["follows"].any() else lengths.max(initial=0), np.int64
        )
        size = min(self._size, len(places))
        limits = size, min(step, 1 << 62), min(self._most_samples, len(places))
        return windows[: _slide(blocks, samples, progress, *limits, places, windows)]


def _runs(blocks: NDArray[np.void]) -> list[NDArray[np.void]]:
    """Each has successive blocks of one row, whose samples lie end to end."""
    goes_on = (blocks["row"][1:] == blocks["row"][:-1]) & blocks["continues"][:-1]
    goes_on &= blocks["start"][1:] == blocks["stop"][:-1]
    return np.split(blocks, np.flatnonzero(~goes_on) + 1) if len(blocks) else []


@kernel
def _slide(
    blocks: NDArray[np.void],
    samples: Samples,
    all_progress: NDArray[np.void],
    size: int,
    step: int,
    most_samples: int,
    places: NDArray[np.int64],
    windows: NDArray[np.void],
) -> int:
    """Fill in `windows`, and return how many there are. `places` is scratch space, for the places
    of a block's pairs."""
    count = 0
    for number in range(len(blocks)):
        block, progress, first, pairs = blocks[number], all_progress[number], count, 0
        if progress.follows:
            before = all_progress[number - 1]
            progress.known, progress.pairs = block.start - before.kept, before.pairs
            block.start = before.kept
        is_one_window = not (step or block.continues) and block.stop - block.start <= size
        for place in range(block.stop if is_one_window else block.start, block.stop + 1):
            is_end = place == block.stop
            if not is_end:
                if not is_pair(samples[place], block.vantage):
                    continue
                places[pairs], pairs = place, pairs + 1
                if place < block.start + progress.known:
                    continue
                progress.pairs += 1
                if not step or progress.pairs % step:
                    continue
            stop = min(place + 1, block.stop)
            start = places[pairs - size - 1] + 1 if pairs > size else block.start
            progress.kept = start = max(start, stop - most_samples)
            if is_end and block.continues:
                break
            if is_end and count > first and windows[count - 1].stop == places[pairs - 1] + 1:
                count -= 1  # the last pair's window gives way to the row's end
            windows[count] = block
            window, count = windows[count], count + 1
            window.start, window.stop, window.earlier = start, stop, start - block.start
            window.overlaps = step > 0 and progress.pairs // step % max(size // step, 1) != 0
        if count > first:
            windows[count - 1].overlaps = False
    return count
