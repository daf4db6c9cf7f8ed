"""What capturing does to packets leaves the clean file's estimate, or as much of it as it can."""

import random
import struct
import zlib
from dataclasses import replace

import builders as b
import pytest
from originals import COUNTS, analyzed, assert_same, clean, original
from support import links, offloaded
from wrappings import VXLAN, WIFI, WIFI_RETRY, WRAPPINGS, wrapped

import nettimer_py as nt
from nettimer_py.simulator.capture import Clock
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

each_original = pytest.mark.parametrize("name", ["receiver", "sender", "simulated"])
COPY_DELAY_NS = 3000


def is_ipv6(frame):
    return frame.data[b.ETHERNET_BYTES] >> 4 == 6


def tcp_at(frame):
    return b.ETHERNET_BYTES + (40 if is_ipv6(frame) else 20)


def assert_near(flows, name, share=0.02):
    """For forms that lose information: one flow has an estimate, and it is nearly the clean one."""
    (capacity_bps,) = flows["capacity_bps"].dropna()
    assert capacity_bps == pytest.approx(clean(name)["capacity_bps"][0], rel=share)


def without_ip_length(frame):
    return b.patched(frame, 18 if is_ipv6(frame) else 16, bytes(2))


def renumbered(frames, by):
    """With `by` added to every sequence and ACK number, and to the edges of SACK blocks."""
    for frame in frames:
        at = tcp_at(frame)
        places = [at + 4, at + 8]
        if frame.data[at + 32 : at + 35] == b"\1\1\5":
            places += range(at + 36, len(frame.data) - 3, 4)
        for place in places:
            (number,) = struct.unpack_from(">I", frame.data, place)
            frame = b.patched(frame, place, struct.pack(">I", (number + by) % 2**32))
        yield frame


def with_copies(frames, copies):
    later = [copy._replace(time_ns=copy.time_ns + COPY_DELAY_NS) for copy in copies]
    return sorted([*frames, *later], key=lambda frame: frame.time_ns)


@each_original
def test_a_snap_length_that_leaves_no_tcp_options(name):
    frames = original(name).frames
    flows = analyzed(b.pcap(b.snapped(frames, 74 if is_ipv6(frames[0]) else 54)))
    assert flows[COUNTS].equals(clean(name)[COUNTS])
    assert_near(flows, name)


def test_a_snap_length_inside_the_tcp_ports_is_the_reason_given():
    frames = original("simulated").frames
    with pytest.warns(nt.NettimerWarning, match="snap length of 128"):
        flows = analyzed(b.pcap(b.snapped(frames, 56)))
    assert flows.attrs["capture"]["skipped"] == {"headers_cut_short": len(frames)}


@each_original
def test_an_ip_length_of_zero(name):
    assert_same(analyzed(b.pcap(map(without_ip_length, original(name).frames))), clean(name))


@pytest.mark.parametrize("hosts", [("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2")])
def test_big_tcp(hosts):
    plan = Transfer(segments=1000, mss=1428, initial_window=100, window=100)
    sent = tcp_transfer(links(1e9), replace(plan, src=hosts[0], dst=hosts[1]))[0]

    def capture(packets):
        frames = []
        for packet in packets:
            headers = replace(packet, payload_bytes=0).frame()
            size = len(headers) + packet.payload_bytes
            frames.append(without_ip_length(b.Frame(Clock().read_ns(packet.time_s), headers, size)))
        return b.pcap(frames)

    joined = offloaded(sent, within_s=1e-4, most=100)
    assert max(packet.payload_bytes for packet in joined) > 65535
    flows, expected = analyzed(capture(joined)), analyzed(capture(sent))
    assert flows["payload_bytes"].equals(expected["payload_bytes"])
    assert flows["capacity_bps"][0] == pytest.approx(expected["capacity_bps"][0], rel=0.01)
    assert flows["capacity_bps"][0] == pytest.approx(1e9, rel=0.02)


@each_original
@pytest.mark.parametrize("link_type", [1, 0x24000001], ids=["undeclared", "declared"])
def test_padding_and_check_sequences(name, link_type):
    frames = []
    for frame in original(name).frames:
        data = b.ethernet(b.ip_packet(frame)).ljust(96, b"\xee")  # more than any ACK needs
        data += struct.pack("<I", zlib.crc32(data))
        frames.append(b.Frame(frame.time_ns, data, len(data)))
    assert_same(analyzed(b.pcap(frames, link_type)), clean(name))


def in_fragments(frames, wrap=b.ethernet, order=list):
    result = []
    for ident, frame in enumerate(frames):
        packet = wrap(b.ip_packet(frame))[b.ETHERNET_BYTES :]
        for data in map(b.ethernet, order(b.fragmented(packet, 1000, ident))):
            result.append(b.Frame(frame.time_ns, data[:200], len(data)))
    return result


@each_original
@pytest.mark.parametrize("order", [list, reversed])
def test_fragments_of_a_tunnel(name, order):
    frames = original(name).frames
    pieces = in_fragments(frames, VXLAN, order)
    flows = analyzed(b.pcap(pieces))
    assert_same(flows, clean(name))
    assert flows.attrs["capture"]["skipped"] == {"fragment": len(pieces) - len(frames)}


