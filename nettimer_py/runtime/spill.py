"""A temporary file without a name, for records that need not stay in memory."""

import tempfile
import weakref
from io import FileIO
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.errors import NettimerError


class SpillFile:
    """Holds records of one type at numbered places. The file is made when it is first needed."""

    def __init__(self, kind: np.dtype[Any]) -> None:
        self._kind = kind
        self._file: FileIO | None = None

    def close(self) -> None:
        if self._file:
            self._file.close()

    def write(self, start: int, records: NDArray[Any]) -> bool:
        """False if the file cannot take them all. Earlier records stay readable even then."""
        try:
            if not self._file:
                self._file = tempfile.TemporaryFile(prefix="nettimer-", buffering=0)
                weakref.finalize(self, self._file.close)
            self._file.seek(start * self._kind.itemsize)
            left = records.view(np.uint8).data
            while left:
                left = left[self._file.write(left) :]
        except OSError:
            return False
        return True

    def read(self, start: int, stop: int) -> NDArray[Any]:
        assert self._file
        records = np.empty(stop - start, self._kind)
        try:
            self._file.seek(start * self._kind.itemsize)
            if self._file.readinto(records.view(np.uint8).data) < records.nbytes:
                raise OSError("it is cut short")
        except OSError as error:
            why = f"a temporary file in {tempfile.gettempdir()} cannot be read back"
            raise NettimerError(f"{why}: {error.strerror or error}") from error
        return records
