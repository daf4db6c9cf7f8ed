"""Multipath TCP's subflows are held by the receive window that they share."""

import struct

import builders as b
import pytest

import nettimer_py as nt
from nettimer_py.capture.packets import SYN
from nettimer_py.simulator.path import Link
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

PATH = [Link(1e9, 0.01), Link(5e7, 0.02)]
MSS, IN_FLIGHT, FIRST_SEQ = 1420, 20, 1_000_000
FIRST_DATA_NUMBER = 2**32 - 500_000  # so that the low 32 bits wrap


def dss(packet, subflows, subflow, wide):
    """The connection's data is dealt to the subflows in turn, a segment at a time."""
    code, flag = ("Q", 2) if wide else ("I", 0)
    segment = ((packet.seq if packet.payload_bytes else packet.ack) - FIRST_SEQ) // MSS
    number = FIRST_DATA_NUMBER + MSS * (segment * subflows + subflow * bool(packet.payload_bytes))
    number %= 2 ** (64 if wide else 32)
    if not packet.payload_bytes:
        body = struct.pack(">BB" + code, 0x20, 1 | flag, number)
    else:
        flags = 5 | flag | flag << 2
        body = struct.pack(f">BB{code}{code}IH", 0x20, flags, 1, number, 1 + segment * MSS, MSS)
    option = bytes([30, 2 + len(body)]) + body
    return option + b"\1" * (-len(option) % 4)


def with_option(frame, option):
    header_bytes = (frame[46] >> 4) * 4
    frame = bytearray(frame[: 34 + header_bytes] + option + frame[34 + header_bytes :])
    frame[16:18], frame[46] = struct.pack(">H", len(frame) - 14), header_bytes + len(option) << 2
    return bytes(frame)


@pytest.fixture
def causes(tmp_path):
    def causes(subflows=2, tap=0, wide=False, snap_bytes=128, spare_window=1, column="limited_by"):
        frames = []
        for subflow in range(subflows):
            transfer = Transfer(
                segments=900,
                mss=MSS,
                window=IN_FLIGHT,
                start_s=0.007 * subflow,
                src=f"192.0.2.{1 + subflow}",
                receive_window_bytes=spare_window * subflows * IN_FLIGHT * MSS + 1024,
            )
            for packet in tcp_transfer(PATH, transfer)[tap]:
                frame = packet.frame()
                if not packet.flags & SYN:
                    frame = with_option(frame, dss(packet, subflows, subflow, wide))
                frames.append(b.Frame(b.START_NS + round(packet.time_s * 1e9), frame, len(frame)))
        (path := tmp_path / "mptcp.pcap").write_bytes(b.pcap(b.snapped(sorted(frames), snap_bytes)))
        rows = nt.analyze(path)
        return list(rows[column][rows["payload_bytes"] > 0])

    return causes


@pytest.mark.parametrize("wide", [False, True], ids=["32 bits", "64 bits"])
@pytest.mark.parametrize("subflows", [1, 2, 4])
def test_subflows_that_fill_their_shared_window_are_held_by_the_receiver(causes, subflows, wide):
    assert causes(subflows, wide=wide) == ["receiver"] * subflows


@pytest.mark.parametrize("view", [{"tap": 1}, {"tap": -1}, {"snap_bytes": 68}, {"snap_bytes": 74}])
def test_the_sender_is_not_blamed_where_the_shared_window_is_hidden(causes, view):
    found = causes(**view)
    assert len(found) == 2 and set(found) <= {"receiver", "unknown"}


def test_a_subflow_is_given_its_part_of_the_window(causes):
    assert causes(column="window_bytes") == pytest.approx([IN_FLIGHT * MSS] * 2, rel=0.1)


def test_a_shared_window_with_room_is_not_blamed(causes):
    assert causes(spare_window=4) == ["unknown"] * 2
