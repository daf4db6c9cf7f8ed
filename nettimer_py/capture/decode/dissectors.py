"""Headers that the decoder does not know: have Wireshark look inside, or say what was skipped.

tshark is given those frames alone. Each TCP or UDP packet that it finds is written out again as
bare IP, for the decoder to read.
"""

import contextlib
import io
import socket
import struct
from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from nettimer_py.capture.decode import layers
from nettimer_py.capture.fields import Bytes
from nettimer_py.capture.files import tshark_process
from nettimer_py.capture.files.pcap_writer import LINK_RAW_IP, write_frames
from nettimer_py.capture.files.streams import Stream
from nettimer_py.capture.frames import Frames
from nettimer_py.capture.packets import DIGESTED_BYTES, TCP, UDP
from nettimer_py.errors import NettimerError

_HARMLESS = {  # they never carry a flow
    *(0x0806, 0x0842, 0x8035, 0x8808, 0x8809, 0x8863, 0x888E, 0x88CC, 0x88F7),  # ARP, LLDP, PTP...
    *(layers.IP_PROTOCOL + n for n in (1, 2, 58, 59, 88, 89, 103, 112, 132)),  # ICMP, OSPF, SCTP...
}
_WORTH_ASKING = 0.2  # of the frames at hand; starting tshark takes a third of a second
_MANY_FRAMES = 10  # are worth it among any number
_MOST_TRIES = 4  # that found nothing, for one capture
_DISSECTED_BYTES = 512
_TSHARK_FIELDS = """
    frame.number frame.protocols ip.src ip.dst ip.ttl ip.id ipv6.src ipv6.dst ipv6.hlim
    tcp.srcport tcp.dstport tcp.seq_raw tcp.ack_raw tcp.flags tcp.window_size_value tcp.checksum
    tcp.hdr_len tcp.len tcp.options udp.srcport udp.dstport udp.length udp.checksum udp.payload
""".split()
_ARGUMENTS = [
    *("-o", "tcp.desegment_tcp_streams:FALSE", "-o", "tcp.analyze_sequence_numbers:FALSE"),
    *("-Y", "(tcp || udp) && !icmp && !icmpv6", "-T", "fields", "-E", "occurrence=l"),
    *(f"-e{field}" for field in _TSHARK_FIELDS),
]
_REMEDIES = {
    "headers_cut_short": "they end before the TCP flags; capture again with a snap length of 128",
    "encrypted": "they are encrypted; capture outside the tunnel, or decrypt the file first",
}


class Dissectors:
    """A `decoder.Rescue` that has tshark find the IP packet in frames that the decoder skipped."""

    def __init__(self) -> None:
        self._fruitful: set[int] = set()
        self._barren = set(_HARMLESS)
        self._tries = 0
        self._missing = ""  # why tshark cannot be asked

    def __call__(
        self, data: Bytes, frames: Frames, unknown: NDArray[np.int32]
    ) -> tuple[Bytes, NDArray[np.intp], Frames] | None:
        kinds = {
            kind
            for kind, count in Counter(unknown[unknown > 0].tolist()).items()
            if kind in self._fruitful or self._is_worth_asking(kind, count, len(frames))
        }
        places = np.flatnonzero(np.isin(unknown, list(kinds)))
        if not len(places):
            return None
        try:
            found = sorted(_dissect(data, frames, places))
        except NettimerError as error:
            self._missing = str(error)
            return None
        places = np.array([place for place, _, _ in found], np.intp)
        self._fruitful |= set(unknown[places].tolist())
        self._barren |= kinds - self._fruitful
        self._tries += not found
        index = frames[places]
        index["captured_bytes"] = sizes = np.array([len(head) for _, head, _ in found], np.int64)
        index["offset"], index["link_type"] = np.cumsum(sizes) - sizes, LINK_RAW_IP
        index["wire_bytes"] = [size for _, _, size in found]
        return (
            np.frombuffer(bytearray().join(head for _, head, _ in found), np.uint8),
            places,
            index,
        )

    def _is_worth_asking(self, kind: int, count: int, among: int) -> bool:
        is_open = kind not in self._barren and self._tries < _MOST_TRIES and not self._missing
        return is_open and (
            count >= min(_WORTH_ASKING * among, _MANY_FRAMES) or kind >= layers.OTHER_LINK_TYPE
        )

    def why_skipped(self, unread: Counter[int], skipped: Counter[str], frames: int) -> str | None:
        """For a file of so many frames, if most were skipped for a reason that has a remedy."""
        unknown = Counter({kind: n for kind, n in unread.items() if kind not in _HARMLESS})
        if 2 * unknown.total() > frames:
            remedy = self._missing or "tshark finds no TCP or UDP in them either"
            header = _name(unknown.most_common(1)[0][0])
            return f"{unknown.total()} of its {frames} frames were skipped at {header}; {remedy}"
        for reason, remedy in _REMEDIES.items():
            if 2 * skipped[reason] > frames:
                return f"{skipped[reason]} of its {frames} frames were skipped: {remedy}"
        return None


