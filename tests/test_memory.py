"""Claiming an array's pages ahead of their use."""

import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from nettimer_py.runtime.memory import claim_ahead


def resident_bytes():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) * 1024


def claimed(array):
    claim_ahead(array)
    for thread in threading.enumerate():
        if thread.name == "nettimer-memory":
            thread.join()
    return array


def test_what_is_in_an_array_stays():
    values = np.arange(1_000_003)
    np.testing.assert_array_equal(claimed(values.copy()[1:]), values[1:])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is asked")
def test_no_more_is_claimed_than_the_array():
    whole, before = np.zeros(400 << 20, np.uint8), resident_bytes()
    claimed(whole[: 10 << 20])
    assert resident_bytes() - before < 100 << 20
