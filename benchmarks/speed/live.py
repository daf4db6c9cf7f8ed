"""Replay traffic over a veth pair between two new namespaces, into nettimer and into tcpdump.

    live.py rate CAPTURE      the highest packet rate that each holds without a drop
    live.py memory CAPTURE    nettimer's memory over five minutes of ever new flows

CAPTURE is from make_big.py, about a million packets. Needs root, gcc and tcpdump.
"""

import argparse
import contextlib
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.lab.hosts.netlab import Node
from benchmarks.lab.programs import built

RATES_PPS = (500_000, 700_000, 900_000, None)  # None: as fast as one core can send
PACKETS = 5_000_000  # a trial; many times what the kernel's buffer holds
CHURN_PPS, CHURN_S = 50_000, 300
WATCHERS = {
    "tcpdump": "tcpdump -n -i eth0 -s 192 -B 65536 -Z root --nano -w /dev/null".split(),
    "nettimer": [sys.executable, *"-m nettimer_py live -i eth0 --format jsonl".split()],
}


@contextlib.contextmanager
def cable() -> Iterator[tuple[Node, Node]]:
    """Neither end has an address or forwards, so the replayed packets go no further."""
    ends = Node(f"nettimer-{os.getpid()}-out", ""), Node(f"nettimer-{os.getpid()}-in", "")
    with contextlib.ExitStack() as cleanup:
        for node in ends:
            subprocess.run(["ip", "netns", "add", node.namespace], check=True)
            cleanup.callback(node.remove)
            node.sh("sysctl -qew net.ipv6.conf.default.disable_ipv6=1")
        ends[0].sh(f"ip link add eth0 type veth peer name eth0 netns {ends[1].namespace}")
        for node in ends:
            node.sh("ip link set eth0 up")
        yield ends


def listen(node: Node, watcher: str) -> subprocess.Popen[bytes]:
    process = node.start(*WATCHERS[watcher], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)
    if not any(b"listening on" in line for line in process.stderr or ()):
        raise RuntimeError(f"{watcher} did not start")
    return process


def replay(node: Node, capture: Path, pps: int | None, packets: int) -> subprocess.Popen[bytes]:
    return node.start(
        built("../speed/replay.c"), capture, pps or 0, packets, stdout=subprocess.PIPE
    )


def processor_s(process: subprocess.Popen[bytes]) -> float:
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def drops(process: subprocess.Popen[bytes]) -> int:
    process.send_signal(signal.SIGINT)
    return int(re.findall(rb"(\d+) (?:packets )?dropped", process.communicate()[1])[0])


def rate(capture: Path) -> None:
    held = dict.fromkeys(WATCHERS, 0.0)
    for pps in RATES_PPS:
        for watcher in WATCHERS:
            with cable() as (source, tap):
                process = listen(tap, watcher)
                before_s, packets = processor_s(process), min(PACKETS, 6 * (pps or PACKETS))
                said = replay(source, capture, pps, packets).communicate()[0]
                sent_pps = float(said)
                time.sleep(0.5)
                spent_ns, dropped = (processor_s(process) - before_s) * 1e9, drops(process)
            held[watcher] = max(held[watcher], 0 if dropped else sent_pps)
            print(
                f"{watcher:9}{sent_pps:10,.0f} packets/s{dropped:9} dropped"
                f"{spent_ns / packets:6.0f} ns of processor a packet",
                flush=True,
            )
    print(*(f"{name} holds {pps:,.0f} packets/s" for name, pps in held.items()), sep="; ")
    print(f"ratio {held['nettimer'] / held['tcpdump']:.2f}")


def memory(capture: Path) -> None:
    with cable() as (source, tap):
        process = listen(tap, "nettimer")
        replay(source, capture, CHURN_PPS, CHURN_PPS * CHURN_S)
        for elapsed_s in range(30, CHURN_S + 1, 30):
            time.sleep(30)
            status = Path(f"/proc/{process.pid}/status").read_text()
            resident_kb = int(re.findall(r"VmRSS:\s*(\d+)", status)[0])
            print(f"{elapsed_s:4} s {resident_kb / 1000:6.0f} MB", flush=True)
        print(f"{drops(process)} dropped")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("measure", choices=["rate", "memory"])
    parser.add_argument("capture", type=Path)
    arguments = parser.parse_args()
    {"rate": rate, "memory": memory}[arguments.measure](arguments.capture)
