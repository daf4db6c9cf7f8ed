"""Every link layer and tunnel that nettimer reads, as a way to wrap an IP packet."""

import struct
from collections.abc import Callable, Iterable
from typing import NamedTuple

import builders as b

h = bytes.fromhex
Wrap = Callable[[bytes], bytes]

_STATIONS = "0000" + "02" * 18 + "1000"  # 802.11: duration, three addresses, sequence control


class Wrapping(NamedTuple):
    link_type: int
    wrap: Wrap  # from a whole IP packet, of either version, to a frame that ends with it


def _by_version(packet, ipv4, ipv6):
    return ipv6 if packet[0] >> 4 == 6 else ipv4


def after(header: str, inner: Wrap = bytes) -> Wrap:
    return lambda packet: h(header) + inner(packet)


def typed(before: str, behind: str = "") -> Wrap:
    """A header around the packet's EtherType."""
    return lambda packet: h(before + _by_version(packet, "0800", "86dd") + behind) + packet


def in_ethernet(inner: Wrap) -> Wrap:
    """`inner` gives all from the EtherType on."""
    return after(b.MACS.hex(), inner)


def in_ip(protocol: int, inner: Wrap) -> Wrap:
    hosts = {"src": "198.51.100.1", "dst": "198.51.100.2", "ttl": 9}
    return lambda packet: b.ethernet(b.ipv4(inner(packet), protocol, **hosts))


def in_udp(port: int, inner: Wrap) -> Wrap:
    return in_ip(17, lambda packet: b.udp(inner(packet), sport=50000, dport=port))


def sized(before: str, inner: Wrap, more_bytes: int = 0) -> Wrap:
    """A header that ends with the length of what follows it, plus `more_bytes`."""

    def wrap(packet):
        body = inner(packet)
        return h(before) + struct.pack(">H", len(body) + more_bytes) + body

    return wrap


def _ppp(packet):
    return h(_by_version(packet, "0021", "0057")) + packet


def _family(ipv4: str, ipv6: str, behind: str = "") -> Wrap:
    return lambda packet: h(_by_version(packet, ipv4, ipv6) + behind) + packet


def _nflog(packet):
    opening = h(_by_version(packet, "02", "0a") + "000001 0800 0100 08000100")
    return opening + struct.pack("<HH", 4 + len(packet), 9) + packet


def _ip_in_ip(packet):
    return in_ip(_by_version(packet, 4, 41), bytes)(packet)


def _ip_in_ipv6(packet):
    hosts = {"src": "2001:db8:f::1", "dst": "2001:db8:f::2"}
    return b.ethernet(b.ipv6(packet, _by_version(packet, 4, 41), **hosts))


SNAP = typed("aaaa03 000000")
WIFI = after("8801" + _STATIONS + "0000", SNAP)
WIFI_RETRY = after("8809" + _STATIONS + "0000", SNAP)
VXLAN = in_udp(4789, after("08000000 00002a00", b.ethernet))
_ERSPAN_2 = "1000 88be 00000001 10010001 00000000"

