"""A ledger as the two captures that taps at its ends would have made.

The headers are rebuilt, as a socket does not show them: both files have the sender's view of the
addresses, and an IP ID made from the serial number. Times, sizes and TTLs are as observed,
except that a received TTL is lowered to show every link at which a packet was found to expire.
"""

import io
import ipaddress
import socket
import struct
from collections.abc import Iterable

from nettimer_py.capture.files.pcap_writer import LINK_RAW_IP, write_frames
from nettimer_py.output.files import Place, replacing
from nettimer_py.probe.endpoint import Address
from nettimer_py.probe.ledger import Ledger

_PROBE_SNAP_BYTES = 64  # enough for the IP and UDP headers and the serial number
_DONT_FRAGMENT = 0x4000


def save(ledger: Ledger, ends: tuple[Address, Address], paths: tuple[Place, Place]) -> None:
    for path, content in zip(paths, captures(ledger, ends), strict=True):
        with replacing(path) as file:
            file.write(content)


def captures(ledger: Ledger, ends: tuple[Address, Address]) -> tuple[bytes, bytes]:
    """The sender's pcap file, and the receiver's."""
    sent = [(one.time_ns, one.serial, *one.probe) for one in ledger.departures]
    arrived = []
    for serial, arrival in ledger.arrivals.items():
        probe = ledger.departures[serial - 1].probe
        ttl = min(arrival.ttl or probe.ttl, max(probe.ttl - ledger.links + 1, 1))
        arrived.append((arrival.time_ns, serial, probe.size_bytes, ttl))
    return _capture(ends, sent), _capture(ends, arrived)


def _capture(ends: tuple[Address, Address], packets: Iterable[tuple[int, int, int, int]]) -> bytes:
    hosts = b"".join(ipaddress.ip_address(end[0].partition("%")[0]).packed for end in ends)
    ip_header = _ipv6_header if ":" in ends[0][0] else _ipv4_header
    frames = []
    for time_ns, serial, size_bytes, ttl in packets:
        kept = ip_header(hosts, serial, size_bytes, ttl)
        kept += struct.pack("!HHHxxI", ends[0][1], ends[1][1], size_bytes - len(kept), serial)
        frames.append((time_ns, kept, size_bytes))
    write_frames(file := io.BytesIO(), LINK_RAW_IP, _PROBE_SNAP_BYTES, frames)
    return file.getvalue()


def _ipv4_header(hosts: bytes, serial: int, size_bytes: int, ttl: int) -> bytes:
    fields = 0x4500, size_bytes, serial % 2**16, _DONT_FRAGMENT, ttl, socket.IPPROTO_UDP
    start = struct.pack("!HHHHBB", *fields)
    checksum = -int.from_bytes(start + hosts, "big") % 0xFFFF  # the ones' complement sum, negated
    return start + struct.pack("!H", checksum) + hosts


def _ipv6_header(hosts: bytes, serial: int, size_bytes: int, ttl: int) -> bytes:
    return struct.pack("!IHBB", 6 << 28, size_bytes - 40, socket.IPPROTO_UDP, ttl) + hosts
