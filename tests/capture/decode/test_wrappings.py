"""The table of wrappings is complete, and Wireshark reads its frames as nettimer does."""

import subprocess

import builders as b
from support import need_programs
from wrappings import BEYOND_TSHARK, WRAPPINGS

from nettimer_py.capture.decode.layers import LINK_TYPES

# Version 4.0 lacks the first two, and guesses a pseudowire only by known makers' addresses.
NOT_IN_WIRESHARK = {"bare mpls", "pktap 2", "pseudowire", *BEYOND_TSHARK}


def test_every_link_type_has_a_wrapping():
    assert {wrapping.link_type for wrapping in WRAPPINGS.values()} == set(LINK_TYPES)


def test_wireshark_finds_the_same_segment_in_each(tmp_path):
    need_programs("tshark")
    names = [name for name in WRAPPINGS if name not in NOT_IN_WIRESHARK]
    capture = b.section()
    for number, name in enumerate(names):
        link_type, wrap = WRAPPINGS[name]
        ip = b.ipv6 if link_type == 229 else b.ipv4
        (frame,) = b.timed([wrap(ip(b.tcp(bytes(100 + number), sport=1 + number)))])
        capture += b.interface(link_type) + b.enhanced_packet(frame, number)
    (tmp_path / "all").write_bytes(capture)
    command = ["tshark", "-nr", tmp_path / "all", "-Tfields", "-etcp.srcport", "-etcp.len"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    packets, _ = b.read_bytes(capture)
    ours = [f"{sport}\t{size}" for sport, size in packets[["sport", "payload_bytes"]].tolist()]
    assert dict(zip(names, lines, strict=True)) == dict(zip(names, ours, strict=True))
