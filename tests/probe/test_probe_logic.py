"""The sender's schedules on the simulator, and the listener's protocol, all without sockets."""

import itertools
import random

import dpkt
import pytest
from channel import Simulated
from support import links

from nettimer_py.probe import listener, protocol, saving, schedules
from nettimer_py.probe.endpoint import Datagram
from nettimer_py.probe.ledger import Ledger, Probe
from nettimer_py.probe.protocol import NO_TOKEN, Arrival, Kind, Message


def runs_of(channel, most=20, largest_bytes=1500):
    return list(itertools.islice(schedules.capprobe(channel, largest_bytes), most))


def test_capprobe_on_an_idle_path_takes_two_short_runs():
    runs = runs_of(Simulated(links(10e6)))
    assert [run.size_bytes for run in runs] == [700, 900]
    assert all(40 <= run.pairs <= 60 for run in runs)
    assert [run.capacity_bps for run in runs] == pytest.approx([10e6] * 2, rel=0.001)


@pytest.mark.parametrize("seed", range(5))
def test_capprobe_converges_through_load_and_loss(seed):
    runs = runs_of(Simulated(links(10e6, load=0.5, loss=0.05), seed))
    assert len(runs) < 20
    assert [run.capacity_bps for run in runs[-2:]] == pytest.approx([10e6] * 2, rel=0.05)


def test_capprobe_shrinks_its_packets_when_no_pair_arrives():
    runs = runs_of(Simulated(links(loss=1.0)), most=12)
    assert [run.size_bytes for run in runs[:3]] == [700, 560, 448]
    assert runs[-1] == schedules.Run(100, 100, False)


GOOD, QUEUED, NOISY = (True, 10e6, 2), (False, 10e6, 50), (False, 10e6, 51)


@pytest.mark.parametrize(
    ("verdicts", "sizes"),
    [
        ([GOOD, (True, 10.4e6, 2)], [700, 900]),
        ([GOOD, (True, 10.6e6, 2), GOOD, GOOD], [700, 900, 700, 900]),
        ([QUEUED, GOOD, GOOD], [700, 560, 720]),
        ([NOISY, GOOD, GOOD], [700, 840, 1080]),
        ([GOOD, QUEUED, GOOD, GOOD], [700, 900, 560, 720]),
        ([GOOD, NOISY, GOOD, GOOD], [700, 900, 840, 1080]),
        ([NOISY] * 4 + [GOOD] * 2, [700, 840, 1008, 1167, 1167, 1500]),
    ],
)
def test_capprobe_follows_the_steps_of_the_paper(verdicts, sizes):
    left = iter(verdicts)
    runs = schedules.search_sizes(lambda size: schedules.Run(size, 100, *next(left)), 1500)
    assert [run.size_bytes for run in runs] == sizes


def test_twins_alternate_and_fit_the_path():
    sizes = [[probe.size_bytes for probe in shot] for shot in schedules.twins(3, 600, 1500)]
    assert sizes == [[594, 606], [606, 594], [594, 606]]
    assert schedules.twins(1, 1500, 1400) == [(Probe(1370), Probe(1400))]


def test_a_round_of_tailgating_has_every_size_and_every_link():
    shots = schedules.tailgate_round(3, 40, 1500, random.Random(0))
    lone = sorted(shot[0].size_bytes for shot in shots if len(shot) == 1)
    assert (lone[0], lone[-1], len(set(lone))) == (40, 1500, 12)
    assert sorted(shots[12:]) == [(Probe(1500, ttl), Probe(40)) for ttl in (1, 2, 3)]


def test_gaps_scatter_around_the_rate():
    rng = random.Random(0)
    gaps = [schedules.gap_s((Probe(625),) * 2, 100e3, rng) for _ in range(2000)]
    assert sum(gaps) / len(gaps) == pytest.approx(0.1, rel=0.03)
    assert 0.05 <= min(gaps) < 0.06 and 0.14 < max(gaps) <= 0.15


def test_the_ledger_keeps_only_whole_pairs_in_order():
    ledger = Ledger()
    shots = [ledger.sent((Probe(100),) * 2, 1000 * n) for n in range(3)]
    seen = [(1, 10), (2, 20), (2, 25), (4, 30), (3, 40), (5, 50), (99, 60), (6, -1)]
    ledger.arrived(Arrival(serial, time_ns, 60, True) for serial, time_ns in seen)
    sent, arrived = ledger.whole_pairs(shots)
    assert (sent.tolist(), arrived.tolist()) == ([[0, 1]], [[10, 20]])
    assert (ledger.lost, ledger.reordered) == (1, 1)


