"""Datagrams that are numbered show which were lost, whatever else happened to their order."""

import random
import struct

import builders as b
import pytest
from support import main_flow

import nettimer_py as nt


def rtp(number, source=11, payload_type=96):
    return struct.pack(">BBHII", 0x80, payload_type, number % 2**16, 90 * number, source)


def iperf3(number, counter="I"):
    return struct.pack(">II" + counter, *divmod(5 * 10**9 + 500 * number, 10**6), number)


FORMATS = {
    "rtp": lambda number: rtp(number + 65_000),
    "iperf3": iperf3,
    "iperf3 with 64 bits": lambda number: iperf3(number, "Q"),
    "iperf 2": lambda number: struct.pack(">III", number, 1_750_000_000, 500 * number % 10**6),
    "unknown": lambda number: struct.pack(">I", number) + b"some other protocol",
}
KNOWN = list(FORMATS)[:-1]
RTCP = bytes.fromhex("80c80006 0000000b")
STUN = bytes.fromhex("00010050 2112a442 ffffffff")


@pytest.fixture
def capture(tmp_path):
    """Its IP IDs are random, and so say nothing."""

    def capture(openings, snap_bytes=80):
        ids = random.Random(0).sample(range(1, 2**16), len(openings))
        frames = (
            b.ethernet(b.ipv4(b.udp(opening.ljust(200, b"\x55")), 17, ident=ident))
            for opening, ident in zip(openings, ids, strict=True)
        )
        (path := tmp_path / "udp.pcap").write_bytes(b.pcap(b.snapped(b.timed(frames), snap_bytes)))
        return path

    return capture


def delivered(seed, lost=0, late=0, late_by=5):
    """The numbers 1 to 1500 in the order of their arrival."""
    chosen = random.Random(seed).sample(range(20, 1480), lost + late)
    numbers = set(range(1, 1501)) - set(chosen[:lost])
    return sorted(numbers, key=lambda n: n + (late_by + 0.5) * (n in chosen[lost:]))


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize(("lost", "late_by"), [(0, 3), (75, 3), (75, 300), (30, 1100)])
def test_late_datagrams_are_not_lost(capture, name, lost, late_by):
    if name == "unknown":
        late_by = min(late_by, 300)
    path = capture([FORMATS[name](n) for n in delivered(lost, lost, 30, late_by)])
    assert main_flow(path)["loss_share"] == pytest.approx(lost / 1500, abs=1e-6)
    (interval,) = nt.timeline(path, interval=10)["loss_share"]
    assert interval == pytest.approx(lost / 1500, abs=1e-6)


@pytest.mark.parametrize("name", KNOWN)
def test_duplicates_do_not_make_up_for_losses(capture, name):
    numbers = delivered(1, lost=60)
    for place in range(1400, 20, -20):
        numbers.insert(place, numbers[place - 3])
    assert main_flow(capture([FORMATS[name](n) for n in numbers]))["loss_share"] == 0.04


@pytest.mark.parametrize("name", KNOWN)
def test_an_outage_is_counted_whole(capture, name):
    numbers = [*range(1, 500), *range(1000, 2001)]
    assert main_flow(capture([FORMATS[name](n) for n in numbers]))["loss_share"] == 0.25


def bundle(sources, lost_every=None):
    """Streams at different paces, so that their numbers cross, with STUN and RTCP between."""
    openings, numbers = [STUN] * 6, [20_000 + 9 * source for source in range(sources)]
    draw = random.Random(sources)
    for turn, source in enumerate(draw.choices(range(sources), range(sources, 0, -1), k=4000)):
        numbers[source] += 1
        if not (lost_every and turn >= 2000 and turn % lost_every == 0):
            openings.append(rtp(numbers[source], 100 + source, 96 + source % 2))
        openings += [RTCP] * (turn % 50 == 0)
    return openings


@pytest.mark.parametrize("sources", [2, 3, 12])
def test_rtp_streams_on_one_port_have_their_own_numbers(capture, sources):
    assert main_flow(capture(bundle(sources)))["loss_share"] == 0
    assert main_flow(capture(bundle(sources, 25)))["loss_share"] == pytest.approx(0.02, rel=0.05)


def test_rtp_whose_source_was_cut_off_shows_no_false_loss(capture):
    assert main_flow(capture(bundle(2), snap_bytes=48))["loss_share"] == 0


def test_a_stream_that_begins_anew_lost_nothing(capture):
    numbers = [*range(500), *range(30_000, 30_500), *range(9000, 9500)]
    assert main_flow(capture([rtp(n) for n in numbers]))["loss_share"] == 0


def test_random_payload_has_no_counter(capture):
    draw = random.Random(1)
    share = main_flow(capture([draw.randbytes(24) for _ in range(5000)]))["loss_share"]
    assert share != share
