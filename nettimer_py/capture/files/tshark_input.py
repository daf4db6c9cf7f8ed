"""What only Wireshark can do: read other containers, and apply display filters.

Another container is piped through tshark as pcapng. A display filter is run beside our own
reader, and gives only the numbers of the frames that match. So every record is still read,
numbered and accounted for here.
"""

import contextlib
import functools
import io
import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.files import erf, pcap, pcapng, tshark_process
from nettimer_py.capture.files.compression import MAGIC_BYTES
from nettimer_py.capture.files.pcap_writer import LINK_ETHERNET, file_header
from nettimer_py.capture.files.streams import Progress, Source, Stream, is_pipe, open_stream
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError, OptionError

_EMPTY_PCAP = file_header(LINK_ETHERNET, 65535)


class _Container(NamedTuple):
    name: str
    magics: tuple[bytes, ...]
    seeks: bool  # Wireshark cannot read it from a pipe


# Only these reach tshark, which would also accept JSON, pictures, logs and some random bytes.
_CONTAINERS = (
    _Container("snoop", (b"snoop\0\0\0",), seeks=False),
    _Container("Network Monitor", (b"GMBU", b"RTSS"), seeks=True),
    _Container("Sniffer", (b"TRSNIFF data", b"XCP\0"), seeks=True),
)
_ERF = _Container("ERF", (), seeks=False)


class Matches:
    """The frames that pass a display filter, read from tshark as far as they are asked for."""

    def __init__(self, run: tshark_process.Run, name: str) -> None:
        self._run, self._name = run, name
        self._numbers = np.empty(0, np.int64)
        self._partial = b""
        self._ended = False

    def holds(self, numbers: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these frames match. Numbers rise, within a call and from one to the next."""
        while not self._ended and not (len(self._numbers) and self._numbers[-1] >= numbers[-1]):
            chunk = self._run.output.read(tshark_process.CHUNK_BYTES) or b""
            lines, _, self._partial = (self._partial + chunk).rpartition(b"\n")
            read = [int(line) for line in lines.splitlines() if line.isdigit()]
            self._numbers = np.append(self._numbers, np.array(read, np.int64))
            if not chunk:
                self._ended = True
                self._run.was_cut_short(self._name)  # which our own reader reports
        matching = np.isin(numbers, self._numbers)
        self._numbers = self._numbers[self._numbers > numbers[-1]]
        return matching


@contextlib.contextmanager
def open_capture(
    source: Source,
    tally: Tally,
    progress: Progress | None = None,
    display_filter: str | None = None,
) -> Iterator[tuple[Stream, Matches | None]]:
    """A stream for our own walkers, whatever the container; and the frames that a filter keeps."""
    if display_filter:
        program = tshark_process.find_tshark("a display filter")
        _check_filter(program, display_filter)
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(open_stream(source, progress))
        name, container = stream.name, _foreign_container(stream)
        if container:
            program = tshark_process.find_tshark(f"{name}: this {container.name} capture")
        elif not display_filter or not _is_native(stream):
            yield stream, None
            return
        seeks = container is not None and container.seeks
        if (seeks and stream.codec) or (is_pipe(source) and (seeks or display_filter)):
            source = _spool(stream, stack.enter_context(tempfile.TemporaryDirectory()), tally)
            stream = stack.enter_context(open_stream(source))
            stream.name = name

        matches = None
        if display_filter:
            again: Stream | IO[bytes] = (
                stack.enter_context(open(source, "rb"))
                if seeks
                else stack.enter_context(open_stream(source))
            )
            arguments = ["-Y", display_filter, "-T", "fields", "-e", "frame.number"]
            matches = Matches(
                stack.enter_context(tshark_process.run(program, arguments, again)), name
            )
        if container:
            given = stack.enter_context(open(source, "rb")) if seeks else stream
            run = stack.enter_context(
                tshark_process.run(program, ["-F", "pcapng", "-w", "-"], given)
            )
            stream = Stream(cast(io.RawIOBase, _Converted(run, stream, tally)), name, None)
        yield stream, matches


class _Converted(io.RawIOBase):
    """tshark's output, which at its end reports what went wrong."""

    def __init__(self, run: tshark_process.Run, original: Stream, tally: Tally) -> None:
        self._run, self._original, self._tally = run, original, tally
        self._ended = False

    def fileno(self) -> int:
        return self._run.output.fileno()

    def readinto(self, space: memoryview) -> int | None:  # type: ignore[override]
        count = self._run.output.readinto(space)
        if count == 0 and not self._ended:
            self._ended = True
            if self._run.was_cut_short(self._original.name) or self._original.cut_short:
                _warn_cut_short(self._original, self._tally)
        return count


def _is_native(stream: Stream) -> bool:
    return stream.peek(MAGIC_BYTES) in (*pcap.MAGICS, pcapng.MAGIC)


def _foreign_container(stream: Stream) -> _Container | None:
    if _is_native(stream):
        return None
    for container in _CONTAINERS:
        if any(stream.peek(len(magic)) == magic for magic in container.magics):
            return container
    return _ERF if erf.is_erf(stream) else None


@functools.lru_cache(maxsize=16)
def _check_filter(program: str, display_filter: str) -> None:
    """Try the filter on an empty capture, where any failure is the filter's."""
    empty = Stream(cast(io.RawIOBase, io.BytesIO(_EMPTY_PCAP)), "", None)
    with tshark_process.run(program, ["-Y", display_filter], empty) as run:
        run.output.readall()
        if complaint := run.complaint():
            raise OptionError(f"tshark refuses the display filter {display_filter!r}: {complaint}")


def _spool(stream: Stream, folder: str, tally: Tally) -> str:
    """Copy a stream to a file, to be read twice or out of order."""
    space = memoryview(bytearray(tshark_process.CHUNK_BYTES))
    try:
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as copy:
            while count := stream.read_into(space):
                copy.write(space[:count])
    except OSError as error:
        raise CaptureError(
            f"{stream.name}: tshark needs a copy in {folder}, which failed ({error.strerror})"
        ) from error
    if stream.cut_short:
        _warn_cut_short(stream, tally)
    return copy.name


def _warn_cut_short(stream: Stream, tally: Tally) -> None:
    warning = f"{stream.name}: cut short; every whole packet was read"
    if warning not in tally.warnings:
        tally.warnings.append(warning)
