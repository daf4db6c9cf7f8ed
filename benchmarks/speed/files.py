"""Time whole processes side by side, with their peak memory: files.py CORPUS SCRATCH [OWN].

CORPUS holds ns3 cases, for make_big.py. SCRATCH gets about 8 GB of captures, which are kept for
the next run. Needs tcptrace and editcap. Each figure is the median of 15 runs. OWN is one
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

from benchmarks.speed.plain import write_plain
from nettimer_py.pipeline.warm_up import warm_up

SAMPLE = Path(__file__).resolve().parents[2] / "sample_captures" / "several_flows.pcap"
NETTIMER = [sys.executable, "-m", "nettimer_py"]
CSV = [*NETTIMER, "analyze", "--format", "csv"]
RUNS = 15
SIZES = {"1M": 10**6, "10M": 10**7}


def make_captures(corpus: str, scratch: Path) -> None:
    for size, packets in SIZES.items():
        for name, flags in (("bulk", []), ("mice", ["--mice"]), ("departed", ["--end=sender"])):
            if not (path := scratch / f"{name}-{size}.pcap").exists():
                words = ["-m", "benchmarks.speed.make_big", corpus, path, str(packets), *flags]
                subprocess.run([sys.executable, *words], check=True)
        if not (path := scratch / f"one-{size}.pcap").exists():
            write_plain(path, packets, 1, delay_ns=5_000_000)
        if not (path := scratch / f"singles-{size}.pcap").exists():
            write_plain(path, packets // 10, packets // 10)
    if not (path := scratch / "flood.pcap").exists():
        write_plain(path, SIZES["10M"], SIZES["10M"])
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
