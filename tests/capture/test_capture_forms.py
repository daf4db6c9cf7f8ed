"""Every container, compression, link layer and tunnel gives the clean file's result."""

import os
import struct
from concurrent.futures import ThreadPoolExecutor

import builders as b
import pytest
from originals import COUNTS, analyzed, assert_same, clean, original
from wrappings import WRAPPINGS, after, in_ethernet, typed, wrapped

import nettimer_py as nt
from nettimer_py.capture.decode.decoder import MOST_HEADERS
from nettimer_py.capture.files.pcapng import MAX_INTERFACES
from nettimer_py.capture.frames import MAX_RECORD_BYTES
from nettimer_py.errors import NettimerError, NettimerWarning

each_original = pytest.mark.parametrize("name", ["receiver", "sender", "simulated"])


def many_interfaces(frames):
    """Packets take turns among interfaces that differ in link type, resolution and offset."""
    offset_s = frames[0].time_ns // 10**9
    parts = [
        b.section(),
        b.interface(1, resolution=None),
        b.interface(101, resolution=12, offset_s=offset_s),
        b.interface(276, resolution=0x80 | 40, offset_s=offset_s),
    ]
    raw, cooked = wrapped(frames, bytes), wrapped(frames, WRAPPINGS["cooked 2"].wrap)
    for place, frame in enumerate(frames):
        since_ns, number = frame.time_ns - offset_s * 10**9, place % 3
        ticks = (frame.time_ns // 1000, since_ns * 1000, since_ns * 2**40 // 10**9 + 1)[number]
        parts.append(b.enhanced_packet((frames, raw, cooked)[number][place], number, ticks=ticks))
    return b"".join(parts)


def many_sections(frames):
    starts = range(0, len(frames), 100)
    return b"".join(b.pcapng(frames[at : at + 100], order="<>"[at // 100 % 2]) for at in starts)


def among_other_blocks(frames):
    others = b.block(4, bytes(4)) + b.block(5, bytes(12)) + b.block(0x80000001, b"local")
    return b.pcapng([]) + b"".join(others + b.obsolete_packet(frame) for frame in frames)


CONTAINERS = {
    "nano big-endian": lambda frames: b.pcap(frames, order=">"),
    "micro": lambda frames: b.pcap(frames, nano=False),
    "micro big-endian": lambda frames: b.pcap(frames, nano=False, order=">"),
    "modified": lambda frames: b.pcap(frames, modified=True),
    "version 2.2": lambda frames: b.pcap(frames, nano=False, minor=2),
    "pcapng": b.pcapng,
    "pcapng big-endian": lambda frames: b.pcapng(frames, order=">"),
    "many interfaces": many_interfaces,
    "many sections": many_sections,
    "obsolete and unknown blocks": among_other_blocks,
}


@each_original
def test_the_clean_estimate_is_right(name):
    assert clean(name)["capacity_bps"][0] == pytest.approx(original(name).capacity_bps, rel=0.05)


@each_original
@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(name, container):
    assert_same(analyzed(CONTAINERS[container](original(name).frames)), clean(name))


@each_original
@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_links_and_tunnels(name, wrapping):
    link_type, wrap = WRAPPINGS[wrapping]
    assert_same(analyzed(b.pcap(wrapped(original(name).frames, wrap), link_type)), clean(name))


def test_simple_blocks_are_counted_but_have_no_times():
    frames = b.snapped(original("receiver").frames, 66)
    header = b.section() + b.interface(snap_bytes=66)
    with pytest.warns(nt.NettimerWarning, match="hold no times"):
        flows = analyzed(header + b"".join(map(b.simple_packet, frames)))
    assert flows[COUNTS].equals(clean("receiver")[COUNTS])
    assert flows["capacity_bps"].isna().all()


@pytest.mark.parametrize("write", [b.pcap, b.pcapng])
@pytest.mark.parametrize("codec", [*b.COMPRESSORS, None])
def test_content_chooses_and_not_the_name(tmp_path, write, codec):
    path = tmp_path / ("text.csv" if codec else "trace.pcapng.gz")
    path.write_bytes(b.COMPRESSORS.get(codec, bytes)(write(original("sender").frames)))
    assert_same(nt.analyze(path), clean("sender"))


@pytest.mark.parametrize("pack", [bytes, b.COMPRESSORS["gzip"]])
def test_standard_input_in_small_pieces(pack):
    with b.piped(b.split(pack(b.pcapng(original("sender").frames)), 997)):
        assert_same(nt.analyze("-"), clean("sender"))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with ThreadPoolExecutor(1) as writer:
        writer.submit(pipe.write_bytes, b.pcap(original("receiver").frames))
        flows = nt.analyze(pipe)
    assert_same(flows, clean("receiver"))


@each_original
def test_rotated_files_in_any_order_and_form(tmp_path, name):
    frames = original(name).frames
    (tmp_path / "c").write_bytes(b.pcap(frames[:101], nano=False))
    (tmp_path / "a").write_bytes(b.COMPRESSORS["xz"](b.pcapng(frames[101:300])))
    (tmp_path / "b").write_bytes(b.pcap(frames[300:]))
    assert_same(nt.analyze(sorted(tmp_path.iterdir())), clean(name))


def test_the_two_ends_may_differ_in_form(tmp_path):
    sent, received = (original(f"pair_{end}").frames for end in ("sender", "receiver"))

    def both(sender, receiver):
        (tmp_path / "s").write_bytes(sender)
        (tmp_path / "r").write_bytes(receiver)
        return nt.analyze(sender=tmp_path / "s", receiver=tmp_path / "r")

    mirrored = b.pcapng(wrapped(received, WRAPPINGS["erspan 3"].wrap))
    flows = both(many_interfaces(sent), b.COMPRESSORS["gzip"](mirrored))
    assert_same(flows, both(b.pcap(sent), b.pcap(received)))
    with pytest.warns(NettimerWarning, match="look swapped"):
        both(mirrored, b.pcap(sent))
    with pytest.raises(NettimerError, match="share no packet"):
        both(b.pcap(original("sender").frames), mirrored)


@pytest.mark.parametrize("write", [b.pcap, b.pcapng])
@pytest.mark.parametrize("kept_bytes", [5, 50], ids=["in a record header", "in a packet"])
def test_a_cut_file_gives_its_whole_packets_and_one_warning(write, kept_bytes):
    frames = original("receiver").frames
    whole = write(frames[:600])
    with pytest.warns(NettimerWarning, match=f"cut short.* byte {len(whole)}$") as caught:
        flows = analyzed(write(frames)[: len(whole) + kept_bytes])
    assert len(caught) == 1
    assert_same(flows, analyzed(whole))


@pytest.mark.parametrize("write", [b.pcap, b.pcapng])
@pytest.mark.parametrize("filler", [b"\0", b"\xff"])
def test_damage_in_the_middle_names_its_byte(write, filler):
    frames = original("receiver").frames
    data, at = write(frames), len(write(frames[:600]))
    with pytest.raises(NettimerError, match=f"damaged at byte {at}: .* impossible length"):
        analyzed(data[:at] + filler * 512 + data[at + 512 :])


def test_an_unknown_link_type_is_skipped_counted_and_named():
    frames = original("receiver").frames
    packets = (b.enhanced_packet(frame, number) for frame in frames for number in (0, 1))
    flows = analyzed(b.pcapng([]) + b.interface(220) + b"".join(packets))
    assert_same(flows, clean("receiver"))
    assert flows.attrs["capture"]["skipped"] == {"unknown_link_type_220": len(frames)}


def test_the_limit_on_a_pcapng_block():
    capture = b.pcapng(original("receiver").frames)
    assert_same(analyzed(capture + b.block(10, bytes(MAX_RECORD_BYTES - 12))), clean("receiver"))
    with pytest.raises(NettimerError, match=f"byte {len(capture)}: .* impossible length"):
        analyzed(capture + struct.pack("<III", 10, MAX_RECORD_BYTES + 4, 0) + capture[-2000:])


@pytest.mark.parametrize(("snap_bytes", "most"), [(96, 262144), (2**32 - 1, MAX_RECORD_BYTES)])
def test_the_limit_on_a_pcap_record(snap_bytes, most):
    frames = original("receiver").frames

    def ending_with(size):
        data = b.pcap([*frames, b.Frame(frames[-1].time_ns, bytes(size), size), *frames[-2:]])
        return data[:16] + struct.pack("<I", snap_bytes) + data[20:]

    assert analyzed(ending_with(most))["capacity_bps"][0] == clean("receiver")["capacity_bps"][0]
    with pytest.raises(NettimerError, match="a record has an impossible length"):
        analyzed(ending_with(most + 1))


def test_the_limit_on_interfaces():
    packets = (b.enhanced_packet(f, MAX_INTERFACES - 1) for f in original("receiver").frames)
    capture = b.section() + b.block(1, b"\1" + bytes(7)) * (MAX_INTERFACES - 1) + b.interface()
    capture += b"".join(packets)
    refusal = f"byte {len(capture)}: .* more than {MAX_INTERFACES} interfaces"
    with pytest.raises(NettimerError, match=refusal):
        analyzed(capture + b.interface())


def test_the_limit_on_layers():
    frames = original("receiver").frames
    deepest = in_ethernet(typed("8100 0064" * (MOST_HEADERS - 1)))
    assert_same(analyzed(b.pcap(wrapped(frames, deepest))), clean("receiver"))
    deeper = in_ethernet(after("8100 0064" * MOST_HEADERS, typed("")))
    flows = analyzed(b.pcap(wrapped(frames, deeper)))
    assert flows.attrs["capture"]["skipped"] == {"too_many_layers": len(frames)}


def test_the_limit_on_flows_evicts_a_scan_and_keeps_the_transfer():
    frames = []
    for place, frame in enumerate(original("receiver").frames):
        scan = b.ethernet(b.ipv4(b.tcp(dport=place, flags=0x02)))
        frames += [frame, b.Frame(frame.time_ns, scan, len(scan))]
    with pytest.warns(NettimerWarning, match="more than 50 flows were open at once"):
        flows = analyzed(b.pcap(frames), max_flows=50)
    assert flows.attrs["capture"]["flows_evicted"] >= len(frames) // 2 - 52
    assert_same(flows[:2], clean("receiver"))
