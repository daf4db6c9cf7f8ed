"""bench, the first test that an engineer tries, and testbed, a course's or a thesis's network."""

import contextlib
from pathlib import Path
from random import Random

from benchmarks.lab.paths import Truth, log_uniform
from benchmarks.lab.shapers.bed import ETHERNET_BYTES, Bed, capturing, run_iperfs, shape

BURSTS = [1600, 5000, 15_000, 32_000, 128_000]
CONTROLS = ["cubic", "cubic", "reno", "bbr", "bbr"]


def _labelled(folder: Path, case: Truth, rate: int, packet_bytes: int) -> Truth:
    if case["udp"] and not case["on_sender"]:  # the sender sees nothing of the link
        (folder / "sender.pcap").unlink()
    return {"capacity_bps": rate * packet_bytes / (packet_bytes + ETHERNET_BYTES), **case}


def bench(folder: Path, rng: Random) -> Truth:
    rate = int(log_uniform(rng, 1e6, 60e6))
    case: Truth = {
        "shaper": rng.choice(["tbf", "htb"]),
        "burst": rng.choice(BURSTS),
        "on_sender": rng.random() < 0.35,
        "streams": rng.choice([1, 1, 2, 4]),
        "cc": rng.choice(CONTROLS),
        "udp": rng.random() < 0.15,
    }
    how = ["-u", "-b", int(1.3 * rate / case["streams"])] if case["udp"] else ["-C", case["cc"]]
    seconds = round(min(max(3e7 / rate, 1), 6))
    with contextlib.ExitStack() as cleanup:
        bed = Bed(cleanup, 1, 1, 1)
        (sender,), (router,), (receiver,) = bed.senders, bed.routers, bed.receivers
        place = (sender, "eth0") if case["on_sender"] else (router, "out")
        shape(*place, case["shaper"], rate, case["burst"], None)
        with capturing(folder, sender=sender, receiver=receiver):
            run_iperfs([(sender, receiver, 0, seconds, ["-P", case["streams"], *how])])
    return _labelled(folder, case, rate, 1500)


def testbed(folder: Path, rng: Random) -> Truth:
    """Several shaped links, some as narrow as the narrowest; flows of several hosts that come and
    go, not all of them captured, and not all enough to fill the link."""
    rate, routers = int(log_uniform(rng, 4e5, 50e6)), rng.choice([1, 2, 2, 3])
    senders, receivers = rng.choice([1, 1, 2]), rng.choice([1, 1, 2])
    kind = rng.choice(["mininet", "mininet", "htb", "tbf"])
    narrow = rng.randint(int(senders > 1), routers)  # 0 is the sender's own interface
    burst = 15_000 if kind == "mininet" else rng.choice(BURSTS[:-1])
    case: Truth = {
        "shaper": kind,
        "burst": 1600 if kind == "mininet" else burst,
        "rates": [rate * rng.choice([0, 1, 1.5, 2, 5, 10]) for _ in range(routers + 1)],
        "queue_s": rng.choice([None, log_uniform(rng, 0.01, 0.5)]),
        "offload": rng.random() < 0.7,
        "udp": rng.random() < 0.3,
        "cc": rng.choice(["cubic", *CONTROLS]),
        "runs": rng.choice([1, 1, 2, 2, 3]),
        "mtu": rng.choice([1500] * 6 + [576, 1000]),
    }
    case["rates"][narrow] = rate
    case["on_sender"] = case["rates"][0] == rate and senders == 1
    seconds = round(min(max(2e7 / rate, 1), 5))
    with contextlib.ExitStack() as cleanup:
        bed = Bed(cleanup, senders, routers, receivers)
        for sender in bed.senders:
            segments = "" if case["offload"] else "gso_max_segs 1"
            sender.sh(f"ip link set eth0 mtu {case['mtu']} {segments}")
        hops = [[(sender, "eth0") for sender in bed.senders]]
        hops += [[(router, "out")] for router in bed.routers]
        for places, bps in zip(hops, case["rates"], strict=True):
            for place in places if bps else ():
                shape(*place, kind, int(bps), burst, case["queue_s"])
        runs = []
        for number in range(case["runs"]):
            offered = int(rate * log_uniform(rng, 0.4, 3) / case["runs"])
            flags: list[object] = ["-C", case["cc"], "-P", rng.choice([1, 1, 1, 2])]
            if case["udp"]:
                flags = ["-u", "-b", offered, "-l", case["mtu"] - 28]
            elif rng.random() < 0.2:
                flags += rng.choice([["-b", offered], ["--fq-rate", offered], ["-w", "32K"]])
            start_s = runs[-1][2] + rng.choice([0, seconds * rng.random() / 3]) if runs else 0
            ends = bed.senders[number % senders], bed.receivers[number // 2 % receivers]
            runs.append((*ends, start_s, seconds, flags))
        with capturing(folder, sender=bed.senders[0], receiver=bed.receivers[0]):
            run_iperfs(runs)
    return _labelled(folder, case, rate, case["mtu"])
