"""A test bed of network namespaces: hosts and routers joined by veth, with shapers between."""

import contextlib
import itertools
import os
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.lab.hosts.netlab import Node
from benchmarks.lab.hosts.recording import SNAP_BYTES

FIRST_PORT = 5201
MOST_PACKETS = 4000  # in a capture
ETHERNET_BYTES = 14  # the kernel's shapers count them
_serial = itertools.count()
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Bed:
    """Senders on a bridge of the first router, a chain of routers, and receivers on the last.

    A router's interface towards the receivers is `out`, and towards the senders `back`.
    """

    def __init__(self, cleanup: contextlib.ExitStack, senders: int, routers: int, receivers: int):
        self._cleanup, self._prefix = cleanup, f"nettimer-{os.getpid()}-{next(_serial)}"
        self.senders = [self._node(f"s{n}", f"10.78.0.{n + 1}") for n in range(senders)]
        self.routers = [self._node(f"r{n}", f"10.78.{n}.254") for n in range(routers)]
        self.receivers = [self._node(f"d{n}", f"10.78.{routers}.{n + 1}") for n in range(receivers)]
        self._attach(self.routers[0], "back", self.senders, "10.78.0.254")
        self._attach(self.routers[-1], "out", self.receivers, f"10.78.{routers}.254")
        for net, (near, far) in enumerate(itertools.pairwise(self.routers), start=1):
            near.sh(f"""ip link add dev out type veth peer name back netns {far.namespace}
                ip addr add 10.78.{net}.253/24 dev out; ip link set dev out up
                ip route add 10.78.{routers}.0/24 via {far.address}""")
            far.sh(f"""ip addr add {far.address}/24 dev back; ip link set dev back up
                ip route add 10.78.0.0/24 via 10.78.{net}.253""")

    def _node(self, name: str, address: str) -> Node:
        node = Node(f"{self._prefix}-{name}", address)
        subprocess.run(["ip", "netns", "add", node.namespace], check=True)
        self._cleanup.callback(node.remove)
        node.sh("sysctl -qw net.ipv6.conf.default.disable_ipv6=1 net.ipv4.ip_forward=1")
        return node

    def _attach(self, router: Node, device: str, hosts: list[Node], gateway: str) -> None:
        if len(hosts) == 1:
            script = f"ip link add dev {device} type veth peer name eth0 netns {hosts[0].namespace}"
        else:
            script = f"ip link add dev {device} type bridge"
            for port, host in enumerate(hosts):
                script += f"""
                    ip link add {device}{port} type veth peer name eth0 netns {host.namespace}
                    ip link set {device}{port} master {device} up"""
        router.sh(f"{script}; ip addr add {gateway}/24 dev {device}; ip link set dev {device} up")
        for host in hosts:
            host.sh(f"""ip addr add {host.address}/24 dev eth0; ip link set eth0 up
                ip route add 10.78.0.0/16 via {gateway}""")


def shape(node: Node, device: str, kind: str, bps: int, burst: int, queue_s: float | None) -> None:
    """With no `queue_s`, htb keeps the interface's queue of 1,000 packets."""
    add, bucket = f"tc qdisc add dev {device}", f"rate {bps} burst {burst}"
    if kind == "tbf":
        node.sh(f"{add} root tbf {bucket} latency {queue_s or 0.08}s")
        return
    ceiling = f"cburst {burst}" if kind == "htb" else ""  # Mininet leaves it at one packet
    queue = f"{add} parent 1:1 bfifo limit {max(int(queue_s * bps / 8), 9000)}" if queue_s else ""
    node.sh(f"""{add} root handle 1: htb default 1
        tc class add dev {device} parent 1: classid 1:1 htb {bucket} {ceiling} quantum 1514
        {queue}""")


@contextlib.contextmanager
def capturing(folder: Path, **hosts: Node) -> Iterator[None]:
    tcpdump = f"tcpdump -ni eth0 -s {SNAP_BYTES} -Z root --immediate-mode -B 16384".split()
    dumps = [
        host.start(
            *tcpdump,
            "-c",
            MOST_PACKETS,
            "-w",
            folder / f"{name}.pcap",
            "ip",
            stderr=subprocess.PIPE,
        )
        for name, host in hosts.items()
    ]
    try:
        for dump in dumps:
            if dump.stderr is None or b"listening" not in dump.stderr.readline():
                raise RuntimeError("tcpdump did not start")
        yield
    finally:
        for dump in dumps:
            dump.send_signal(signal.SIGINT)
            dump.wait()


def run_iperfs(runs: list[tuple[Node, Node, float, int, list[object]]]) -> None:
    """Each run is a sender, a receiver, its start and length in seconds, and iperf3's flags."""
    for port, (_, receiver, *_) in enumerate(runs, start=FIRST_PORT):
        receiver.start("iperf3", "-s", "-1", "-p", port, **_QUIET)
    time.sleep(0.3)
    began_s, clients = time.monotonic(), []
    for port, (sender, receiver, start_s, seconds, flags) in enumerate(runs, start=FIRST_PORT):
        time.sleep(max(began_s + start_s - time.monotonic(), 0))
        iperf = ["iperf3", "-c", receiver.address, "-p", port, "-t", seconds, *flags]
        clients.append(sender.start("timeout", seconds + 3, *iperf, **_QUIET))
    for client in clients:
        client.wait()
