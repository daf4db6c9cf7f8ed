"""Which name and application a flow gets."""

import random
import struct

import builders as b
import numpy as np
import pytest
from named import (
    CLIENT,
    RESOLVER,
    SERVER,
    carrying,
    connection,
    hello,
    lookup,
    request,
    written,
)

import nettimer_py as nt
from nettimer_py.capture.packets import TCP, UDP
from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.tally import Tally
from nettimer_py.pipeline.names.book import NameBook
from nettimer_py.simulator.capture import EPOCH_NS, Packet


@pytest.fixture
def named(tmp_path):
    """The name and application of each connection, on which its two directions must agree."""

    def named(packets, snap_bytes=65535):
        flows = nt.analyze(written(tmp_path / "a.pcap", packets, snap_bytes))
        out, back = flows[flows["dport"] == 443], flows[flows["sport"] == 443]
        assert list(out["dst_name"]) == list(back["src_name"])
        assert list(out["application"]) == list(back["application"])
        assert {*out["src_name"], *back["dst_name"]} == {""}
        return list(zip(out["dst_name"], out["application"], strict=True))

    return named


def test_every_address_of_an_answer_has_the_name_that_was_asked_for(named):
    packets = lookup(1, "WWW.Example.com", "198.51.100.8", SERVER) + connection(2)
    packets += lookup(3, "six.example.com", "2001:db8::9")
    packets += connection(4, client="2001:db8::7", server="2001:db8::9")
    packets += connection(5, server="198.51.100.10")
    assert named(packets) == [("www.example.com", ""), ("six.example.com", ""), ("", "")]


def test_of_many_names_it_is_this_clients_last_before_the_flow(named):
    packets = lookup(1, "old.test", SERVER) + lookup(2, "mine.test", SERVER)
    packets += lookup(3, "theirs.test", SERVER, client="192.0.2.8") + connection(4)
    packets += lookup(4.01, "next.test", SERVER) + connection(5, port=40001)
    assert named(packets) == [("mine.test", ""), ("next.test", "")]


def test_a_connections_own_name_wins_over_dns_and_names_no_other(named):
    packets = lookup(1, "dns.test", SERVER) + connection(2, hello("tls.test"))
    packets += connection(3, request("http.test:8080"), request("later.test"), port=40001)
    packets += connection(4, b"SSH-2.0-x\r\n", port=40002)
    packets += connection(5, request(SERVER), port=40003)
    expected = [("tls.test", "tls"), ("http.test", "http"), ("dns.test", ""), ("dns.test", "http")]
    assert named(packets) == expected


def test_a_port_that_is_used_again_has_each_connections_name(named):
    packets = connection(1, hello("a.test")) + connection(200, hello("b.test")) + connection(400)
    assert named(packets) == [("a.test", "tls"), ("b.test", "tls"), ("", "")]


@pytest.mark.parametrize("ends", [{}, {"client": "2001:db8::7", "server": "2001:db8::9"}])
@pytest.mark.parametrize("size", [1400, 1635, 536])
def test_a_hello_may_span_segments(named, size, ends):
    segments = b.split(hello("late.example.com", before_bytes=1500), size)
    assert named(connection(1, *segments, **ends)) == [("late.example.com", "tls")]


@pytest.mark.parametrize(("opening", "application"), [(hello, "tls"), (request, "http")])
def test_a_cut_opening_gives_the_whole_name_or_none(named, opening, application):
    payload = opening("www.example.com")
    end = 54 + payload.index(b".com") + 4
    assert named(connection(1, payload), end + 2) == [("www.example.com", application)]
    assert named(connection(1, payload), end - 1) == [("", application)]
    assert named(connection(1, payload), 64) == [("", application)]


def test_an_answer_that_is_cut_keeps_the_addresses_before_the_cut(named):
    packets = lookup(1, "a.test", SERVER, "198.51.100.10") + connection(2)
    packets += connection(3, server="198.51.100.10")
    assert named(packets, len(packets[1].frame()) - 1) == [("a.test", ""), ("", "")]


def test_rtp_is_known_by_its_counter(tmp_path):
    def stream(port, step):
        headers = (struct.pack("!BBHII", 0x80, 0, n * step, n, 9) for n in range(20))
        return [
            carrying(n / 50, CLIENT, port, SERVER, port, header + bytes(160), protocol=UDP)
            for n, header in enumerate(headers)
        ]

    flows = nt.analyze(written(tmp_path / "a.pcap", stream(5004, 1) + stream(5006, 999)))
    assert list(flows["application"]) == ["rtp", ""]


def test_damaged_messages_give_a_valid_name_or_none(named):
    rng, packets = random.Random(1), []

    def damaged(payload):
        changed = bytearray(payload[: rng.randint(6, 2 * len(payload))])
        for _ in range(rng.randint(0, 3)):
            changed[rng.randrange(len(changed))] = rng.choice([0, 0xC0, 0xFF, rng.randrange(256)])
        return bytes(changed)

    for n in range(1, 1500):
        answer = damaged(lookup(n, "a.example.com", SERVER)[1].payload)
        packets.append(carrying(n, RESOLVER, 53, CLIENT, 5300, answer, protocol=UDP))
        opening = rng.choice([hello("b.example.com", 0, 0), request("c.example.com"), bytes(9)])
        packets += connection(n + 0.5, damaged(opening), port=10000 + n)
    names = {name for name, _ in named(packets)}
    assert names > {"a.example.com", "b.example.com", "c.example.com"}
    assert set("".join(names)) <= set("abcdefghijklmnopqrstuvwxyz0123456789._-")


def read_into(book, path):
    packets = np.concatenate([*read_packets([path], Tally(on_names=book.add), batch_packets=500)])
    return packets[(packets["protocol"] == TCP) & (packets["dport"] == 443)]


def test_a_lookup_is_timed_from_its_first_query(tmp_path):
    first, _ = lookup(1, "a.test", SERVER, took_s=0)
    packets = [first, *lookup(6.5, "a.test", SERVER, took_s=0.5), *connection(7)]
    syn = read_into(book := NameBook(), written(tmp_path / "a.pcap", packets))
    (found,), (name,) = book.lookups_before(syn, syn["time_ns"])
    assert (name, found["query_frame"], found["answer_frame"]) == ("a.test", 1, 3)
    assert (found["asked_ns"] - EPOCH_NS, found["time_ns"] - EPOCH_NS) == (1e9, 6.5e9)


def test_a_full_book_keeps_the_names_of_large_and_of_recent_flows(tmp_path):
    packets = []
    for n in range(1, 1000):
        packets += lookup(n, f"n{n}.test", f"10.0.{n >> 8}.{n & 255}")
    packets += [Packet(100.1 + n / 1e4, CLIENT, 1, "10.0.0.100", 443, 9) for n in range(1000)]
    packets += [Packet(1001, CLIENT, 1, host, 443) for host in ("10.0.1.44", "10.0.3.231")]
    flows = read_into(book := NameBook(most=64), written(tmp_path / "a.pcap", packets))[-3:]
    assert list(book.lookups_before(flows, flows["time_ns"])[1]) == ["n100.test", "", "n999.test"]
