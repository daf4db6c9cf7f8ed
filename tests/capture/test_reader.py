"""Sources: batches, compression, pipes, rotated files, and what is said about bad ones."""

import gzip
import itertools
import os
import random
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import builders as b
import numpy as np
import pytest

from nettimer_py.capture.reader import read_packets
from nettimer_py.capture.tally import Tally
from nettimer_py.errors import CaptureError, OptionError

ARP = b.ethernet(bytes(28), 0x0806)


def segments(count, payload_bytes=0):
    """Frames whose sequence numbers count from 0, with payloads that do not compress."""
    rng = random.Random(5)
    return b.timed(
        b.ethernet(b.ipv4(b.tcp(rng.randbytes(payload_bytes), seq=n))) for n in range(count)
    )


@pytest.fixture
def saved(tmp_path):
    def save(data, name="capture"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return save


@pytest.mark.parametrize("batch_packets", [1, 7, 1000, 10**12])
def test_batches_are_full_separate_and_add_up(saved, batch_packets):
    frames = segments(1500, 1400)  # more than one buffer
    frames[::3] = [frame._replace(data=ARP) for frame in frames[::3]]
    tally = Tally()
    batches = list(read_packets([saved(b.pcap(frames))], tally, batch_packets=batch_packets))
    assert all(len(batch) == batch_packets for batch in batches[:-1])
    assert 0 < len(batches[-1]) <= batch_packets
    assert all(batch.flags.c_contiguous for batch in batches)
    expected = [(n + 1, n) for n in range(1500) if n % 3]
    assert np.concatenate(batches)[["frame", "seq"]].tolist() == expected
    assert (tally.packets, tally.used, tally.skipped) == (1500, 1000, {"not_ip": 500})


def test_more_frames_in_a_buffer_than_one_index_holds(saved):
    frames = b.timed([b.ipv4(b.udp(), 17)] * 40_000)
    packets, _ = b.read_files(saved(b.pcap(frames, 101)))
    assert packets["time_ns"].tolist() == [frame.time_ns for frame in frames]


def test_a_batch_must_hold_a_packet():
    with pytest.raises(OptionError, match="batch_packets"):
        b.read_bytes(b.pcap([]), batch_packets=0)


@pytest.mark.parametrize("codec", b.COMPRESSORS)
class TestCompression:
    def test_content_chooses_and_progress_counts_bytes_on_disk(self, saved, codec):
        path, steps = saved(b.COMPRESSORS[codec](b.pcap(segments(600, 1000))), "plain.pcap"), []
        packets, tally = b.read_files(path, progress=steps.append)
        assert packets["seq"].tolist() == list(range(600))
        assert tally.warnings == []
        assert len(steps) > 1
        assert sum(steps) == path.stat().st_size

    @pytest.mark.parametrize("piece_bytes", [1, 10**6])
    def test_joined_and_padded_streams(self, codec, piece_bytes):
        streams = [
            b.COMPRESSORS[codec](part) + bytes(4) for part in b.split(b.pcapng(segments(9)), 333)
        ]
        packets, tally = b.read_bytes(*b.split(b"".join(streams), piece_bytes))
        assert packets["seq"].tolist() == list(range(9))
        assert tally.warnings == []

    @pytest.mark.parametrize(("lost_bytes", "least"), [(1, 600), (200_000, 250)])
    def test_a_cut_stream_gives_its_packets_and_one_warning(self, codec, lost_bytes, least):
        data = b.COMPRESSORS[codec](b.pcap(segments(600, 1000)))
        packets, tally = b.read_bytes(data[:-lost_bytes])
        assert len(packets) >= least
        assert packets["seq"].tolist() == list(range(len(packets)))
        (warning,) = tally.warnings
        assert warning.startswith("standard input: cut short")

    def test_damage(self, codec):
        data = bytearray(b.COMPRESSORS[codec](b.pcap(segments(20, 1000))))
        data[10_000] ^= 0xFF
        with pytest.raises(
            CaptureError, match=f"the {codec} data is damaged before byte {len(data)}"
        ):
            b.read_bytes(bytes(data))

    def test_memory_does_not_grow_with_the_ratio(self, codec):
        b.read_bytes(b.pcapng(segments(1)))  # loads the kernels
        header, filler = b.pcapng([]), b.block(10, bytes(1 << 19))
        data = b.COMPRESSORS[codec](header + filler * 96 + b.enhanced_packet(segments(1)[0]))
        tracemalloc.start()
        try:
            packets, _ = b.read_bytes(data, batch_packets=1)
            peak_bytes = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert len(packets) == 1
        assert peak_bytes < 36 << 20


def test_a_missing_decompressor_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "zstandard", None)
    with pytest.raises(CaptureError, match=r"compressed with zstd; .* pip install zstandard$"):
        b.read_bytes(b"\x28\xb5\x2f\xfd" + bytes(20))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_pipe_hands_on_each_packet_while_it_is_still_open(tmp_path, pack):
    os.mkfifo(tmp_path / "pipe")
    batches = read_packets([tmp_path / "pipe"], Tally())
    capture = b.pcap(segments(3))
    cuts = [0, 24 + 70 + 9, 24 + 140, len(capture)]  # the first leaves part of a record waiting
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(next, batches, None)
        with open(tmp_path / "pipe", "wb", buffering=0) as pipe:
            for seq, (start, end) in enumerate(itertools.pairwise(cuts)):
                pipe.write(pack(capture[start:end]))
                assert waiting.result(timeout=60)["seq"].tolist() == [seq]
                waiting = pool.submit(next, batches, None)
        assert waiting.result(timeout=60) is None