def _name(kind: int) -> str:
    if kind >= layers.OTHER_LINK_TYPE:
        return f"link type {kind - layers.OTHER_LINK_TYPE}"
    if layers.IP_PROTOCOL <= kind < layers.RAW_IP:
        return f"IP protocol {kind - layers.IP_PROTOCOL}"
    is_ethertype = layers.MAX_802_3_LENGTH < kind < layers.IP_PROTOCOL
    return f"EtherType {kind:#06x}" if is_ethertype else "a link header that names no IP"


def _dissect(
    data: Bytes, frames: Frames, places: NDArray[np.intp]
) -> Iterator[tuple[int, bytes, int]]:
    """Each packet's place among the frames, its headers as bare IP, and its whole size."""
    program = tshark_process.find_tshark("looking inside them")
    for link_type in np.unique(frames["link_type"][places]).tolist():
        own = places[frames["link_type"][places] == link_type]
        index = frames[["offset", "captured_bytes", "wire_bytes"]][own].tolist()
        records = ((0, data[at : at + size].tobytes(), max(size, wire)) for at, size, wire in index)
        write_frames(file := io.BytesIO(), link_type, _DISSECTED_BYTES, records)
        file.seek(0)
        with tshark_process.run(program, _ARGUMENTS, Stream(file, "", None)) as run:
            lines = run.output.readall().decode(errors="replace").splitlines()
        for line in lines:
            with contextlib.suppress(KeyError, OSError, ValueError, struct.error):  # cut short
                fields = dict(zip(_TSHARK_FIELDS, line.split("\t"), strict=True))
                yield int(own[int(fields["frame.number"]) - 1]), *_as_bare_ip(fields)


def _as_bare_ip(fields: dict[str, str]) -> tuple[bytes, int]:
    def numbers(layer: str, names: str) -> list[int]:
        return [int(fields[f"{layer}.{name}"] or "0", 0) for name in names.split()]

    stack = fields["frame.protocols"].split(":")
    last = max(n for n, name in enumerate(stack) if name in ("tcp", "udp"))
    if stack[last] == "tcp":
        ends = numbers("tcp", "srcport dstport seq_raw ack_raw")
        flags, window, checksum = numbers("tcp", "flags window_size_value checksum")
        length, payload = int(fields["tcp.hdr_len"]), int(fields["tcp.len"])
        head = struct.pack(">HHIIHHH2x", *ends, length << 10 | flags & 0xFF, window, checksum)
        protocol, size, head = TCP, length + payload, head + bytes.fromhex(fields["tcp.options"])
    else:
        head = struct.pack(">4H", *numbers("udp", "srcport dstport length checksum"))
        protocol, size = UDP, int(fields["udp.length"])
        head += bytes.fromhex(fields["udp.payload"][: 2 * (4 + DIGESTED_BYTES)])
    if stack[max(n for n in range(last) if stack[n] in ("ip", "ipv6"))] == "ip":
        hosts = b"".join(socket.inet_aton(fields[f"ip.{end}"]) for end in ("src", "dst"))
        ident, ttl = numbers("ip", "id ttl")
        return struct.pack(
            ">HHH2xBB2x", 0x4500, 20 + size, ident, ttl, protocol
        ) + hosts + head, 20 + size
    hosts = b"".join(
        socket.inet_pton(socket.AF_INET6, fields[f"ipv6.{end}"]) for end in ("src", "dst")
    )
    return struct.pack(
        ">IHBB", 6 << 28, size, protocol, *numbers("ipv6", "hlim")
    ) + hosts + head, 40 + size
