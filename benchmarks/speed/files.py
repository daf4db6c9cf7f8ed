"""Time whole processes side by side, with their peak memory: files.py CORPUS SCRATCH [OWN].

CORPUS holds ns3 cases, for make_big.py. SCRATCH gets about 8 GB of captures, which are kept for
the next run. Needs tcptrace and editcap. Each figure is the median of nine runs. OWN is one
more capture to time.
"""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from nettimer_py.analysis.warm_up import warm_up
from nettimer_py.capture.files.pcap_writer import LINK_RAW_IP, file_header

SAMPLE = Path(__file__).resolve().parents[2] / "sample_captures" / "several_flows.pcap"
NETTIMER = [sys.executable, "-m", "nettimer_py"]
CSV = [*NETTIMER, "analyze", "--format", "csv"]
RUNS = 9
SIZES = {"1M": 10**6, "10M": 10**7}
RECORD = np.dtype(
    [("clock", "<u4", 2), ("sizes", "<u4", 2), ("ip", ">u4", 5), ("tcp", ">u4", 5)],
)


def write_plain(path: Path, packets: int, flows: int, spacing_ns: int, delay_ns: int = 0) -> None:
    """Full-sized packets at a steady spacing, dealt out in turn to so many flows."""
    with open(path, "wb") as file:
        file.write(file_header(LINK_RAW_IP, 40))
        for start in range(0, packets, 10**6):
            number = np.arange(start, min(start + 10**6, packets))
            records = np.zeros(len(number), RECORD)
            times_ns = 1_750_000_000 * 10**9 + number // 8 * 96_000 + number % 8 * spacing_ns
            records["clock"] = np.transpose(np.divmod(times_ns + delay_ns, 10**9))
            records["sizes"] = 40, 1500
            records["ip"] = 0x450005DC, 0, (60 if delay_ns else 64) << 24 | 6 << 16, 0, 0xC0000201
            records["ip"][:, 1], records["ip"][:, 3] = (
                number % 65536 << 16,
                10 << 24 | number % flows,
            )
            records["tcp"] = 40000 << 16 | 443, 0, 1, 0x5010FFFF, 0
            records["tcp"][:, 1] = number // flows * 1460 % 2**32
            file.write(records.tobytes())


def make_captures(corpus: str, scratch: Path) -> None:
    for size, packets in SIZES.items():
        for name, flags in (("bulk", []), ("mice", ["--mice"]), ("departed", ["--end=sender"])):
            if not (path := scratch / f"{name}-{size}.pcap").exists():
                words = ["-m", "benchmarks.speed.make_big", corpus, path, str(packets), *flags]
                subprocess.run([sys.executable, *words], check=True)
        for name, shape in {
            "one": (packets, 1, 12_000, 5_000_000),
            "singles": (packets // 10, packets // 10, 12_000),
        }.items():
            if not (path := scratch / f"{name}-{size}.pcap").exists():
                write_plain(path, *shape)
    if not (path := scratch / "flood.pcap").exists():
        write_plain(path, SIZES["10M"], SIZES["10M"], 12_000)
    if not (path := scratch / "bulk-10M.pcapng").exists():
        subprocess.run(["editcap", "-F", "pcapng", scratch / "bulk-10M.pcap", path], check=True)


def measure(command: list[str | Path], **environment: str) -> tuple[float, float]:
    """Seconds on the wall, and peak megabytes."""
    with tempfile.NamedTemporaryFile("r") as peak:
        began_s = time.perf_counter()
        subprocess.run(
            ["/usr/bin/time", "-o", peak.name, "-f", "%M", *command],
            env=os.environ | environment,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=True,
        )
        return time.perf_counter() - began_s, int(peak.read()) * 1024 / 1e6


def compare(commands: dict[str, list[str | Path]], runs: int = RUNS) -> None:
    for name, command in commands.items():
        print(_summary(name, [measure(command) for _ in range(runs)]), flush=True)


def against_tcptrace(commands: dict[str, list[str | Path]], *captures: Path) -> None:
    """tcptrace reads each capture just before each run, since the host's load drifts."""
    for name, command in commands.items():
        peers_s, runs = [], []
        measure(command)  # it may have kernels of its own to compile
        for _ in range(RUNS):
            peers_s.append(sum(measure(["tcptrace", "-nl", one])[0] for one in captures))
            runs.append(measure(command))
        ratios = [peer_s / own_s for peer_s, (own_s, _) in zip(peers_s, runs, strict=True)]
        print(
            f"{_summary(name, runs)}  {statistics.median(ratios):.2f} times tcptrace "
            f"({min(ratios):.2f} to {max(ratios):.2f}); it took {statistics.median(peers_s):.2f} s",
            flush=True,
        )


def _summary(name: str, runs: list[tuple[float, float]]) -> str:
    seconds, megabytes = zip(*runs, strict=True)
    return f"{name:34}{statistics.median(seconds):6.2f} s {max(megabytes):6.0f} MB"


def main(corpus: str, scratch: Path, own: Path | None = None) -> None:
    scratch.mkdir(exist_ok=True)
    make_captures(corpus, scratch)
    os.sync()
    with tempfile.TemporaryDirectory() as cache:
        print(f"first run: {measure([*NETTIMER, SAMPLE], NUMBA_CACHE_DIR=cache)[0]:.1f} s")
    compileall.compile_dir(SAMPLE.parents[1] / "nettimer_py", quiet=1)  # as an install does
    warm_up()
    compare({"--help": [*NETTIMER, "--help"], "sample capture": [*NETTIMER, SAMPLE]})
    bulk, small, departed = (scratch / f"{n}.pcap" for n in ("bulk-10M", "bulk-1M", "departed-10M"))
    ways: dict[str, list[str | Path]] = {
        "analyze": [*CSV, bulk],
        "analyze, as pcapng": [*CSV, scratch / "bulk-10M.pcapng"],
        "analyze, as a table": [*NETTIMER, bulk],
        "analyze --method nettimer": [*CSV, "--method=nettimer", bulk],
        "live -r": [*NETTIMER, "live", "-r", bulk],
        "report": [*NETTIMER, "report", bulk, "-o", scratch / "report.html"],
        "access": [*NETTIMER, "access", "--format=csv", bulk],
    }
    against_tcptrace(ways, bulk)
    ends: list[str | Path] = [*CSV, "--sender", departed, "--receiver", bulk]
    against_tcptrace({"two ends": ends}, departed, bulk)
    against_tcptrace({"short flows": [*CSV, scratch / "mice-10M.pcap"]}, scratch / "mice-10M.pcap")
    timeline: list[str | Path] = [*NETTIMER, "timeline", "--method=nettimer", "--format=csv", small]
    against_tcptrace({"timeline --method nettimer, 1M": timeline}, small)
    if own:
        for name in ("analyze", "live -r", "report"):
            command = [own if word == bulk else word for word in ways[name]]
            against_tcptrace({f"{name}, {own.name}": command}, own)
    names = [
        "bulk-1M",
        "mice-1M",
        *(f"{shape}-{size}" for shape in ("one", "singles") for size in SIZES),
        "flood",
    ]
    compare({name: [*CSV, scratch / f"{name}.pcap"] for name in names}, runs=1)
    tables: dict[str, list[str | Path]] = {
        f"{n}, as a table": [*NETTIMER, scratch / f"{n}.pcap"] for n in ("mice-10M", "flood")
    }
    compare({**tables, "two ends, as a table": [*NETTIMER, *ends[len(CSV) :]]}, runs=1)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(sys.argv[1], *map(Path, sys.argv[2:]))
