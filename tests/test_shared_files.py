"""A read that comes just after its file was closed never takes another file's bytes."""

import io
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from nettimer_py.runtime.shared_files import SharedFile


class Late(io.FileIO):
    """Like a thread that loses the processor between finding the file's number and reading."""

    def __init__(self, path):
        super().__init__(path)
        self.begun, self.resumed = threading.Event(), threading.Event()

    def readinto(self, space):
        number = self.fileno()
        self.begun.set()
        assert self.resumed.wait(60)
        return os.readv(number, [space])


def test_a_late_read_keeps_to_its_own_file_and_then_closes_it(tmp_path):
    for name in ("first", "second"):
        (tmp_path / name).write_text(name)
    shared = SharedFile(late := Late(tmp_path / "first"))
    with ThreadPoolExecutor(1) as thread:
        read = thread.submit(shared.read, 99)
        assert late.begun.wait(60)
        shared.close()
        with open(tmp_path / "second") as second:
            late.resumed.set()
            assert (read.result(), second.read()) == (b"first", "second")
    assert late.closed


def test_an_idle_file_closes_at_once_and_is_read_no_more():
    with SharedFile(file := io.FileIO(__file__)) as shared:
        assert shared.read(3) == b'"""'
    assert file.closed
    with pytest.raises(ValueError, match="closed"):
        shared.read(1)
