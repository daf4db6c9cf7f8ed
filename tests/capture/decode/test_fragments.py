"""A fragmented datagram becomes one packet, when its last missing part arrives."""

import itertools
import struct

import builders as b
import pytest

from nettimer_py.capture.decode.fragments import DATAGRAM_SLOTS, MAX_SILENCE_NS

DATAGRAM = b.udp(b"\x01\x02\x03\x04" + bytes(2988))  # 3000 bytes


def ipv4_fragments(payload=DATAGRAM, protocol=17, size=1480, **header):
    frames = []
    for at in range(0, len(payload), size):
        field = at // 8 | (0x2000 if at + size < len(payload) else 0)
        frames.append(
            b.ethernet(b.ipv4(payload[at : at + size], protocol, fragment=field, **header))
        )
    return frames


def ipv6_fragments(payload=DATAGRAM, size=1448):
    frames = []
    for at in range(0, len(payload), size):
        header = struct.pack(">BxHI", 17, at | (at + size < len(payload)), 0xDEADBEEF)
        frames.append(b.ethernet(b.ipv6(header + payload[at : at + size], 44)))
    return frames


def read(frames, **options):
    return b.read_bytes(b.pcap(b.snapped(b.timed(frames), 128)), **options)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize(("fragments", "header"), [(ipv4_fragments(), 20), (ipv6_fragments(), 48)])
def test_fragments_in_any_order(fragments, header, order):
    packets, tally = read([fragments[i] for i in order], batch_packets=1)
    fields = ["frame", "time_ns", "ip_bytes", "payload_bytes", "dport", "head"]
    assert packets[fields].tolist() == [
        (3, b.START_NS + 2_000_000, 3000 + 3 * header, 2992, 9000, 0x01020304)
    ]
    assert tally.skipped == {"fragment": 2}


def test_a_repeated_fragment_does_not_stand_in_for_a_missing_one():
    first, middle, last = ipv4_fragments()
    packets, _ = read([first, first, last, middle])
    assert packets[["frame", "ip_bytes"]].tolist() == [(4, 3060)]


@pytest.mark.parametrize("order", ["aAbBcC", "abAcBC", "abcABC"])
def test_fragments_that_a_router_recorded_coming_and_going_make_two_copies(order):
    frames = dict(zip("abcABC", ipv4_fragments() + ipv4_fragments(ttl=63), strict=True))
    packets, _ = read([frames[name] for name in order])
    assert packets[["ttl", "ip_bytes"]].tolist() == [(64, 3060), (63, 3060)]


def test_fragments_that_took_routes_of_different_lengths_make_one_packet():
    packets, _ = read([*ipv4_fragments()[:2], ipv4_fragments(ttl=63)[2]])
    assert packets["ip_bytes"].tolist() == [3060]


def test_interleaved_datagrams_are_kept_apart():
    datagrams = [ipv4_fragments(), ipv4_fragments(ident=8), ipv4_fragments(src="192.0.2.9")]
    packets, _ = read(itertools.chain(*zip(*datagrams, strict=True)))
    assert packets[["frame", "ip_bytes"]].tolist() == [(7, 3060), (8, 3060), (9, 3060)]


def test_an_identification_can_be_used_again():
    packets, _ = read(ipv4_fragments() * 2)
    assert packets["frame"].tolist() == [3, 6]


@pytest.mark.parametrize(("gap_ns", "count"), [(MAX_SILENCE_NS, 1), (MAX_SILENCE_NS + 1, 0)])
def test_stale_fragments_are_forgotten(gap_ns, count):
    packets, _ = b.read_bytes(b.pcap(b.timed(ipv4_fragments(), gap_ns)))
    assert len(packets) == count


def test_a_datagram_that_takes_over_a_slot_inherits_nothing():
    old, new = ipv4_fragments(ident=7), ipv4_fragments(ident=7 + DATAGRAM_SLOTS)
    packets, tally = read([old[0], old[1], new[2], new[1], new[0], old[2]])
    assert packets[["frame", "ip_id"]].tolist() == [(5, 7 + DATAGRAM_SLOTS)]
    assert tally.skipped == {"fragment": 5}


def test_a_tcp_header_spread_over_fragments():
    packets, _ = read(ipv4_fragments(b.tcp(bytes(12), seq=77, flags=0x18), 6, size=8))
    assert packets[["seq", "tcp_flags", "payload_bytes"]].tolist() == [(77, 0x18, 12)]


def test_a_fragmented_tunnel_gives_the_inner_packet_at_its_own_size():
    gtp = bytes.fromhex("30ff 05dc 00000001") + b.ipv4(b.tcp(bytes(1460)))
    packets, _ = read(ipv4_fragments(b.udp(gtp, dport=2152)))
    assert packets[["frame", "dport", "ip_bytes"]].tolist() == [(2, 80, 1500)]


def test_fragments_inside_a_tunnel():
    vxlan = bytes.fromhex("08000000 00002a00")
    frames = [b.ethernet(b.ipv4(b.udp(vxlan + f, dport=4789), 17)) for f in ipv4_fragments()]
    packets, tally = read(frames)
    assert packets[["dport", "ip_bytes"]].tolist() == [(9000, 3060)]
    assert tally.skipped == {"fragment": 2}
