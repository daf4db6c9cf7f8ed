"""Captures whose recorded frame lengths were cut along with their contents."""

import builders as b
import pandas as pd
import pytest
from support import SAMPLES

import nettimer_py as nt
from nettimer_py.errors import NettimerWarning


@pytest.mark.parametrize("name", ["sender.pcap", "receiver.pcap"])
def test_they_are_timed_by_ip_length_and_counted_as_recorded(tmp_path, name):
    frames = b.pcap_frames((SAMPLES / name).read_bytes())
    trimmed = [frame._replace(wire_bytes=len(frame.data)) for frame in frames]
    (path := tmp_path / name).write_bytes(b.pcap(trimmed))
    with pytest.warns(NettimerWarning, match="IP length exceeds"):
        found = nt.analyze(path)
    clean = nt.analyze(SAMPLES / name)
    pd.testing.assert_frame_equal(*(rows.drop(columns="payload_bytes") for rows in (found, clean)))
    lost_bytes = sum(frame.wire_bytes - len(frame.data) for frame in frames)
    assert clean["payload_bytes"].sum() - found["payload_bytes"].sum() == lost_bytes > 0
