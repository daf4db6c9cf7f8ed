"""Replay traffic over a veth pair between two new namespaces, into nettimer and into tcpdump.

    live.py rate CAPTURE      what each spends on a packet, at the rate that one core can send
    live.py ceiling CAPTURE   how fast each empties a buffer that was filled while it was stopped
    live.py load CAPTURE      whether nettimer keeps every flow for 40 s at a high rate; its peak
    live.py turns CAPTURE     the same at rates beyond the sender's, with which it takes turns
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
from nettimer_py.options.watch import IDLE_S, INTERVAL_S

PACKETS = 5_000_000  # a trial; many times what the kernel's buffer holds
BACKLOG_PACKETS, BACKLOG_MEGABYTES = 2_200_000, 2047  # under the third at which nettimer sheds
CHURN_PPS, CHURN_S = 50_000, 300
LOADS_PPS, LOAD_S = (400_000, 700_000, 1_000_000), 40
TURNS_PPS, TURNS_PACKETS = range(1_200_000, 4_000_001, 400_000), 24_000_000
SLOWED_PPS, ROUND_S = 250_000, 0.08  # on the wall; a round's packets are a tenth of the buffer
WATCHERS = {
    "tcpdump": "tcpdump -n -i eth0 -s 192 -Z root --nano -w /dev/null".split(),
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


def listen(node: Node, watcher: str, *flags: str, megabytes: int = 64) -> subprocess.Popen[bytes]:
    size = megabytes * (1024 if watcher == "tcpdump" else 1)
    process = node.start(
        *WATCHERS[watcher], *flags, "-B", size, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    )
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


def status_megabytes(process: subprocess.Popen[bytes], field: str) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.findall(rf"{field}:\s*(\d+)", status)[0]) * 1024 / 1e6


def ending(process: subprocess.Popen[bytes]) -> str:
    """End it, and say what it lost, and its peak memory with that of the last rows."""
    process.send_signal(signal.SIGINT)
    said = b"".join(process.stderr or ()).decode()
    peak = os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e6
    dropped = re.findall(r"(\d+) (?:packets )?dropped", said)[0]
    return f"{peak:.0f} MB, {dropped} dropped" + ", and flows shed" * ("fell behind" in said)


def rate(capture: Path) -> None:
    for watcher in WATCHERS:
        with cable() as (source, tap):
            process = listen(tap, watcher)
            before_s = processor_s(process)
            sent_pps = float(replay(source, capture, None, PACKETS).communicate()[0])
            time.sleep(0.5)
            spent_ns = (processor_s(process) - before_s) * 1e9 / PACKETS
            print(
                f"{watcher:9}{sent_pps:10,.0f} packets/s, {spent_ns:.0f} ns each, {ending(process)}"
            )


def ceiling(capture: Path) -> None:
    """A sender would take one core of the watcher's, and be the limit itself."""
    reached = {}
    for watcher in WATCHERS:
        with cable() as (source, tap):
            process = listen(tap, watcher, megabytes=BACKLOG_MEGABYTES)
            process.send_signal(signal.SIGSTOP)
            replay(source, capture, None, BACKLOG_PACKETS).wait()
            process.send_signal(signal.SIGCONT)
            reached[watcher] = BACKLOG_PACKETS / busy_s(process)
            print(f"{watcher:9}{reached[watcher]:12,.0f} packets/s, {ending(process)}")
    print(f"ratio {reached['nettimer'] / reached['tcpdump']:.2f}")


def busy_s(process: subprocess.Popen[bytes]) -> float:
    """From now until it has been nearly idle for half a second."""
    readings = [(time.perf_counter(), processor_s(process))]
    while len(readings) <= 50 or readings[-1][1] - readings[-51][1] > 0.025:
        time.sleep(0.01)
        readings.append((time.perf_counter(), processor_s(process)))
    return (
        next(now_s for now_s, spent_s in readings if spent_s > readings[-1][1] - 0.015)
        - readings[0][0]
    )


def load(capture: Path) -> None:
    for pps in LOADS_PPS:
        with cable() as (source, tap):
            process = listen(tap, "nettimer")
            sent_pps = float(replay(source, capture, pps, pps * LOAD_S).communicate()[0])
            print(f"{sent_pps:10,.0f} packets/s, {ending(process)}", flush=True)


def turns(capture: Path) -> None:
    """At ever higher rates, until flows are shed."""
    for form in ("jsonl", "table"):
        for pps in TURNS_PPS:
            said = in_slow_motion(capture, pps, f"--format={form}")
            print(f"{form:6}{said}", flush=True)
            if "shed" in said:
                break


def in_slow_motion(capture: Path, pps: int, *flags: str) -> str:
    """The watcher runs only for its share of each round, and the sender for the rest. So in its own
    time it meets this rate with all cores to itself. Its intervals are stretched to match."""
    stretch = pps / SLOWED_PPS
    with cable() as (source, tap):
        flags += f"--interval={INTERVAL_S * stretch}", f"--idle={IDLE_S * stretch}"
        process = listen(tap, "nettimer", *flags)
        sender = replay(source, capture, SLOWED_PPS, TURNS_PACKETS)
        began_s, own_s = time.perf_counter(), 0.0
        try:
            while sender.poll() is None:
                take_turn(sender, process, ROUND_S * (1 - 1 / stretch))
                owed_s = (time.perf_counter() - began_s - own_s) / (stretch - 1) - own_s
                own_s += take_turn(process, sender, max(owed_s, 0))
        finally:
            sender.send_signal(signal.SIGCONT)
            process.send_signal(signal.SIGCONT)
        return f"{TURNS_PACKETS / own_s:10,.0f} packets/s, {ending(process)}"


def take_turn(one: subprocess.Popen[bytes], other: subprocess.Popen[bytes], for_s: float) -> float:
    """How long it really was."""
    other.send_signal(signal.SIGSTOP)
    began_s = time.perf_counter()
    one.send_signal(signal.SIGCONT)
    time.sleep(for_s)
    return time.perf_counter() - began_s


def memory(capture: Path) -> None:
    with cable() as (source, tap):
        process = listen(tap, "nettimer")
        replay(source, capture, CHURN_PPS, CHURN_PPS * CHURN_S)
        for elapsed_s in range(30, CHURN_S + 1, 30):
            time.sleep(30)
            print(f"{elapsed_s:4} s {status_megabytes(process, 'VmRSS'):6.0f} MB", flush=True)
        print(ending(process))


if __name__ == "__main__":
    measures = {one.__name__: one for one in (rate, ceiling, load, turns, memory)}
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("measure", choices=measures)
    parser.add_argument("capture", type=Path)
    arguments = parser.parse_args()
    measures[arguments.measure](arguments.capture)
