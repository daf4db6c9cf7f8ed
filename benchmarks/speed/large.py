"""Peak memory of each way in, at one size and at ten times that: large.py CORPUS SCRATCH.

SCRATCH gets about 31 GB of captures, which are kept for the next run. Each figure is of one run.
"""

import subprocess
import sys
from pathlib import Path

from benchmarks.speed.files import CSV, NETTIMER, measure

SIZES = {"bulk": (10, 100), "mice": (4, 40)}  # millions of packets


def capture(corpus: str, scratch: Path, kind: str, millions: int, end: str) -> Path:
    name = {"bulk": "departed", "mice": "departed-mice"}[kind] if end == "sender" else kind
    if not (path := scratch / f"{name}-{millions}M.pcap").exists():
        words = ["-m", "benchmarks.speed.make_big", corpus, path, f"{millions}e6", f"--end={end}"]
        subprocess.run([sys.executable, *words, *["--mice"] * (kind == "mice")], check=True)
    return path


def ways_in(scratch: Path, departed: Path, arrived: Path) -> dict[str, list[str | Path]]:
    ends: list[str | Path] = ["--sender", departed, "--receiver", arrived]
    return {
        "analyze": [*CSV, arrived],
        "analyze --method nettimer": [*CSV, "--method=nettimer", arrived],
        "analyze, as a table": [*NETTIMER, arrived],
        "access": [*NETTIMER, "access", "--format=csv", arrived],
        "report": [*NETTIMER, "report", arrived, "-o", scratch / "report.html"],
        "live -r": [*NETTIMER, "live", "-r", arrived],
        "two ends": [*CSV, *ends],
        "two ends, as a table": [*NETTIMER, *ends],
    }


def main(corpus: str, scratch: Path) -> None:
    scratch.mkdir(exist_ok=True)
    for kind, sizes in SIZES.items():
        for millions in sizes:
            ends = [capture(corpus, scratch, kind, millions, end) for end in ("sender", "receiver")]
            for name, command in ways_in(scratch, *ends).items():
                if millions == sizes[0]:
                    measure(command)  # it may have kernels of its own to compile
                seconds, megabytes = measure(command)
                label = f"{kind}, {millions}M: {name}"
                print(f"{label:40}{seconds:6.1f} s {megabytes:6.0f} MB", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(sys.argv[1], Path(sys.argv[2]))