LINKS = {
    "ethernet": Wrapping(1, b.ethernet),
    "vlan": Wrapping(1, in_ethernet(typed("8100 0064"))),
    "qinq": Wrapping(1, in_ethernet(typed("88a8 0064 8100 00c8"))),
    "llc snap": Wrapping(1, lambda p: b.ethernet(SNAP(p), min(8 + len(p), 1500))),
    "mpls": Wrapping(1, in_ethernet(after("8847 00010040 00020140"))),
    "pseudowire": Wrapping(1, in_ethernet(after("8847 00020140 00000001", b.ethernet))),
    "pppoe": Wrapping(1, in_ethernet(sized("8864 1100 0001", _ppp))),
    "vn-tag": Wrapping(1, in_ethernet(typed("8926 00000014 8100 0065"))),
    "e-tag": Wrapping(1, in_ethernet(typed("893f 000000010000"))),
    "cisco metadata": Wrapping(1, in_ethernet(typed("8909 0101 0001 0007"))),
    "hsr": Wrapping(1, in_ethernet(typed("892f 0040 0001"))),
    "arista": Wrapping(1, in_ethernet(typed("d28b 0001 0010 0000000100000002"))),
    "arista 48": Wrapping(1, in_ethernet(typed("d28b 0001 0120 000100000002"))),
    "backbone bridge": Wrapping(1, in_ethernet(after("88e7 00000007", b.ethernet))),
    "trill": Wrapping(1, in_ethernet(after("22f3 0020 0001 0002", b.ethernet))),
    "nsh": Wrapping(1, in_ethernet(after("894f 0fc2 0203 000001ff", b.ethernet))),
    "juniper": Wrapping(178, after("4d4743 81 0003 030101", b.ethernet)),
    "null": Wrapping(0, _family("02000000", "1e000000")),
    "ppp": Wrapping(9, _ppp),
    "fddi": Wrapping(10, after("50" + b.MACS.hex(), SNAP)),
    "raw 12": Wrapping(12, bytes),
    "raw 14": Wrapping(14, bytes),
    "ppp framed": Wrapping(50, after("ff03", _ppp)),
    "bare pppoe": Wrapping(51, sized("1100 0001", _ppp)),
    "atm": Wrapping(100, SNAP),
    "raw": Wrapping(101, bytes),
    "cisco hdlc": Wrapping(104, typed("0f00")),
    "wifi": Wrapping(105, WIFI),
    "loop": Wrapping(108, _family("00000002", "00000018")),
    "enc": Wrapping(109, _family("02000000", "18000000", "00001000 000c0000")),
    "cooked 1": Wrapping(113, typed("0000 0001 0006 0200000000010000")),
    "pflog": Wrapping(117, _family("3d02", "3d18", "00" * 62)),
    "prism": Wrapping(119, after("44000000 90000000" + "00" * 136, WIFI)),
    "radiotap": Wrapping(127, after("0000 0900 02000000 00", WIFI)),
    "avs": Wrapping(163, after("80211001 00000040" + "00" * 56, WIFI)),
    "ppi": Wrapping(192, after("0000 0800 69000000", WIFI)),
    "bare mpls": Wrapping(219, after("00020140")),
    "raw 228": Wrapping(228, bytes),
    "raw 229": Wrapping(229, bytes),
    "nflog": Wrapping(239, _nflog),
    "pktap": Wrapping(258, after("6c000000 01000000 01000000" + "00" * 96, b.ethernet)),
    "pktap 2": Wrapping(258, after("28 0000000000 0100" + "00" * 28 + "01000800", b.ethernet)),
    "cooked 2": Wrapping(276, typed("", "0000 00000002 0001 00 06 0200000000010000")),
}
_TUNNELS = {
    "ip in ip": _ip_in_ip,
    "ip in ipv6": _ip_in_ipv6,
    "mpls in ip": in_ip(137, after("00020140")),
    "ethernet in ip": in_ip(143, b.ethernet),
    "gre": in_ip(47, typed("0000")),
    "gre ethernet": in_ip(47, after("2000 6558 00002a00", b.ethernet)),
    "pptp": in_ip(47, sized("3081 880b", after("0001 00000001 00000002", _ppp), -10)),
    "erspan 1": in_ip(47, after("0000 88be", b.ethernet)),
    "erspan 2": in_ip(47, after(_ERSPAN_2, b.ethernet)),
    "erspan 3": in_ip(47, after("1000 22eb 00000001 20010001 00000000 00000000", b.ethernet)),
    "aruba": in_ip(47, after("0000 8210", WIFI)),
    "capwap": in_udp(5247, after("00100200 00000000", b.ethernet)),
    "capwap swapped": in_udp(5247, after("00100300 00000000 0108" + _STATIONS, SNAP)),
    "lisp": in_udp(4341, after("00000000 00000000")),
    "vxlan": VXLAN,
    "vxlan gpe": in_udp(4790, _family("0c000001", "0c000002", "00002a00")),
    "vxlan gpe ethernet": in_udp(4790, after("0c000003 00002a00", b.ethernet)),
    "geneve": in_udp(6081, after("0200 6558 00002a00 01028001 00000007", b.ethernet)),
    "gre in udp": in_udp(4754, _family("00000800", "000086dd")),
    "mpls in udp": in_udp(6635, after("00020140")),
    "gtp": in_udp(2152, sized("34ff", after("00000001 0000 00 85 01 1009 00"), -4)),
    "l2tp": in_udp(1701, after("0002 0001 0002 ff03", _ppp)),
    "tzsp": in_udp(37008, after("01 00 0001 00 0a01 01 01", b.ethernet)),
    "mirrored overlay": in_ip(47, after(_ERSPAN_2, VXLAN)),
}

# tshark 4.0 does not read these, or expects a check sequence behind them.
BEYOND_TSHARK = {
    "macsec": Wrapping(1, in_ethernet(typed("88e5 2000 00000001 0200000000010001"))),
    "fabricpath": Wrapping(1, in_ethernet(after("8903 0060", b.ethernet))),
    "edsa": Wrapping(285, in_ethernet(typed("dada 0000 c0080000"))),
    "dsa": Wrapping(284, in_ethernet(typed("c0080000"))),
    "broadcom": Wrapping(281, in_ethernet(typed("20000001"))),
    "netanalyzer": Wrapping(240, after("00040000", b.ethernet)),
    "broadcom before": Wrapping(282, after("20000001", b.ethernet)),
}
MISLABELLED = {
    "wifi called ethernet": Wrapping(1, WIFI),
    "decrypted wifi called ethernet": Wrapping(1, after("8841" + _STATIONS + "0000", SNAP)),
    "ip called ethernet": Wrapping(1, bytes),
}
LINKS |= BEYOND_TSHARK
WRAPPINGS = LINKS | {name: Wrapping(1, wrap) for name, wrap in _TUNNELS.items()}


def wrapped(frames: Iterable[b.Frame], wrap: Wrap) -> list[b.Frame]:
    """Plain Ethernet frames in another wrapping, cut at the same place in the IP packet."""
    result = []
    for frame in frames:
        data, missing = wrap(b.ip_packet(frame)), frame.wire_bytes - len(frame.data)
        result.append(b.Frame(frame.time_ns, data[: len(data) - missing], len(data)))
    return result
