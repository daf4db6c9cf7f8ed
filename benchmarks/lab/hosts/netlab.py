"""Real Linux TCP over emulated links, in four network namespaces. Needs root.

    sender --veth-- sender's router ==wire== receiver's router --veth-- receiver
    10.77.1.1                                                          10.77.2.1

The interface is eth0 at both ends, and `lan` at the routers. Namespace names are unique to each
path, so several labs can be up at once.

By hand:  netlab.py SECONDS FORWARD_HOPS REVERSE_HOPS    (hops as wire.c describes them)
From Python:

    with netlab.path(netlab.hop(10e6, 0.005), netlab.hop(10e6, 0.005)) as lab:
        lab.sender.start("ping", "-c", 3, lab.receiver.address).wait()
"""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from benchmarks.lab.programs import built

RECEIVER_NET = 2
_serial = itertools.count()


@dataclass
class Node:
    """One network namespace, and the processes started in it."""

    namespace: str
    address: str
    processes: list[subprocess.Popen[bytes]] = field(default_factory=list)

    def command(self, *words: object) -> list[str]:
        """The command line that runs `words` in this namespace."""
        return ["ip", "netns", "exec", self.namespace, *map(str, words)]

    def sh(self, script: str) -> None:
        """Run a shell script to its end; any failing line raises."""
        subprocess.run(self.command("sh", "-ec", script), check=True, stdout=subprocess.DEVNULL)

    def start(self, *words: object, **options: Any) -> subprocess.Popen[bytes]:
        """Start a process, with Popen's options. It is killed when the lab closes."""
        self.processes.append(subprocess.Popen(self.command(*words), **options))
        return self.processes[-1]

    def remove(self) -> None:
        for process in self.processes:
            with process:
                process.kill()
        subprocess.run(["ip", "netns", "del", self.namespace], check=False)


@dataclass
class Lab:
    sender: Node
    sender_router: Node
    receiver_router: Node
    receiver: Node
    wire: subprocess.Popen[bytes]
    ready_at: float  # the Unix time at which the wire's clock began


def hop(
    bps: float, delay_s: float, queue_bytes: int = 150_000, load: float = 0, overhead: int = 0
) -> str:
    """One link for wire.c. Join several with commas, in the order that packets cross them."""
    return f"{bps}:{delay_s}:{queue_bytes}:{load}:{overhead}"


def _address(net: int, host: int, ipv6: bool) -> str:
    return f"fd77:{net}::{host}" if ipv6 else f"10.77.{net}.{host}"


def _join(host: Node, router: Node, far_host: Node, mtu: int, ipv6: bool) -> None:
    suffix = "/64 nodad" if ipv6 else "/24"
    forwarding = "ipv6.conf.all.forwarding" if ipv6 else "ipv4.ip_forward"
    router.sh(f"""ip link add lan mtu {mtu} type veth peer name eth0 netns {host.namespace}
        ip addr add {router.address}{suffix} dev lan; ip link set lan up
        ip tuntap add wire0 mode tun; ip link set wire0 mtu {mtu} txqueuelen 10000 up
        ip route add {far_host.address} dev wire0; sysctl -qw net.{forwarding}=1""")
    host.sh(f"""ip addr add {host.address}{suffix} dev eth0; ip link set eth0 mtu {mtu} up
        ip route add {far_host.address} via {router.address}""")


@contextlib.contextmanager
def path(
    forward: str,
    reverse: str,
    seconds: float = 60,
    seed: int = 0,
    *,
    sender_net: int = 1,
    mtu: int = 1500,
    ipv6: bool = False,
    emulator: str = "fifo/wire.c",
) -> Iterator[Lab]:
    """The four namespaces, joined, for the length of the block or `seconds` if that is less."""
    program = built(emulator)
    prefix = f"nettimer-{os.getpid()}-{next(_serial)}"
    sender = Node(f"{prefix}-snd", _address(sender_net, 1, ipv6))
    near = Node(f"{prefix}-a", _address(sender_net, 254, ipv6))
    far = Node(f"{prefix}-b", _address(RECEIVER_NET, 254, ipv6))
    receiver = Node(f"{prefix}-rcv", _address(RECEIVER_NET, 1, ipv6))
    setting = "accept_dad=0" if ipv6 else "disable_ipv6=1"
    with contextlib.ExitStack() as cleanup:
        for node in (sender, near, far, receiver):
            subprocess.run(["ip", "netns", "add", node.namespace], check=True)
            cleanup.callback(node.remove)
            node.sh(f"sysctl -qew net.ipv6.conf.default.{setting}; ip link set lo up")
        _join(sender, near, receiver, mtu, ipv6)
        _join(receiver, far, sender, mtu, ipv6)
        words = [program, str(seconds), str(seed), near.namespace, far.namespace, forward, reverse]
        wire = cleanup.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE))
        cleanup.callback(wire.terminate)
        wait_until_ready(wire)
        ready_at = time.time()
        time.sleep(0.1)
        yield Lab(sender, near, far, receiver, wire, ready_at)


def wait_until_ready(process: subprocess.Popen[bytes]) -> None:
    """Wait for the line "ready" on the process's piped standard output."""
    if process.stdout is None or process.stdout.readline() != b"ready\n":
        raise RuntimeError(f"did not start: {process.args!r}")


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    with path(sys.argv[2], sys.argv[3], float(sys.argv[1])) as running:
        inside = " ".join(running.sender.command("COMMAND"))
        print(f"up: `{inside}` reaches {running.receiver.address}", flush=True)
        running.wire.wait()