def test_rotated_files_are_read_in_time_order(saved):
    frames = segments(6)
    parts = {
        "cap1": b.pcap(frames[:2]),
        "cap10": gzip.compress(b.pcapng(frames[4:])),
        "cap11": b.pcap([]),
        "cap2": b.pcap(frames[2:4], nano=False),
    }
    paths, steps = [saved(data, name) for name, data in parts.items()], []
    packets, tally = b.read_files(*paths, progress=steps.append)
    assert packets[["frame", "seq"]].tolist() == [(n + 1, n) for n in range(6)]
    assert [os.path.basename(name) for name in tally.files] == ["cap1", "cap2", "cap11", "cap10"]
    assert tally.resolution_ns == 1000
    assert sum(steps) == sum(map(len, parts.values()))


def test_standard_input_keeps_its_place_among_files(saved):
    frames = segments(3)
    with b.piped([b.pcap(frames[:1])]):
        packets, _ = b.read_files(saved(b.pcap(frames[2:]), "b"), "-", saved(b.pcap(frames[1:2])))
    assert packets["seq"].tolist() == [1, 0, 2]


def test_packets_before_damage_come_out_before_the_error(saved):
    batches = read_packets(
        [saved(b.pcap(segments(3)) + b"\xff" * 16 + b.pcap(segments(3))[24:])], Tally()
    )
    assert len(next(batches)) == 3
    with pytest.raises(CaptureError, match="damaged at byte 234"):
        next(batches)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (gzip.compress(b""), "is empty"),
        (b"7z\xbc\xaf\x27\x1c", "not a capture, but a 7z archive; unpack it first"),
        (
            b"\x05VNF",
            "not a capture (no pcap or pcapng header); if Wireshark opens it, save it from there "
            "as pcapng",
        ),
        (b"a", "not a capture (no pcap or pcapng header)"),
        (b"time,size\n1,2\n", "not a capture (no pcap or pcapng header)"),
        (
            gzip.compress(b"text"),
            "not a capture (no pcap or pcapng header inside the gzip compression)",
        ),
        (b.pcap([])[:20], "cut short before the end of its file header"),
        (b.section()[:20], "cut short before the end of its file header"),
        (gzip.compress(b.pcap([]))[:10], "cut short before the end of its file header"),
        (
            gzip.compress(b.pcap([]) + b"\xff" * 16),
            "damaged at byte 24 of the decompressed data: a record has an impossible length",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_content_is_named(saved, content, cause):
    path = saved(content)
    with pytest.raises(CaptureError) as caught:
        b.read_files(path)
    assert str(caught.value) == f"{path}: {cause}"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.pcap", "absent.pcap: no such file"),
        ("two\nlines", r"'two\nlines': no such file"),
        (".", ".: is a directory, not a capture file; `nettimer batch` takes one"),
    ],
)
def test_a_bad_path_is_named(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(CaptureError) as caught:
        b.read_files(name)
    assert str(caught.value) == message


def test_a_missing_file_is_reported_before_any_is_read(saved, tmp_path):
    sources = [saved(b.pcap(segments(3))), tmp_path / "absent"]
    with pytest.raises(CaptureError, match="no such file"):
        next(read_packets(sources, Tally()))


@pytest.mark.skipif(not hasattr(os, "seteuid"), reason="needs POSIX file modes")
def test_no_permission(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "secret").touch(0)
    user = os.geteuid()
    os.seteuid(user or 65534)  # file modes do not stop root
    try:
        with pytest.raises(CaptureError, match=r"^secret: no permission to read it$"):
            b.read_files("secret")
    finally:
        os.seteuid(user)


def test_a_terminal_is_not_waited_on(monkeypatch):
    with b.piped([]), pytest.raises(CaptureError, match="nothing is piped in"):
        monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
        b.read_files("-")
