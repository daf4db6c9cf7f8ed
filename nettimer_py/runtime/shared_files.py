"""A file that one thread may close while another reads it.

A read uses the file's descriptor. If that were closed first, the next file to be opened would reuse
the number, and the late read would return that file's bytes.
"""

import io
import threading


class SharedFile(io.RawIOBase):
    """Closing never waits: a read that is under way closes the file when it returns."""

    def __init__(self, file: io.RawIOBase) -> None:
        self._file, self._reads, self._lock = file, 0, threading.RLock()

    def fileno(self) -> int:
        return self._file.fileno()

    def readinto(self, space: memoryview) -> int | None:  # type: ignore[override]
        with self._lock:
            if self.closed:
                raise ValueError("the file is closed")
            self._reads += 1
        try:
            return self._file.readinto(space)
        finally:
            with self._lock:
                self._reads -= 1
                if self.closed:
                    self.close()

    def close(self) -> None:
        with self._lock:
            super().close()
            if not self._reads:
                self._file.close()
