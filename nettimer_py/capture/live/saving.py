"""A capture file that is being written, and that holds only whole records whenever it ends."""

import contextlib
import os
import threading

from nettimer_py.capture.fields import Bytes
from nettimer_py.errors import CaptureError


class SavedCapture:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._whole_bytes, self._lock = path, 0, threading.Lock()
        try:
            self._file = open(path, "wb", buffering=0)
        except OSError as error:
            raise self._unwritable(error) from error

    def add(self, records: Bytes) -> None:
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
