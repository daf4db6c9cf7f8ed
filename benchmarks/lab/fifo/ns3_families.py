"""The families that ns3_fifo.cc simulates: ns3, capprobe, twins and tailgate."""

import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from random import Random

from benchmarks.lab.paths import Truth, log_uniform, random_path
from benchmarks.lab.programs import built

Probe = tuple[float, int, int]
"""Seconds, IP bytes and TTL."""


def simulate(source: str, folder: Path, rng: Random, **options: object) -> str:
    """Run an ns-3 program that writes captures into `folder`; return what it prints."""
    options = {"out": folder, "RngRun": rng.randrange(1, 1 << 30), **options}
    words = [
        f"--{name}={','.join(map(str, value)) if isinstance(value, list) else value}"
        for name, value in options.items()
    ]
    return subprocess.check_output([built(source), *words], text=True, timeout=600)


def ns3(folder: Path, rng: Random) -> Truth:
    path = random_path(rng, 256e3, 10e9)
    capacity, load = path.pop("capacity_bps"), path.pop("load")
    cc = rng.choice(["NewReno", "Cubic", "Cubic", "Bbr"])
    mss = rng.choice([1448] * 6 + [1360, 536] + [8948] * (capacity > 5e8))
    options = {
        "cc": cc,
        "pacing": int(cc == "Bbr" or rng.random() < 0.25),
        "mss": mss,
        "bytes": mss * rng.choice([40, 200, 600, 600, 1200]),
        "delayedAck": rng.choice([1, 2, 2, 2]),
        "initialWindow": rng.choice([2, 10, 10]),
        "nano": int(rng.random() < (0.7 if capacity > 1e9 else 0.3)),
        "offset": rng.uniform(-5, 5),
        "skew": rng.uniform(-100, 100),
    }
    simulate("fifo/ns3_fifo.cc", folder, rng, **path, **options)
    ip_bps = capacity * (mss + 52) / (mss + 54)  # PPP adds two bytes
    return {"capacity_bps": ip_bps, "load": load, **path, **options}


def probe_run(
    folder: Path, rng: Random, megabits: Sequence[float], load: float, plan: Sequence[Probe]
) -> Truth:
    """Probes from a 100x access link; cross traffic on every later link."""
    scale = log_uniform(rng, 0.5, 20)
    rates = [r * 1e6 * scale for r in [100 * min(megabits), *megabits]]
    plan_file = folder / "plan"
    plan_file.write_text("".join(f"{t / scale:.9f} {size} {ttl}\n" for t, size, ttl in plan))
    simulate(
        "fifo/ns3_fifo.cc",
        folder,
        rng,
        rates=rates,
        reverse=rates,
        delays=[0.002 / scale] * len(rates),
        loads=[0] + [load] * len(megabits),
        backLoads=[0] * len(rates),
        nano=1,
        probes=plan_file,
        queue=1000,
        offset=rng.uniform(-5, 5),
        skew=rng.uniform(-20, 20),
    )
    for extra in (plan_file, *folder.glob("tap-*")):
        extra.unlink()
    return {"capacity_bps": min(rates), "load": load, "rates": rates}


def instants(rng: Random, count: int, mean_gap_s: float) -> Iterator[float]:
    now = 0.0
    for _ in range(count):
        now += mean_gap_s * rng.uniform(0.5, 1.5)
        yield now


def capprobe(folder: Path, rng: Random) -> Truth:
    size = rng.choice([200, 500])
    plan = [(t, size, 64) for t in instants(rng, 1000, 0.05) for _ in range(2)]
    return probe_run(folder, rng, [10, 7.5, 5.5, 4, 6, 8], rng.choice([0.2, 0.4, 0.5]), plan)


def twins(folder: Path, rng: Random) -> Truth:
    plan = [
        (t, size, 64)
        for i, t in enumerate(instants(rng, 2000, 0.05))
        for size in ((199, 201), (201, 199))[i % 2]
    ]
    return probe_run(folder, rng, [8, 3, 2, 4, 5, 6], rng.choice([0.4, 0.6, 0.7, 0.8]), plan)


def tailgate(folder: Path, rng: Random) -> Truth:
    """Lone packets of many sizes, then for each link a 1500-byte packet that expires just after
    it, tailgated by a 40-byte one."""
    megabits = [round(log_uniform(rng, 2, 20), 2) for _ in range(rng.randint(2, 5))]
    times = instants(rng, 10**6, 0.15)
    plan = [(next(times), size, 64) for _ in range(40) for size in range(40, 1501, 146)]
    for _ in range(80):
        for ttl in range(1, len(megabits) + 2):
            t = next(times)
            plan += [(t, 1500, ttl), (t, 40, 64)]
    return probe_run(folder, rng, megabits, rng.choice([0, 0.1, 0.3]), plan)
