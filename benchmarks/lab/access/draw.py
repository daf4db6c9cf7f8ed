"""Draw the options of ns3_access.cc for each kind of access network."""

import math
from random import Random

from benchmarks.lab.paths import Truth, log_uniform

MSS, MTU, MOST_PACKETS = 1448, 1500, 3000
SETTLED = 0.3  # seconds, as in ns3_access.cc
OFDM_BITS = [0.5, 1, 1.5, 2, 3, 4, 4.5, 5, 6, 20 / 3]  # for each subcarrier and symbol, by MCS
SUBCARRIERS = {20: 52, 40: 108, 80: 234}


def plan(*connections: tuple[float, float, int, float]) -> str:
    """Each connection is (start, bytes of an object, objects, pause between them)."""
    return ",".join(
        f"{start:.4f}:{int(size)}:{count}:{pause:.3f}" for start, size, count, pause in connections
    )


def hosts(rng: Random) -> Truth:
    """What every family starts from: one transfer between two ordinary hosts. `rtt` leaves out
    the access network, and `edge` and `lan` are the rates of the server's and the client's link."""
    cc = rng.choice(["Cubic", "Cubic", "Cubic", "LinuxReno", "Bbr"])
    return {
        "run": rng.randrange(1, 1 << 30),
        "cc": cc,
        "pacing": int(cc == "Bbr" or rng.random() < 0.2),
        "delayed_ack": rng.choice([1, 2, 2, 2]),
        "window": 3_000_000,
        "upload": int(rng.random() < 0.4),
        "rtt": log_uniform(rng, 0.006, 0.06),
        "edge": rng.choice([1e9, 10e9]),
        "lan": 1e9,
        "rivals": "",
        "start": SETTLED,
        "plan": plan((0, MSS * rng.choice([300, 1000, 2000, MOST_PACKETS]), 1, 0)),
        "seconds": 60,
        "jitter": rng.uniform(1e-6, 4e-6),
        "offset": rng.uniform(-5, 5),
        "skew": rng.uniform(-50, 50),
    }


def buffer(rng: Random, rate: float) -> int:
    """A queue of 20 to 200 ms, in packets."""
    return round(min(max(log_uniform(rng, 0.02, 0.2) * rate / 8 / MTU, 30), 1000))


def wired(rng: Random, case: Truth, rate: float) -> Truth:
    """A point-to-point link with `rate` in the flow's direction; half are slower upstream."""
    ratio = rng.choice([1, 1, 4, 10])
    down, up = (min(rate * ratio, 1e9), rate) if case["upload"] else (rate, rate / ratio)
    return {
        "access": "wired",
        "down": down,
        "up": up,
        "queue": buffer(rng, rate),
        "capacity_bps": rate * MTU / (MTU + 2),
    }


def rivals(rng: Random, case: Truth, rate: float, most: int) -> Truth:
    """TCP flows that have had time to fill the link. The window keeps them quick to simulate."""
    word = "".join(rng.choice("du") for _ in range(rng.randint(0, most)))
    lead = 12 * case["rtt"] + 300 * MTU * 8 / rate
    return {"rivals": word, "start": SETTLED + lead, "window": 1_000_000} if word else {}


def radio(rng: Random) -> Truth:
    """Wi-Fi at one MCS. `phy_bps` is the rate within a frame, and `ceiling_bps` lies above what
    IP can get."""
    standard = rng.choice(["g", "n", "n", "ac", "ac"])
    if standard == "g":
        megabits = rng.choice([12, 24, 36, 54, 54])
        mode, width, streams, ampdu, phy = f"ErpOfdmRate{megabits}Mbps", 20, 1, 0, megabits * 1e6
    else:
        streams = rng.choice([1, 2])
        width = rng.choice([20, 40] if standard == "n" else [40, 80])
        mcs = rng.randint(2, 7 if standard == "n" else 8)
        mode = f"HtMcs{mcs + 8 * (streams - 1)}" if standard == "n" else f"VhtMcs{mcs}"
        ampdu = rng.choice([16383, 65535, 65535] if standard == "n" else [65535, 262143])
        phy = OFDM_BITS[mcs] * SUBCARRIERS[width] * streams / 4e-6
    return {
        "wifi": standard,
        "mode": mode,
        "width": width,
        "streams": streams,
        "ampdu": ampdu,
        "whole_aggregates": rng.randint(0, 1),
        "phy_bps": phy,
        "ceiling_bps": phy,
    }


