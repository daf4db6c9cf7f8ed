"""A temporary file without a name, for records that need not be in memory."""

import tempfile
import weakref
from collections.abc import Iterator
from io import FileIO
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nettimer_py.errors import NettimerError

Places = NDArray[np.integer[Any]]

MOST_HELD_BYTES = 1 << 21


class ScratchFile:
    """Holds records of one type at numbered places. The file is made when it is first needed."""

    def __init__(self, kind: np.dtype[Any]) -> None:
        self._kind = kind
        self._file: FileIO | None = None

    def close(self) -> None:
        if self._file:
            self._file.close()

    def write(self, places: Places, records: NDArray[Any]) -> bool:
        """False if the file cannot take them all. Other places keep their records even then."""
        try:
            if not self._file:
                self._file = tempfile.TemporaryFile(prefix="nettimer-", buffering=0)
                weakref.finalize(self, self._file.close)
            for left in self._runs(self._file, places, records):
                while left:
                    left = left[self._file.write(left) :]
        except OSError:
            return False
        return True

    def read(self, places: Places) -> NDArray[Any]:
        records = np.empty(len(places), self._kind)
        if not len(places):
            return records
        assert self._file
        try:
            for left in self._runs(self._file, places, records):
                while left:
                    if not (count := self._file.readinto(left)):
                        raise OSError("it is cut short")
                    left = left[count:]
        except OSError as error:
            why = f"a temporary file in {tempfile.gettempdir()} cannot be read back"
            raise NettimerError(f"{why}: {error.strerror or error}") from error
        return records

    def _runs(self, file: FileIO, places: Places, records: NDArray[Any]) -> Iterator[memoryview]:
        """The bytes of each run of neighbours, with the file set to their place."""
        size, data = self._kind.itemsize, records.view(np.uint8).data
        starts = np.flatnonzero(np.diff(places, prepend=-2) != 1)
        edges = [*(starts * size).tolist(), len(data)]
        for place, start, stop in zip(places[starts].tolist(), edges, edges[1:], strict=False):
            file.seek(place * size)
            yield data[start:stop]


class Pile:
    """Records in order, which are added and read in parts. All but the latest wait in a file, if
    one can be written. `piles` is how many share the memory of one."""

    def __init__(self, kind: np.dtype[Any], piles: int = 1) -> None:
        self._file, self._spills = ScratchFile(kind), True
        self._most = max(MOST_HELD_BYTES // piles // kind.itemsize, 1)
        self._stored, self._held = 0, [np.empty(0, kind)]

    def __len__(self) -> int:
        return self._stored + sum(map(len, self._held))

    def __iter__(self) -> Iterator[NDArray[Any]]:
        """At least one part."""
        for start in range(0, self._stored, self._most):
            yield self._file.read(np.arange(start, min(start + self._most, self._stored)))
        yield from self._held

    def add(self, part: NDArray[Any]) -> None:
        self._held.append(part)
        if len(self) - self._stored > self._most:
            while self._spills and len(self._held) > 1:
                first = self._held[1]
                self._spills = self._file.write(self._stored + np.arange(len(first)), first)
                if self._spills:
                    self._stored += len(self._held.pop(1))