@pytest.mark.parametrize(("name", "header_bytes"), [("receiver", 20), ("simulated", 56)])
def test_fragments_of_the_flow_itself_count_with_their_headers(name, header_bytes):
    flows = analyzed(b.pcap(in_fragments(original(name).frames)))
    assert flows[COUNTS].equals(clean(name)[COUNTS])
    expected_bps = clean(name)["capacity_bps"][0] * (1500 + header_bytes) / 1500
    assert flows["capacity_bps"][0] == pytest.approx(expected_bps, rel=0.005)


def mirror_port(frames):
    return b.pcap(with_copies(frames, frames))


def mirror_port_with_a_tag(frames):
    return b.pcap(with_copies(frames, wrapped(frames, WRAPPINGS["vlan"].wrap)))


def any_interface_of_a_router(frames):
    ttl_at = 21 if is_ipv6(frames[0]) else 22
    forwarded = [b.patched(f, ttl_at, bytes([f.data[ttl_at] - 1])) for f in frames]
    link_type, wrap = WRAPPINGS["cooked 2"]
    outgoing = [
        b.patched(f, 4, bytes.fromhex("00000003 0001 04")) for f in wrapped(forwarded, wrap)
    ]
    return b.pcap(with_copies(wrapped(frames, wrap), outgoing), link_type)


def outside_and_inside_a_tunnel(frames):
    return b.pcap(with_copies(wrapped(frames, VXLAN), frames))


def wifi_retries(frames):
    return b.pcap(with_copies(wrapped(frames, WIFI), wrapped(frames, WIFI_RETRY)), 105)


@each_original
@pytest.mark.parametrize(
    "twice",
    [
        mirror_port,
        mirror_port_with_a_tag,
        any_interface_of_a_router,
        outside_and_inside_a_tunnel,
        wifi_retries,
    ],
)
def test_each_packet_twice(name, twice):
    frames = original(name).frames
    flows = analyzed(twice(frames))
    assert_same(flows, clean(name), but=[*COUNTS, "end", "notes", "flags"])
    assert flows["flags"][0] == f"duplicates {clean(name)['flags'][0]}".strip()
    assert flows[COUNTS].equals(2 * clean(name)[COUNTS])
    assert flows.attrs["capture"]["duplicates"] == len(frames)
    assert "duplicate packets" in flows["notes"][0]


@pytest.mark.parametrize("name", ["receiver", "simulated"])
def test_data_alone(name):
    flows = analyzed(b.pcap(filter(original(name).is_data_direction, original(name).frames)))
    assert_near(flows, name)


def test_data_alone_at_the_sender_says_what_it_cannot_see():
    sender = original("sender")
    flows = analyzed(b.pcap(filter(sender.is_data_direction, sender.frames)))
    assert "no ACKs seen" in flows["notes"][0]
    assert flows["confidence"][0] in ("low", "none")


@each_original
def test_acks_alone(name):
    flows = analyzed(
        b.pcap(f for f in original(name).frames if not original(name).is_data_direction(f))
    )
    assert_near(flows, name)
    (data,) = flows[flows["capacity_bps"].notna()].itertuples()
    assert (data.src, data.packets, data.vantage) == (clean(name)["src"][0], 0, "sender")


@each_original
@pytest.mark.parametrize("missed", [3, 100])
def test_no_handshake(name, missed):
    assert_near(analyzed(b.pcap(original(name).frames[missed:])), name)


@each_original
def test_a_tag_in_one_direction(name):
    frames = original(name).frames
    both = zip(frames, wrapped(frames, WRAPPINGS["vlan"].wrap), strict=True)
    mixed = [tagged if original(name).is_data_direction(plain) else plain for plain, tagged in both]
    assert_same(analyzed(b.pcap(mixed)), clean(name))


@each_original
@pytest.mark.parametrize("lost_at_end", [0, 20], ids=["after a close", "with no close seen"])
def test_port_reuse(name, lost_at_end):
    frames = original(name).frames
    first = frames[: len(frames) - lost_at_end]
    again = [f._replace(time_ns=f.time_ns + 2 * 10**9) for f in renumbered(frames, 10**5)]
    flows = analyzed(b.pcap(first + again))
    assert_same(flows[:2], analyzed(b.pcap(first)))
    assert_same(flows[2:].reset_index(drop=True), clean(name), but=["start", "end"])


@each_original
@pytest.mark.parametrize("bytes_before", [1, 200_000])
@pytest.mark.parametrize("edge", [2**31, 2**32])
def test_sequence_wrap(name, bytes_before, edge):
    frames = original(name).frames
    (first_seq,) = struct.unpack_from(">I", frames[0].data, tcp_at(frames[0]) + 4)
    assert_same(analyzed(b.pcap(renumbered(frames, edge - bytes_before - first_seq))), clean(name))


@each_original
def test_packets_that_the_capture_dropped(name):
    rng = random.Random(6)
    flows = analyzed(b.pcap(frame for frame in original(name).frames if rng.random() > 0.1))
    assert_near(flows, name)
    assert "the capture dropped packets" in flows["notes"][0]
    assert "dropped" not in clean(name)["notes"][0]