def wifi_last(rng: Random, case: Truth) -> Truth:
    air = radio(rng)
    usable = 1 / (1 / air["phy_bps"] + 200e-6 / 8 / max(air["ampdu"], MTU))  # 200 us a turn
    word = "".join(rng.choice("du") for _ in range(rng.randint(0, 3)))
    return {
        **air,
        **wired(rng, case, usable * log_uniform(rng, 0.1, 0.55)),
        "rivals": word,
        "rival_rate": usable * rng.uniform(0.1, 0.3) / max(len(word), 1),
        "start": SETTLED + 0.02,
    }


def wifi_narrow(rng: Random, case: Truth) -> Truth:
    return {**radio(rng), "access": "wired", "down": 1e9, "up": 1e9, "queue": 1000}


def lte(rng: Random, case: Truth) -> Truth:
    blocks, streams = rng.choice([15, 25, 50, 75, 100]), rng.choice([1, 2])
    packets = min(blocks * rng.choice([10, 20, 30]), MOST_PACKETS)
    return {
        "access": "lte",
        "blocks": blocks,
        "streams": streams,
        "distance": log_uniform(rng, 500, 12000),
        "queue": rng.choice([200, 500, 1000]),
        "ceiling_bps": blocks * 0.76e6 * (1 if case["upload"] else streams),
        "plan": plan((0, MSS * packets, 1, 0)),
        "seconds": 10,
    }


def aqm(rng: Random, case: Truth) -> Truth:
    rate = log_uniform(rng, 3e6, 150e6)
    qdisc = rng.choice(["FqCoDel", "FqCoDel", "Pie", "Red", "Cobalt", "Tbf"])
    ccs = ["Vegas", "Westwood", "Illinois", "Ledbat", "Veno", "Htcp", "Yeah"]
    cc = rng.choice(ccs + ["Dctcp"] * 2 * (qdisc != "Tbf"))
    link = {
        **wired(rng, case, rate),
        **rivals(rng, case, rate, 4),
        "qdisc": qdisc,
        "cc": cc,
        "pacing": 0,
        "ecn": int(cc == "Dctcp" or rng.random() < 0.2),
        "plan": plan((0, MSS * rng.choice([300, 1000, 2000]), 1, 0)),
    }
    if qdisc == "Tbf":
        link |= {"peak": 1e9, "burst": rng.choice([3000, 15_000, 64_000]), "capacity_bps": rate}
    return link


def csma(rng: Random, case: Truth) -> Truth:
    rate = rng.choice([10e6, 100e6])
    return {
        "access": "shared",
        "down": rate,
        "queue": buffer(rng, rate),
        **rivals(rng, case, rate, 2),
        "capacity_bps": rate * MTU / (MTU + 18 + 12),
        "plan": plan((0, MSS * rng.choice([300, 1000, 2000]), 1, 0)),
    }


