"""Open a capture with Wireshark's help, where it needs it: in another container, or filtered.

Another container is piped through tshark as pcapng.
"""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from typing import IO, NamedTuple

from nettimer_py.capture.files import erf, pcap, pcapng, tshark_process
from nettimer_py.capture.files.compression import MAGIC_BYTES
from nettimer_py.capture.files.display_filters import Matches, check_filter, following, matching
from nettimer_py.capture.files.parts import MatchesInParts, untidy_parts
from nettimer_py.capture.files.streams import (
    Source,
    Stream,
    copy_expanded,
    is_file,
    is_pipe,
    open_stream,
)
from nettimer_py.capture.snapshots import Snapshot
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError

Matcher = Matches | MatchesInParts


class _Container(NamedTuple):
    name: str
    magics: tuple[bytes, ...]
    seeks: bool  # Wireshark cannot read it from a pipe


# Only these reach tshark, which would also accept JSON, pictures, logs and some random bytes.
_CONTAINERS = (
    _Container("snoop", (b"snoop\0\0\0",), seeks=False),
    _Container("Network Monitor", (b"GMBU", b"RTSS"), seeks=True),
    _Container("Sniffer", (b"TRSNIFF data", b"XCP\0"), seeks=True),
    _Container("Omnipeek", (b"\x7fver",), seeks=True),
    _Container("AIX iptrace", (b"iptrace 1.0", b"iptrace 2.0"), seeks=True),
)
_ERF = _Container("ERF", (), seeks=False)


@contextlib.contextmanager
def open_capture(
    source: Source, stream: Stream, tally: Tally, display_filter: str | None = None
) -> Iterator[tuple[Stream, Matcher | None]]:
    """`stream` is the source, opened. Gives a stream for our own walkers, whatever the container;
    and the frames that a filter keeps."""
    if display_filter:
        program = tshark_process.find_tshark("a display filter")
        check_filter(program, display_filter)
    with contextlib.ExitStack() as stack:
        name, container = stream.name, _foreign_container(stream)
        if container:
            program = tshark_process.find_tshark(f"{name}: this {container.name} capture")
        elif not display_filter or not _is_native(stream):
            yield stream, None
            return
        elif is_pipe(source):
            yield stack.enter_context(following(program, display_filter, stream))
            return
        seeks = container is not None and container.seeks
        if display_filter and not (is_file(source) or isinstance(source, Snapshot)):
            copy = stack.enter_context(_spool(stream, tally))
            source = Snapshot(name, lambda: contextlib.nullcontext(copy), is_copy=True)
            stream = stack.enter_context(open_stream(source))

        def for_tshark(opened: Stream) -> Stream | IO[bytes]:
            """Two runs that seek cannot share a file that has no name: it has one position."""
            if not seeks:
                return opened
            if is_file(source) and not opened.codec:
                return stack.enter_context(open(source, "rb"))
            return stack.enter_context(_spool(opened, tally))

        matches: Matcher | None = None
        if display_filter and not container and (parts := untidy_parts(source)):
            whole = stack.enter_context(open_stream(source))
            matches = MatchesInParts(program, display_filter, whole, parts)
            stack.callback(matches.close)
        elif display_filter:
            again = for_tshark(stack.enter_context(open_stream(source)))
            matches = stack.enter_context(matching(program, display_filter, again, name))
        if container:
            given = for_tshark(stream)
            run = stack.enter_context(
                tshark_process.run(program, ["-F", "pcapng", "-w", "-"], given)
            )
            stream = Stream(_Converted(run, stream, tally), name, None)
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


def is_capture(stream: Stream) -> bool:
    """Whether it opens as a container that we read, with Wireshark's help or without."""
    return _is_native(stream) or _foreign_container(stream) is not None


def _is_native(stream: Stream) -> bool:
    return stream.peek(MAGIC_BYTES) in (*pcap.MAGICS, pcapng.PCAPNG_MAGIC)


def _foreign_container(stream: Stream) -> _Container | None:
    if _is_native(stream):
        return None
    for container in _CONTAINERS:
        if any(stream.peek(len(magic)) == magic for magic in container.magics):
            return container
    return _ERF if erf.is_erf(stream) else None


@contextlib.contextmanager
def _spool(stream: Stream, tally: Tally) -> Iterator[IO[bytes]]:
    """Copy a stream to a file that has no name, to be read twice or out of order."""
    with contextlib.ExitStack() as stack:
        try:
            copy = stack.enter_context(tempfile.TemporaryFile())
            copy_expanded(stream, copy)
        except OSError as error:
            raise CaptureError(
                f"{stream.name}: tshark needs a temporary copy, which failed ({error.strerror})"
            ) from error
        if stream.cut_short:
            _warn_cut_short(stream, tally)
        yield copy


def _warn_cut_short(stream: Stream, tally: Tally) -> None:
    warning = f"{stream.name}: cut short; every whole packet was read"
    if warning not in tally.warnings:
        tally.warnings.append(warning)
