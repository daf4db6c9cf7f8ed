"""What comes to a tunnel's port is that tunnel only if it parses as one."""

import random

import builders as b
import pytest
from wrappings import SNAP, after, in_udp

h = bytes.fromhex
# For each port, as much of a valid header as leaves the rest to chance.
OPENINGS = {
    4341: "",
    6635: "",
    4754: "0000 0800",
    4789: "08",
    8472: "08",
    4790: "0c000001",
    6081: "0000 86dd",
    5247: "00100300",
    37008: "01000001 01",
    2152: "30ff",
    1701: "0002 0001 0002 0021",
}


@pytest.mark.parametrize("port", OPENINGS)
def test_encrypted_datagrams_stay_one_whole_flow(port):
    draw = random.Random(port)
    payloads = [(h(OPENINGS[port]) + draw.randbytes(200))[:200] for _ in range(10_000)]
    frames = b.timed(map(in_udp(port, bytes), payloads))
    packets, tally = b.read_bytes(b.pcap(frames))
    assert not tally.skipped
    assert set(packets["dport"]) == {port} and set(packets["payload_bytes"]) == {200}


@pytest.mark.parametrize("ip", [b.ipv4, b.ipv6])
def test_fragments_in_a_tunnel_without_a_signature_are_joined(ip):
    pieces = b.fragmented(ip(b.tcp(bytes(500))), 256, 1)
    frames = b.timed(map(in_udp(4341, after("00" * 8)), pieces))
    (packet,), _ = b.read_bytes(b.pcap(frames))
    assert (packet["dport"], packet["payload_bytes"]) == (80, 500)


@pytest.mark.parametrize("order", [1, -1], ids=["straight", "swapped"])
@pytest.mark.parametrize(
    ("control", "more_bytes"),
    [("0801", 0), ("0802", 0), ("080a", 0), ("8801", 2), ("8808", 2), ("8803", 8), ("8841", 2)],
)
def test_capwap_with_the_frame_control_in_either_order(control, more_bytes, order):
    header = "00100300 00000000" + h(control)[::order].hex() + "00" * (22 + more_bytes)
    frame = in_udp(5247, after(header, SNAP))(b.ipv4(b.tcp(b"hello")))
    (packet,), _ = b.read_bytes(b.pcap(b.timed([frame])))
    assert (packet["dport"], packet["payload_bytes"]) == (80, 5)