def web(rng: Random, case: Truth) -> Truth:
    rate, budget = log_uniform(rng, 5e6, 300e6), MSS * MOST_PACKETS
    pattern = rng.choice(["page", "video", "speedtest"])
    case["upload"] &= pattern == "speedtest"
    if pattern == "page":  # connections open in waves of up to six
        sizes = [log_uniform(rng, 10e3, 300e3) for _ in range(rng.randint(6, 30))]
        wave = (4 * case["rtt"] + 500e3 * 8 / rate) * rng.uniform(0.5, 1.5)
        connections = [
            (i // 6 * wave + rng.uniform(0, 0.02), size, 1, 0)
            for i, size in enumerate(sizes)
            if sum(sizes[: i + 1]) <= budget
        ]
    elif pattern == "video":
        chunks = rng.randint(4, 10)
        connections = [(0, budget / chunks * rng.uniform(0.4, 1), chunks, rng.uniform(0.5, 2))]
    else:
        count = rng.randint(4, 8)
        connections = [(rng.uniform(0, 0.01), budget / count, 1, 0) for _ in range(count)]
    return {**wired(rng, case, rate), "pattern": pattern, "plan": plan(*connections)}


def slots(
    rng: Random,
    side: str,
    rate: float,
    line: float,
    cycle: float,
    lag: int = 0,
    burst: int = 0,
    frames: int = 1,
) -> Truth:
    """One direction of a slotted link; SlottedLine in ns3_access.cc explains the numbers."""
    return {
        side: rate,
        f"{side}_line": line,
        f"{side}_cycle": cycle,
        f"{side}_lag": lag,
        f"{side}_burst": burst,
        f"{side}_frames": frames,
        f"{side}_queue": buffer(rng, rate),
    }


def docsis(rng: Random, case: Truth) -> Truth:
    """Uploads. Requests are granted two or three 2 ms maps later, anywhere in the map."""
    rate = log_uniform(rng, 2e6, 50e6)
    line = rng.choice([x for x in (27e6, 54e6, 108e6) if x > 1.5 * rate])
    return {
        "access": "slotted",
        "upload": 1,
        "overhead": 18,
        "atm": 0,
        "block": 1,
        "scatter": 1,
        "line_delay": 0.0005,
        "capacity_bps": rate * MTU / (MTU + 18),
        **slots(
            rng, "up", rate, line, 0.002, rng.choice([2, 3]), rng.choice([3044, 10_000, 42_600])
        ),
        **slots(rng, "down", rate * 10, 900e6, 0.0001, burst=42_600),
    }


def dsl(rng: Random, case: Truth) -> Truth:
    """ADSL with ATM cells, or VDSL with none. Symbols come at 4 kHz, and an interleaved line
    releases whole Reed-Solomon codewords, after a delay."""
    atm, interleaved = rng.random() < 0.6, rng.random() < 0.6
    down = log_uniform(rng, 2e6, 24e6) if atm else log_uniform(rng, 20e6, 100e6)
    up = rng.uniform(0.5e6, 1.2e6) if atm else down / rng.uniform(2.5, 6)
    overhead = rng.choice([10, 40]) if atm else 30
    size = math.ceil((MTU + overhead) / 48) * 53 if atm else MTU + overhead
    return {
        "access": "slotted",
        "overhead": overhead,
        "atm": int(atm),
        "scatter": 0,
        "block": 239 if interleaved else 1,
        "lan": rng.choice([1e8, 1e9]) if atm else 1e9,
        "line_delay": rng.choice([0.004, 0.008, 0.016]) if interleaved else 0.001,
        "capacity_bps": (up if case["upload"] else down) * MTU / size,
        "seconds": 120,
        **slots(rng, "up", up, 1e11, 0.00025),
        **slots(rng, "down", down, 1e11, 0.00025),
    }


def pon(rng: Random, case: Truth) -> Truth:
    """GPON uploads. A cycle's grant is one burst, or is spread over its 125 us frames."""
    rate, frames = log_uniform(rng, 20e6, 500e6), rng.choice([8, 12, 16])
    return {
        "access": "slotted",
        "upload": 1,
        "overhead": 23,
        "atm": 0,
        "block": 1,
        "scatter": rng.randint(0, 1),
        "line_delay": 0.0001,
        "capacity_bps": rate * MTU / (MTU + 23),
        **slots(rng, "up", rate, 1.244e9, frames * 125e-6, 1, frames=rng.choice([1, frames])),
        **slots(rng, "down", 900e6, 2.488e9, 125e-6),
    }


NETWORKS = (wifi_last, wifi_narrow, lte, aqm, csma, web, docsis, dsl, pon)
