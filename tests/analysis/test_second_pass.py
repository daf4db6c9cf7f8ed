"""A report reads its capture twice, and gets the same packets both times."""

from dataclasses import replace

import numpy as np
import pytest
from support import links

from nettimer_py.analysis.sources.captures import PacketSource
from nettimer_py.capture.packets import joined
from nettimer_py.options.inputs import Inputs
from nettimer_py.simulator.capture import write_pcap
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

PACKETS = tcp_transfer(links(), Transfer(segments=300))[-1]
FAULTS = {
    "none": lambda number, time_s: time_s,
    "disorder": lambda number, time_s: time_s - 0.005 * (number % 50 == 49),
    "a step": lambda number, time_s: time_s - 3600 * (number > 200),
    "made-up times": lambda number, time_s: number * 1e-6,
}


@pytest.mark.parametrize("filters", [{}, {"end": "+0.2"}])
@pytest.mark.parametrize("fault", FAULTS)
def test_what_was_mended_is_mended_again(save, fault, filters):
    packets = [replace(one, time_s=FAULTS[fault](n, one.time_s)) for n, one in enumerate(PACKETS)]
    source = PacketSource(Inputs.of(save(packets), None, None, **filters))
    first = [packet for batch in source for packet in batch.tolist()]
    assert [packet for batch in source.again() for packet in batch.tolist()] == first
    assert len(first) > 100


def test_what_a_file_gained_since_is_not_taken_unchecked(save):
    source = PacketSource(Inputs.of(path := save(PACKETS), None, None))
    first = joined(list(source))
    write_pcap(path, PACKETS + PACKETS)
    np.testing.assert_array_equal(joined(list(source.again())), first)
