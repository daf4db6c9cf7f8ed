"""Write a large capture for speed and memory work. Needs numpy.

It holds copies of the receiver captures of a corpus's ns3 cases, each under its own addresses,
interleaved in time with about 300 running at once.
"""

import argparse
import struct
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.lab.corpus import cases
from nettimer_py.capture.files.pcap_writer import LINK_ETHERNET, NANOSECOND_MAGIC, file_header

SNAP_BYTES = 94
RECORD = np.dtype(
    [
        ("sec", "<u4"),
        ("nsec", "<u4"),
        ("kept", "<u4"),
        ("length", "<u4"),
        ("frame", "u1", SNAP_BYTES),
    ]
)
ADDRESS_OFFSETS = (26, 30)
LONGEST_FLOW_NS = 3e9  # so that a block of flows ends before the next begins
BLOCK_S = 4
MOUSE_PACKETS = 12

Flow = tuple[NDArray[np.int64], NDArray[np.void]]
"""Nanoseconds since the first packet, and the records."""


def load(raw: bytes) -> Flow:
    tick_ns = 1 if struct.unpack_from("<I", raw)[0] == NANOSECOND_MAGIC else 1000
    rows, at = [], 24
    while at < len(raw):
        sec, fraction, kept, length = struct.unpack_from("<4I", raw, at)
        frame = list(raw[at + 16 : at + 16 + kept].ljust(SNAP_BYTES, b"\0"))
        rows.append((sec, fraction * tick_ns, kept, length, frame))
        at += 16 + kept
    records = np.array(rows, RECORD)
    ns = records["sec"].astype(np.int64) * 10**9 + records["nsec"]
    return ns - ns[0], records


def short_flows(corpus: Path, end: str) -> list[Flow]:
    """The same cases for either end."""
    ends = (
        {name: load((folder / f"{name}.pcap").read_bytes()) for name in {"receiver", end}}
        for folder, truth in cases([corpus])
        if truth["family"] == "ns3"
    )
    return [both[end] for both in ends if both["receiver"][0][-1] < LONGEST_FLOW_NS]


def write(out: Path, flows: list[Flow], packets: int, mice: bool) -> None:
    rng, copies, written, second = np.random.default_rng(1), 0, 0, 1_750_000_000
    with out.open("wb") as file:
        file.write(file_header(LINK_ETHERNET, SNAP_BYTES))
        while written < packets:
            times, parts = [], []
            for _ in range(3000 if mice else 300):
                ns, records = flows[rng.integers(len(flows))]
                count = MOUSE_PACKETS if mice and copies % 10 else len(records)
                part, copies = records[:count].copy(), copies + 1
                network = list((copies + (10 << 16)).to_bytes(3, "big"))
                for address in ADDRESS_OFFSETS:
                    part["frame"][:, address : address + 3] = network
                times.append(ns[:count] + rng.integers(10**8))
                parts.append(part)
            ns = np.concatenate(times)
            order = np.argsort(ns, kind="stable")[: packets - written]
            block = np.concatenate(parts)[order]
            block["sec"], block["nsec"] = second + ns[order] // 10**9, ns[order] % 10**9
            rows = block.view("u1").reshape(len(block), -1)
            file.write(rows[np.arange(rows.shape[1]) < 16 + block["kept"][:, None]].tobytes())
            written, second = written + len(block), second + BLOCK_S


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path, help="a folder of cases, or a .tar.xz of one")
    parser.add_argument("out", type=Path)
    parser.add_argument("packets", type=float, help="e.g. 1e7")
    parser.add_argument(
        "--mice",
        action="store_true",
        help=f"cut nine copies in ten to their first {MOUSE_PACKETS} packets, as on a real tap",
    )
    parser.add_argument("--end", choices=["receiver", "sender"], default="receiver")
    args = parser.parse_args()
    if not args.corpus.exists():
        parser.error(f"no such corpus: {args.corpus}")
    if not (flows := short_flows(args.corpus, args.end)):
        parser.error(f"{args.corpus} holds no short ns3 case")
    write(args.out, flows, int(args.packets), args.mice)


if __name__ == "__main__":
    main()
