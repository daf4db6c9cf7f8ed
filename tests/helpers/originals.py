"""The clean captures that the tests of capture forms start from, and how results are compared."""

import functools
import json
from typing import NamedTuple
from unittest import mock

import builders as b
import pandas as pd
from support import SAMPLES, links

import nettimer_py as nt
from nettimer_py.pipeline.sources import captures
from nettimer_py.simulator.capture import Clock
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

COUNTS = ["packets", "payload_bytes"]
_SNAP_BYTES = 128


class Original(NamedTuple):
    frames: list[b.Frame]  # plain Ethernet, at whole microseconds; the first is the sender's SYN
    capacity_bps: float

    def is_data_direction(self, frame: b.Frame) -> bool:
        source = slice(22, 38) if frame.data[b.ETHERNET_BYTES] >> 4 == 6 else slice(26, 30)
        return frame.data[source] == self.frames[0].data[source]


@functools.cache
def original(name: str) -> Original:
    """A sample capture by its name, or "simulated": IPv6 and whole segments, at the receiver."""
    if name != "simulated":
        truth = json.loads((SAMPLES / "truth.json").read_text())[f"{name}.pcap"]
        return Original(b.pcap_frames((SAMPLES / f"{name}.pcap").read_bytes()), truth)
    transfer = Transfer(segments=300, mss=1428, src="2001:db8::1", dst="2001:db8::2")
    packets, clock = tcp_transfer(links(10e6, load=0.2), transfer)[-1], Clock(tick_ns=1000)
    frames = [b.Frame(clock.read_ns(p.time_s), data := p.frame(), len(data)) for p in packets]
    return Original(b.snapped(frames, _SNAP_BYTES), 10e6)


def analyzed(capture: bytes, **options) -> pd.DataFrame:
    """The flows of a capture on standard input, after checking its account of packets."""
    # A busy machine must not look like a pipe that has gone silent.
    with b.piped([capture]), mock.patch.object(captures, "PIPE_PATIENCE_S", 60):
        flows = nt.analyze("-", **options)
    account = flows.attrs["capture"]
    assert account["packets"] == account["used"] + sum(account["skipped"].values())
    assert flows["packets"].sum() == account["used"]
    return flows


@functools.cache
def clean(name: str) -> pd.DataFrame:
    """The data direction is the first row."""
    return analyzed(b.pcap(original(name).frames))


def assert_same(flows: pd.DataFrame, expected: pd.DataFrame, but=()) -> None:
    """Every column is exactly equal, and there is an estimate to compare."""
    assert expected["capacity_bps"].notna().any()
    flows, expected = (table.drop(columns=list(but)) for table in (flows, expected))
    pd.testing.assert_frame_equal(flows, expected, check_exact=True, check_categorical=False)
