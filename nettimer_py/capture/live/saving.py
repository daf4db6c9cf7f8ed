"""A capture file that is being written, and that holds only whole records whenever it ends."""

import contextlib
import os
import threading
from functools import partial

from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.frames import Frames
from nettimer_py.capture.live.trimming import trimmed
from nettimer_py.errors import CaptureError

_OWNER_ONLY = 0o600


class SavedCapture:
    def __init__(self, path: str | os.PathLike[str], keep_payload: bool) -> None:
        self._path, self._whole_bytes, self._lock = path, 0, threading.Lock()
        self._keep_payload = keep_payload
        try:
            if os.path.isfile(path):  # opening it would keep its mode
                os.chmod(path, _OWNER_ONLY)
            self._file = open(path, "wb", buffering=0, opener=partial(os.open, mode=_OWNER_ONLY))
        except OSError as error:
            raise self._unwritable(error) from error

    def begin(self, file_header: Bytes) -> None:
        self._write(file_header)

    def add(self, records: Bytes, frames: Frames) -> None:
        self._write(records if self._keep_payload else trimmed(records, frames))

    def _write(self, records: Bytes) -> None:
        with self._lock:
            if self._file.closed:
                return
            rest = records.data
            try:
                while rest:
                    rest = rest[self._file.write(rest) :]
            except OSError as error:
                with contextlib.suppress(OSError):
                    self._file.truncate(self._whole_bytes)
                raise self._unwritable(error) from error
            self._whole_bytes += len(records)

    def close(self) -> None:
        with self._lock:
            self._file.close()

    def _unwritable(self, error: OSError) -> CaptureError:
        return CaptureError(f"{self._path}: cannot write: {error.strerror}")
