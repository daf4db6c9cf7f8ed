"""`nettimer probe` with its defaults, through the kernel's token buckets: probed_buckets.py SEED N

Needs root. Several paths are probed at once, as a probing is idle nearly all the time.
"""

import contextlib
import json
import math
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.lab.shapers.bed import Bed, shape

NETTIMER = sys.executable, "-m", "nettimer_py"
KINDS = "tbf", "htb", "tbf at the sender", "tbf", "htb"
_AT_ONCE, _STAGGER_S = 12, 2.3


def probe_through(kind: str, bps: int, burst_bytes: int, *words: object) -> dict[str, Any]:
    """The command's row, and how many `seconds` it ran."""
    with contextlib.ExitStack() as cleanup:
        bed = Bed(cleanup, 1, 1, 1)
        (sender,), (router,), (receiver,) = bed.senders, bed.routers, bed.receivers
        if kind == "policer":
            router.sh(f"""nft add table ip t
                nft add chain ip t c '{{ type filter hook forward priority 0; }}'
                nft add rule ip t c oif out limit rate over {bps // 8} bytes/second drop""")
        elif kind == "tbf at the sender":
            shape(sender, "eth0", "tbf", bps, burst_bytes, 0.05)
        elif kind != "none":
            shape(router, "out", kind, bps, burst_bytes, 0.05 if kind == "tbf" else None)
        listener = receiver.start(*NETTIMER, "listen", receiver.address, stderr=subprocess.PIPE)
        if listener.stderr is None or b"listening" not in listener.stderr.readline():
            raise RuntimeError("the listener did not start")
        began_s = time.monotonic()
        command = sender.command(*NETTIMER, "probe", receiver.address, "--format", "json", *words)
        (row,) = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)[
            "flows"
        ]
        return {**row, "seconds": time.monotonic() - began_s}


def main(seed: int, count: int) -> None:
    rng = random.Random(seed)

    def drawn(least: float, most: float) -> int:
        return round(math.exp(rng.uniform(math.log(least), math.log(most))))

    cases = [(KINDS[n % len(KINDS)], drawn(1e6, 100e6), drawn(1600, 2**18)) for n in range(count)]
    cases += [(kind, bps, 2**18) for kind in ("tbf", "htb") for bps in (10**6, 10**8)]
    # An nftables policer holds a second's worth, so trains can empty only a slow one.
    cases += [("policer", bps, bps // 8) for bps in (drawn(1e6, 2.5e6) for _ in range(count // 5))]
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        runs = []
        for case in cases:
            runs.append(pool.submit(probe_through, *case))
            time.sleep(_STAGGER_S)
    for (kind, bps, burst_bytes), run in zip(cases, runs, strict=True):
        row = run.result()
        found_bps = row["policed_bps" if kind == "policer" else "capacity_bps"] or math.nan
        print(
            f"{kind:18}{bps / 1e6:6.1f} Mb/s{burst_bytes / 1e3:5.0f} kB",
            f"{found_bps / bps - 1:+7.1%}",
            f"{row['seconds']:4.1f} s {row['confidence']:7}{row['notes']}",
        )


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(int, sys.argv[1:]))
