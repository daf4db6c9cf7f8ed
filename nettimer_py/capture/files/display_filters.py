"""Wireshark's display filters.

tshark runs beside our own reader, and gives only the numbers of the frames that match. So every
record is still read, numbered and accounted for here.
"""

import contextlib
import functools
import io
import os
import queue
import threading
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.files import tshark_process
from nettimer_py.capture.files.pcap_writer import LINK_ETHERNET, file_header
from nettimer_py.capture.files.streams import Stream
from nettimer_py.errors import CaptureError, OptionError

_NUMBERS = ["-T", "fields", "-e", "frame.number"]
_MOST_QUEUED = 1024  # pieces of a pipe, that tshark has been given and our reader has not


class Matches:
    """The frames that the first run lists. A second run may list all the others."""

    def __init__(self, runs: Sequence[tshark_process.Run], name: str) -> None:
        self._runs, self._name = runs, name
        self._read: queue.SimpleQueue[tuple[int, list[int]]] = queue.SimpleQueue()
        self._numbers = self._others = np.empty(0, np.int64)
        self._reached = 0  # the first run's latest frame
        for which in range(len(runs)):
            threading.Thread(target=self._listen, args=[which], daemon=True).start()

    def _listen(self, which: int) -> None:
        partial = b""
        with contextlib.suppress(OSError, ValueError):  # the run is over
            while chunk := self._runs[which].output.read(tshark_process.CHUNK_BYTES):
                lines, _, partial = (partial + chunk).rpartition(b"\n")
                if numbers := [int(line) for line in lines.splitlines() if line.isdigit()]:
                    self._read.put((which, numbers))
        self._read.put((which, []))

    def holds(self, numbers: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these frames match. Numbers rise, within a call and from one to the next."""
        while self._reached < numbers[-1] and not self._are_listed(numbers):
            which, read = self._read.get()
            if which:
                self._others = np.append(self._others, np.array(read, np.int64))
            elif read:
                self._numbers, self._reached = np.append(self._numbers, read), read[-1]
            else:
                self._reached = np.iinfo(np.int64).max
                self._runs[0].was_cut_short(self._name)  # which our own reader reports
        matching = np.isin(numbers, self._numbers)
        self._numbers = self._numbers[self._numbers > numbers[-1]]
        self._others = self._others[self._others > numbers[-1]]
        return matching

    def _are_listed(self, numbers: NDArray[np.int64]) -> bool:
        return bool(np.isin(numbers[numbers > self._reached], self._others).all())


@contextlib.contextmanager
def matching(
    program: str, display_filter: str, capture: Stream | IO[bytes], name: str
) -> Iterator[Matches]:
    with tshark_process.run(program, ["-Y", display_filter, *_NUMBERS], capture) as run:
        yield Matches([run], name)


@contextlib.contextmanager
def following(
    program: str, display_filter: str, stream: Stream
) -> Iterator[tuple[Stream, Matches]]:
    """Filter a pipe as it comes. Silence does not say that a frame has failed the filter, so a
    second tshark lists those that do."""
    with contextlib.ExitStack() as stack:
        runs, sinks = [], []
        for wanted in (display_filter, f"!({display_filter})"):
            reading, writing = os.pipe()
            sinks.append(open(writing, "wb"))
            with open(reading, "rb") as pipe:
                run = tshark_process.run(program, ["-l", "-Y", wanted, *_NUMBERS], pipe)
                runs.append(stack.enter_context(run))
        copy = stack.enter_context(_Copy(stream, sinks))
        copy.stream = Stream(copy, stream.name, None)
        yield copy.stream, Matches(runs, stream.name)


class _Copy(io.RawIOBase):
    """A stream's bytes, which also go to the sinks, and to those first."""

    def __init__(self, original: Stream, sinks: Sequence[IO[bytes]]) -> None:
        self.stream: Stream | None = None  # that reads this
        self._original = original
        self._pieces: queue.Queue[bytes | CaptureError] = queue.Queue(_MOST_QUEUED)
        self._held, self._ended = b"", False
        threading.Thread(target=self._pump, args=[sinks], daemon=True).start()

    def _pump(self, sinks: Sequence[IO[bytes]]) -> None:
        space, last = memoryview(bytearray(tshark_process.CHUNK_BYTES)), None
        try:
            while not self.closed and (piece := bytes(space[: self._original.read_into(space)])):
                for sink in sinks:
                    with contextlib.suppress(OSError):  # tshark has stopped, and says why
                        sink.write(piece)
                        sink.flush()
                self._hand(piece)
        except CaptureError as error:
            last = error
        for sink in sinks:
            with contextlib.suppress(OSError):
                sink.close()
        self._hand(last or b"")

    def _hand(self, piece: bytes | CaptureError) -> None:
        while not self.closed:
            with contextlib.suppress(queue.Full):
                return self._pieces.put(piece, timeout=0.1)

    def readinto(self, space: memoryview) -> int:  # type: ignore[override]
        if not self._held and not self._ended:
            if isinstance(piece := self._pieces.get(), CaptureError):
                raise piece
            self._held, self._ended = piece, not piece
        if self._ended and self.stream:
            self.stream.cut_short = self._original.cut_short
        count = min(len(space), len(self._held))
        space[:count], self._held = self._held[:count], self._held[count:]
        return count


@functools.lru_cache(maxsize=16)
def check_filter(program: str, display_filter: str) -> None:
    """Try the filter on an empty capture, where any failure is the filter's."""
    empty = Stream(io.BytesIO(file_header(LINK_ETHERNET, 65535)), "", None)
    with tshark_process.run(program, ["-Y", display_filter], empty) as run:
        run.output.readall()
        if complaint := run.complaint():
            raise OptionError(f"tshark refuses the display filter {display_filter!r}: {complaint}")
