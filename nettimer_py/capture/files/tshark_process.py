"""Find tshark, and run it on a capture so that it never outlives its use."""

import atexit
import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from typing import IO, cast

from nettimer_py.capture.files.streams import Stream
from nettimer_py.errors import CaptureError, NettimerError
from nettimer_py.runtime.shared_files import SharedFile

CHUNK_BYTES = 1 << 16
_MOST_COMPLAINT_BYTES = 1 << 14
_TRUNCATED_MESSAGE = "cut short"  # tshark's words for a file that ends inside a record


def find_tshark(purpose: str) -> str:
    """The program's absolute path. Given a bare name, `which` would try the working folder first
    on Windows, and that is where captures of unknown origin are unpacked."""
    folders = os.get_exec_path()
    if sys.platform == "win32":
        name = "tshark.exe"
        roots = filter(None, map(os.getenv, ("ProgramFiles", "ProgramFiles(x86)")))
        folders += [os.path.join(root, "Wireshark") for root in roots]
    else:
        name = "tshark"
        folders += ["/Applications/Wireshark.app/Contents/MacOS"]
    for folder in filter(os.path.isabs, folders):
        if path := shutil.which(os.path.join(folder, name)):
            return path
    raise NettimerError(
        f"{purpose} needs Wireshark's tshark program: install it (apt install tshark, or from "
        "wireshark.org), and put it on the PATH"
    )


class Run:
    """A running tshark. Read `output` to its end, then ask for the `complaint`."""

    def __init__(self, process: "subprocess.Popen[bytes]", errors: IO[bytes]) -> None:
        self.output = SharedFile(cast(io.RawIOBase, process.stdout))
        self._process, self._errors = process, errors
        self._input_error: CaptureError | None = None

    def complaint(self) -> str | None:
        """Wait for the end; if tshark failed, say why in one line."""
        status = self._process.wait()
        if self._input_error:
            raise self._input_error
        if status == 0:
            return None
        self._errors.seek(max(self._errors.seek(0, os.SEEK_END) - _MOST_COMPLAINT_BYTES, 0))
        text = self._errors.read().decode(errors="replace")
        _, found, message = text.partition("tshark: ")
        # Indented lines quote the filter and point at the fault.
        lines = [line for line in message.splitlines() if line and not line[0].isspace()]
        return " ".join(lines) if found else f"it ended with status {status}"

    def was_cut_short(self, name: str) -> bool:
        """Wait for the end. Any other failure is raised."""
        complaint = self.complaint()
        if complaint and _TRUNCATED_MESSAGE not in complaint:
            raise CaptureError(f"{name}: tshark cannot read it: {complaint}")
        return bool(complaint)

    def feed(self, stream: Stream) -> None:
        space = memoryview(bytearray(CHUNK_BYTES))
        # tshark may stop reading, and the stream may be closed once the run is over.
        with contextlib.suppress(OSError, ValueError), cast(IO[bytes], self._process.stdin) as pipe:
            try:
                while rest := space[: stream.read_into(space)]:
                    while rest:
                        rest = rest[pipe.write(rest) :]
            except CaptureError as error:
                self._input_error = error


@contextlib.contextmanager
def run(program: str, arguments: Sequence[str], capture: Stream | IO[bytes]) -> Iterator[Run]:
    """Start tshark on a stream, or on an open file in which it may seek. It looks up no names."""
    with tempfile.TemporaryFile() as errors:
        try:
            process = subprocess.Popen(
                [program, "-n", "-r", "-", *arguments],
                bufsize=0,
                stdin=subprocess.PIPE if isinstance(capture, Stream) else capture,
                stdout=subprocess.PIPE,
                stderr=errors,
            )
        except OSError as error:
            raise NettimerError(f"{program} cannot be run ({error.strerror})") from error
        running = Run(process, errors)

        def stop() -> None:
            process.kill()
            process.wait()

        atexit.register(stop)  # the reader's thread is not unwound when the interpreter exits
        try:
            if isinstance(capture, Stream):
                threading.Thread(target=running.feed, args=(capture,), daemon=True).start()
            yield running
        finally:
            stop()
            atexit.unregister(stop)
            running.output.close()
