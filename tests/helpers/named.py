"""Captures whose payload names a host."""

import ipaddress
import struct
from dataclasses import dataclass, replace

import builders as b
import dpkt
from support import links

from nettimer_py.capture.packets import SYN, UDP
from nettimer_py.simulator.capture import EPOCH_NS, Packet
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

CLIENT, SERVER, RESOLVER = "192.0.2.7", "198.51.100.9", "192.0.2.53"


@dataclass(frozen=True)
class Carrying(Packet):
    payload: bytes = b""

    def frame(self):
        return super().frame()[: -len(self.payload)] + self.payload


def carrying(time_s, src, sport, dst, dport, payload, **fields):
    return Carrying(time_s, src, sport, dst, dport, len(payload), payload=payload, **fields)


def written(path, packets, snap_bytes=65535):
    in_order = sorted(packets, key=lambda packet: packet.time_s)
    frames = [(EPOCH_NS + round(p.time_s * 1e9), p.frame()) for p in in_order]
    path.write_bytes(b.pcap(b.Frame(ns, data[:snap_bytes], len(data)) for ns, data in frames))
    return path


def lookup(time_s, name, *addresses, client=CLIENT, took_s=0.01):
    """A query, and its answer by way of a CNAME."""
    kind = dpkt.dns.DNS_AAAA if ":" in addresses[0] else dpkt.dns.DNS_A
    message = dpkt.dns.DNS(id=7, qd=[dpkt.dns.DNS.Q(name=name, type=kind)])
    query = carrying(time_s - took_s, client, 5300, RESOLVER, 53, bytes(message), protocol=UDP)
    message.qr, edge = dpkt.dns.DNS_R, "edge.cdn.test"
    message.an = [dpkt.dns.DNS.RR(name=name, type=dpkt.dns.DNS_CNAME, cname=edge)]
    message.an += [
        dpkt.dns.DNS.RR(name=edge, type=kind, rdata=ipaddress.ip_address(address).packed)
        for address in addresses
    ]
    return [query, carrying(time_s, RESOLVER, 53, client, 5300, bytes(message), protocol=UDP)]


def hello(name, before_bytes=0, after_bytes=300):
    """A ClientHello, with other extensions of these sizes around its SNI."""

    def sized(body):
        return struct.pack("!H", len(body)) + body

    name = name if isinstance(name, bytes) else name.encode()
    extensions = (
        b"\0\x33" + sized(bytes(before_bytes)) + b"\0\0" + sized(sized(b"\0" + sized(name)))
    )
    extensions += b"\0\x15" + sized(bytes(after_bytes))
    body = b"\3\3" + bytes(32) + b"\x20" + bytes(32) + sized(b"\x13\1" * 16) + b"\1\0"
    return b"\x16\3\1" + sized(b"\1\0" + sized(body + sized(extensions)))


def request(host):
    host = host if isinstance(host, bytes) else host.encode()
    return b"GET /a HTTP/1.1\r\nAccept: */*\r\nhOst: " + host + b"\r\nCookie: secret\r\n\r\n"


def connection(time_s, *segments, client=CLIENT, server=SERVER, port=40000):
    """A handshake, these segments from the client, and an answer."""
    out, back, seq = (client, port, server, 443), (server, 443, client, port), int(time_s * 1e6)
    packets = [
        Packet(time_s, *out, seq=seq, flags=SYN),
        Packet(time_s + 0.02, *back, ack=seq + 1, flags=0x12),
    ]
    for number, segment in enumerate(segments):
        packets.append(carrying(time_s + 0.021 + number / 1e3, *out, segment, seq=seq + 1, ack=1))
        seq += len(segment)
    return [*packets, Packet(time_s + 0.05, *back, 500, seq=1, ack=seq + 1)]


def download(time_s, name, rate_bps=10e6, server=SERVER, port=40000, segments=600):
    """A look-up, and a transfer from the address that it gave, as the client sees them."""
    transfer = Transfer(src=server, sport=443, dst=CLIENT, dport=port, segments=segments)
    packets = tcp_transfer(links(rate_bps), transfer)[-1]
    later = [replace(packet, time_s=packet.time_s + time_s) for packet in packets]
    return lookup(time_s - 0.1, name, server) + later
