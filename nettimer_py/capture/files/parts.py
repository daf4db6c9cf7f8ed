"""Filter an untidy file part by part: tshark stops at a second file's header, or a crash's tail."""

import tempfile
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.files.display_filters import Matches, matching
from nettimer_py.capture.files.records import read_frames
from nettimer_py.capture.files.streams import Source, Stream, open_stream
from nettimer_py.capture.files.tshark_process import CHUNK_BYTES
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError


class Part(NamedTuple):
    start_bytes: int
    stop_bytes: int
    last_frame: int  # counted from the start of the first part


def untidy_parts(source: Source) -> list[Part]:
    """Empty for one whole file, and for one that our own reader will refuse."""
    parts: list[Part] = []
    count, tally = 0, Tally()

    def add(start_bytes: int, stop_bytes: int) -> None:
        parts.append(Part(start_bytes, stop_bytes, count))

    try:
        with open_stream(source) as stream:
            for _, frames in read_frames(stream, tally, add):
                count += len(frames)
    except CaptureError:
        return []
    return parts if len(parts) > 1 or tally.warnings else []


class MatchesInParts:
    """Gives tshark a copy of each part, when its frames are first asked about."""

    def __init__(
        self, program: str, display_filter: str, stream: Stream, parts: list[Part]
    ) -> None:
        self._runs = self._each(program, display_filter, stream, parts)
        self.is_joined = len(parts) > 1
        self._matches: Matches
        self._before = self._last = 0

    def holds(self, numbers: NDArray[np.int64]) -> NDArray[np.bool_]:
        found = []
        while len(numbers):
            while numbers[0] > self._last:
                self._before, (self._last, self._matches) = self._last, next(self._runs)
            own, numbers = numbers[numbers <= self._last], numbers[numbers > self._last]
            found.append(self._matches.holds(own - self._before))
        return np.concatenate(found)

    def close(self) -> None:
        self._runs.close()

    @staticmethod
    def _each(
        program: str, display_filter: str, stream: Stream, parts: list[Part]
    ) -> Generator[tuple[int, Matches], None, None]:
        space, at = memoryview(bytearray(CHUNK_BYTES)), 0
        for part in parts:
            with tempfile.TemporaryFile() as copy:
                while count := stream.read_into(space[: part.stop_bytes - at]):
                    copy.write(space[max(part.start_bytes - at, 0) : count])
                    at += count
                copy.seek(0)
                with matching(program, display_filter, copy, stream.name) as matches:
                    yield part.last_frame, matches
        raise CaptureError(f"{stream.name}: it changed while it was being filtered")
