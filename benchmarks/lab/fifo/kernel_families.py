"""The families of kernel TCP over wire.c: linux, shaped and trickle."""

from pathlib import Path
from random import Random

from benchmarks.lab.hosts import netlab, recording
from benchmarks.lab.paths import Truth, log_uniform, random_path

WIRE_LIFETIME_S = 40
HOST_QUEUE_PACKETS = 2000  # a sender's own link does not drop


def wire_hops(path: Truth, overhead: int) -> tuple[str, str]:
    """A path as wire.c wants it: the forward hops and the reverse hops."""
    forward, reverse = [], []
    for i, delay in enumerate(path["delays"]):
        queue = (path["queue"] if i else HOST_QUEUE_PACKETS) * 1500
        forward.append(netlab.hop(path["rates"][i], delay, queue, path["loads"][i], overhead))
        reverse.append(netlab.hop(path["reverse"][i], delay, queue, path["backLoads"][i], overhead))
    return ",".join(forward), ",".join(reversed(reverse))


def kernel_transfer(
    folder: Path,
    rng: Random,
    path: Truth,
    chunks: int,
    chunk_bytes: int,
    pause_s: float,
    shaper: tuple[str, int, int] | None = None,
) -> Truth:
    overhead = rng.choice([0, 38])
    options: Truth = {
        "cc": rng.choice(["reno", "cubic", "cubic", "bbr", "bbr"]),
        "overhead": overhead,
        "tso": rng.random() < 0.7,
        "gro_us": rng.choice([0, 0, 50, 200]),
        "nano": rng.random() < 0.3,
        "bytes": chunks * chunk_bytes,
        "chunks": chunks,
    }
    with netlab.path(*wire_hops(path, overhead), WIRE_LIFETIME_S, rng.randrange(1 << 30)) as lab:
        recording.set_offloads(lab, options["tso"], options["gro_us"])
        if shaper:
            recording.shape(lab, *shaper)
        with recording.capturing(lab, folder, options["nano"]):
            options["complete"] = recording.run_transfer(
                lab, cc=options["cc"], chunks=chunks, chunk_bytes=chunk_bytes, pause_s=pause_s
            )
    return {**path, **options, "capacity_bps": path["capacity_bps"] * 1500 / (1500 + overhead)}


def linux(folder: Path, rng: Random) -> Truth:
    path = random_path(rng, 1e6, 200e6)
    size = min(rng.choice([60_000, 300_000, 1_000_000, 2_000_000]), path["capacity_bps"] / 8 * 2)
    chunks = rng.choice([1, 1, 1, 5]) if size >= 300_000 else 1
    return kernel_transfer(folder, rng, path, chunks, int(size / chunks), 0.1)


def shaped(folder: Path, rng: Random) -> Truth:
    rate, burst = int(log_uniform(rng, 2e6, 50e6)), rng.choice([1600, 1600, 15_000, 64_000])
    path = {
        "capacity_bps": 1e9,
        "load": 0,
        "rates": [1e9],
        "reverse": [1e9],
        "loads": [0],
        "backLoads": [0],
        "delays": [log_uniform(rng, 0.001, 0.02)],
        "queue": 2000,
    }
    kind = rng.choice(["tbf", "htb"])
    size = int(min(max(rate / 8, 6e5), 2e6))
    truth = kernel_transfer(folder, rng, path, 1, size, 0, (kind, rate, burst))
    return {**truth, "capacity_bps": rate * 1500 / 1514, "shaper": kind, "burst": burst}


def trickle(folder: Path, rng: Random) -> Truth:
    path = random_path(rng, 5e6, 200e6)
    pause_s = max(0.005, 12000 / path["capacity_bps"] * rng.uniform(10, 20))
    return kernel_transfer(folder, rng, path, 150, rng.choice([100, 700, 1448]), pause_s)
