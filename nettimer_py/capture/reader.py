"""Capture files in, batches of packets out."""

from collections.abc import Callable, Generator, Sequence
from functools import partial

import numpy as np

from nettimer_py.capture.decode.decoder import Decoder
from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.files.records import read_frames
from nettimer_py.capture.files.streams import Progress, Source, is_pipe
from nettimer_py.capture.files.tshark_input import Matches, open_capture
from nettimer_py.capture.frames import FRAME, Frames
from nettimer_py.capture.packets import PACKET, UNTIMED, Packets
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError, OptionError

_MAX_BATCH_PACKETS = 1 << 20  # about 100 MB; a larger batch would be no faster


def read_packets(
    sources: Sequence[Source],
    tally: Tally,
    *,
    batch_packets: int = 32768,
    progress: Progress | None = None,
    display_filter: str | None = None,
) -> Generator[Packets, None, None]:
    """Yield the TCP and UDP packets of one capture, and account for every record in `tally`.

    Several sources are rotated files, and are read in the order of their first packets. "-" is
    standard input. A batch is never empty, and its memory is never written again. It is short only
    at the end, or where a pipe has nothing more yet. `progress` is told each number of bytes newly
    read, before decompression. Damage raises CaptureError once the packets before it are out.
    """
    if batch_packets < 1:
        raise OptionError(f"batch_packets must be at least 1, not {batch_packets}")
    decoder = Decoder(tally)
    batch, filled = np.empty(0, PACKET), 0
    indexed = _read_all_frames(sources, tally, decoder, progress, display_filter)
    try:
        for data, frames, keep in indexed:
            if filled and not len(frames):
                yield batch[:filled]
                batch, filled = batch[filled:], 0
            while len(frames):
                if not len(batch):
                    batch = np.empty(min(batch_packets, _MAX_BATCH_PACKETS), PACKET)
                room = len(batch) - filled
                count = decoder.decode(data, frames[:room], batch[filled:])
                filled += keep(batch[filled : filled + count])
                frames = frames[room:]
                if filled == len(batch):
                    yield batch
                    batch, filled = np.empty(0, PACKET), 0
    except CaptureError:
        if filled:
            yield batch[:filled]
        raise
    finally:
        indexed.close()
    if filled:
        yield batch[:filled]


def _read_all_frames(
    sources: Sequence[Source],
    tally: Tally,
    decoder: Decoder,
    progress: Progress | None,
    display_filter: str | None,
) -> Generator[tuple[Bytes, Frames, Callable[[Packets], int]], None, None]:
    """Each index comes with the function that filters its packets in place."""
    spans_ns: list[tuple[int, int]] = []
    for source in _in_time_order(sources):
        if is_pipe(source):
            yield np.empty(0, np.uint8), np.empty(0, FRAME), len  # opening it waits for a writer
        overlong_before = decoder.overlong
        with open_capture(source, tally, progress, display_filter) as (stream, matches):
            tally.files.append(stream.name)
            keep = partial(_keep_matches, matches, tally.packets, tally)
            first_ns = last_ns = 0
            for data, frames in read_frames(stream, tally):
                if len(frames):
                    first_ns = first_ns or int(frames["time_ns"][0])
                    last_ns = int(frames["time_ns"][-1])
                yield data, frames, keep
        spans_ns.append((first_ns, last_ns))
        if len(spans_ns) == 2 and _mostly_overlap(*spans_ns):
            tally.warnings.append(
                f"{' and '.join(tally.files)} overlap in time, yet were read as parts of one "
                "capture; if they are from two ends, give them with --sender and --receiver"
            )
        if overlong := decoder.overlong - overlong_before:
            tally.warnings.append(
                f"{stream.name}: the IP length exceeds the recorded frame length in {overlong} of "
                "its packets; they are counted at the recorded length, and timed by their IP "
                "length if the frame's was cut to the bytes captured"
            )


def _mostly_overlap(one: tuple[int, int], other: tuple[int, int]) -> bool:
    shared_ns = min(one[1], other[1]) - max(one[0], other[0])
    return 2 * shared_ns > max(one[1] - one[0], other[1] - other[0]) > 0


def _keep_matches(
    matches: Matches | None, earlier_frames: int, tally: Tally, packets: Packets
) -> int:
    """Move the packets that pass the display filter to the front, and return how many."""
    if matches is None or not len(packets):
        return len(packets)
    kept = packets[matches.holds(packets["frame"] - earlier_frames)]
    packets[: len(kept)] = kept
    tally.used -= len(packets) - len(kept)
    tally.skip("display_filter", len(packets) - len(kept))
    return len(kept)


def _in_time_order(sources: Sequence[Source]) -> list[Source]:
    """Sort files by their first time. Pipes, and files that hold no time, keep their places."""
    ordered = list(sources)
    if len(ordered) > 1:
        starts = [
            (start_ns, place)
            for place, source in enumerate(sources)
            if not is_pipe(source) and (start_ns := _first_time_ns(source)) is not None
        ]
        for (_, place), (_, origin) in zip(starts, sorted(starts), strict=True):
            ordered[place] = sources[origin]
    return ordered


def _first_time_ns(source: Source) -> int | None:
    with open_capture(source, Tally()) as (stream, _):
        for _, frames in read_frames(stream, Tally()):
            times_ns = frames["time_ns"][frames["marks"] & UNTIMED == 0]
            if len(times_ns):
                return int(times_ns[0])
    return None
