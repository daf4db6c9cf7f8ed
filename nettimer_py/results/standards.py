"""Name the standard link that an IP rate matches."""

from nettimer_py.options.analysis import FRAMINGS

_ETHERNET_FRAMING, _PPP_FRAMING = FRAMINGS["ethernet"], FRAMINGS["ppp"]
_STANDARD_LINKS = (  # name, the rate that carries frames, the framing of each packet
    ("a 56 kb/s line", 56e3, _PPP_FRAMING),
    ("one 64 kb/s ISDN channel", 64e3, _PPP_FRAMING),
    ("two ISDN channels (128 kb/s)", 128e3, _PPP_FRAMING),
    ("a T1 (1.544 Mb/s)", 1.536e6, _PPP_FRAMING),
    ("an E1 (2.048 Mb/s)", 1.984e6, _PPP_FRAMING),
    ("an unframed E1 (2.048 Mb/s)", 2.048e6, _PPP_FRAMING),
    ("an E3 (34.368 Mb/s)", 34.01e6, _PPP_FRAMING),
    ("a T3 (44.736 Mb/s)", 44.21e6, _PPP_FRAMING),
    ("an OC-3 or STM-1 (155.52 Mb/s)", 149.76e6, _PPP_FRAMING),
    ("an OC-12 or STM-4 (622.08 Mb/s)", 599.04e6, _PPP_FRAMING),
    *((f"{mbps} Mb/s Ethernet", mbps * 1e6, _ETHERNET_FRAMING) for mbps in (10, 100)),
    *(
        (f"{gbps} Gb/s Ethernet", gbps * 1e9, _ETHERNET_FRAMING)
        for gbps in (1, 2.5, 5, 10, 25, 40, 100)
    ),
)
_MATCH = 0.01  # the largest relative difference that counts as a match


def standard_link(capacity_bps: float, packet_bytes: float) -> str | None:
    errors = {
        name: abs(capacity_bps * (1 + framing / packet_bytes) / link_bps - 1)
        for name, link_bps, framing in _STANDARD_LINKS
    }
    nearest = min(errors, key=errors.__getitem__)
    return nearest if errors[nearest] <= _MATCH else None