@pytest.mark.parametrize("hosts", [("192.0.2.1", "192.0.2.2"), ("fe80::1%eth0", "fe80::2%eth0")])
def test_dpkt_reads_the_saved_captures(tmp_path, hosts):
    ledger, paths = Ledger(), (tmp_path / "a.pcap", tmp_path / "b.pcap")
    ledger.sent((Probe(1500, 2), Probe(60)), 5 * 10**9)
    ledger.arrived([Arrival(2, 7 * 10**9, 61, True)])
    saving.save(ledger, ((hosts[0], 4000), (hosts[1], 9478)), paths)
    seen = []
    for path in paths:
        with open(path, "rb") as file:
            for time_s, frame in dpkt.pcap.Reader(file):
                if ":" in hosts[0]:
                    ip = dpkt.ip6.IP6(frame)
                    size_bytes, ttl = ip.plen + 40, ip.hlim
                else:
                    ip = dpkt.ip.IP(frame)
                    size_bytes, ttl = ip.len, ip.ttl
                    assert dpkt.in_cksum(frame[:20]) == 0
                seen.append((int(time_s), size_bytes, ttl, ip.udp.dport, ip.udp.data[3]))
    assert seen == [(5, 1500, 2, 9478, 1), (5, 60, 64, 9478, 2), (7, 60, 61, 9478, 2)]


def test_only_a_probe_is_found_in_a_stamped_frame():
    token, headers = b"12345678", bytes(42)
    assert protocol.serial_in_frame(headers + protocol.probe_head(7, token) + b"..", token) == 7
    assert protocol.serial_in_frame(headers + Message(Kind.FETCH, token, 1).pack(), token) is None
    assert protocol.serial_in_frame(headers, token) is None


class Peer:
    def __init__(self, far, port=4000):
        self.far, self.address, self.token, self.now_s = far, ("192.0.2.1", port), NO_TOKEN, 0.0

    def send(self, payload):
        return self.far.answer(Datagram(payload, self.address, 123, True, 61), self.now_s)

    def ask(self, kind, value=0):
        reply = self.send(Message(kind, self.token, 9, value).pack())
        return reply and protocol.parse_message(reply)

    def begin(self):
        self.token = self.ask(Kind.HELLO).token
        return self.ask(Kind.START)

    def probe(self, serials):
        assert not any(self.send(protocol.probe_head(serial, self.token)) for serial in serials)

    def fetch(self, have):
        return [one.serial for one in protocol.parse_arrivals(self.ask(Kind.FETCH, have).body)]


@pytest.fixture
def far():
    return listener.Listener(lambda line: None)


def test_an_unconfirmed_peer_gets_no_more_than_it_sent_and_leaves_no_state():
    reported = []
    peer, rng = Peer(listener.Listener(reported.append)), random.Random(0)
    replies = set()
    for kind, length in itertools.product(range(256), range(30)):
        payload = (b"\xffNT1" + bytes([kind]) + rng.randbytes(30))[:length]
        if reply := peer.send(payload):
            assert len(reply) <= len(payload)
            replies.add(protocol.parse_message(reply).kind)
            assert peer.send(reply) is None  # two listeners cannot keep each other busy
    assert replies == {Kind.OFFER, Kind.UNKNOWN} and not reported


def test_a_token_holds_for_one_address_and_a_short_time(far):
    peer, other = Peer(far), Peer(far, 4001)
    other.token = peer.token = peer.ask(Kind.HELLO).token
    assert other.ask(Kind.START).kind == Kind.UNKNOWN
    peer.now_s = 61
    assert peer.ask(Kind.START).kind == Kind.UNKNOWN
    assert peer.begin() == Message(Kind.READY, peer.token, 9, 61)


def test_arrivals_are_kept_until_they_are_known_to_be_received(far):
    peer = Peer(far)
    peer.begin()
    peer.probe(range(1, 41))
    peer.send(protocol.probe_head(99, b"not mine"))
    assert peer.ask(Kind.START).kind == Kind.READY  # a late copy changes nothing
    assert peer.fetch(0) == peer.fetch(0) == list(range(1, 33))
    assert peer.fetch(32) == list(range(33, 41))
    assert peer.ask(Kind.FETCH, 0) is None and peer.ask(Kind.FETCH, 41) is None


def test_the_listeners_state_is_bounded(far):
    peers = [Peer(far, port) for port in range(listener.MOST_SENDERS + 2)]
    assert [peer.begin().kind for peer in peers[:-1]][-2:] == [Kind.READY, Kind.BUSY]
    peers[0].probe(range(1, 3000))
    assert peers[0].ask(Kind.FETCH).value == listener.MOST_UNFETCHED
    peers[0].ask(Kind.BYE)
    assert [peer.begin().kind for peer in peers[-2:]] == [Kind.READY, Kind.BUSY]
    peers[-1].now_s = peers[1].now_s = listener.SENDER_TIMEOUT_S + 1
    assert peers[-1].begin().kind == Kind.READY
    assert peers[1].ask(Kind.FETCH).kind == Kind.UNKNOWN


def test_with_a_key_only_its_proof_for_that_token_begins_a_probing():
    key, reported = bytes(range(16)), []
    far = listener.Listener(reported.append, key)
    peer, other = Peer(far), Peer(far, 4001)
    assert peer.begin().kind == other.begin().kind == Kind.REFUSED and not reported
    body = protocol.proof(key, Kind.START, peer.token, 9)
    for who, token, kind in (
        (other, other.token, Kind.REFUSED),
        (other, peer.token, Kind.UNKNOWN),
        (peer, peer.token, Kind.READY),
    ):
        reply = who.send(request := Message(Kind.START, token, 9, 0, body).pack())
        assert protocol.parse_message(reply).kind == kind and len(reply) <= len(request)
    assert len(reported) == 1
