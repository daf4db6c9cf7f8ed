"""What waits between a live reader and the analysis."""

import threading
from types import SimpleNamespace

import numpy as np
import pytest

from nettimer_py.capture.packets import PACKET
from nettimer_py.options.inputs import Inputs
from nettimer_py.pipeline.sources.live import InterfaceSource
from nettimer_py.runtime.threads import ahead


def test_short_items_are_joined_in_order_and_an_error_comes_after_them():
    words, made = ["a", "bc", "", "def", "ghijklm", "n", "o"], threading.Event()

    def items():
        yield from words
        made.set()
        raise ValueError("the end")

    got = []
    with pytest.raises(ValueError, match="the end"):
        for item in ahead(items(), depth=5, gather=(4, "".join)):
            assert made.wait(10)  # unjoined, the others would not fit
            got.append(item)
    assert "".join(got) == "".join(words)
    assert got[-3:] == ["def", "ghijklm", "no"]


@pytest.mark.parametrize("size", [1, 2, 4])
def test_what_waits_stays_bounded(size):
    taken, waiting = [0], []

    def items():
        for made in range(1, 2001):
            waiting.append(made - taken[0])
            yield [0] * size

    for batch in ahead(items(), depth=3, gather=(4, np.concatenate)):
        taken[0] += len(batch) // size
    assert taken == [2000] and max(waiting) <= (1 + 3) * 4 // size + 1


@pytest.mark.parametrize("size", [100, 2000, 20_000])
def test_a_tap_is_read_on_through_a_pause_whatever_the_size_of_its_batches(size):
    total, read = 260_000, threading.Event()

    def batches(tally, stop, save):
        for first in range(0, total, size):
            packets = np.zeros(size, PACKET)
            packets["frame"] = np.arange(first, first + size)
            yield packets
        read.set()

    interface = SimpleNamespace(batches=batches, warnings=[])
    source = InterfaceSource(interface, Inputs.of("-", None, None), threading.Event(), None)
    frames = []
    for packets in source._arriving(0):
        assert read.wait(10)
        frames.append(packets["frame"])
    assert np.array_equal(np.concatenate(frames), np.arange(total))
