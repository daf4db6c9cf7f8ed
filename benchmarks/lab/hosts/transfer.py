"""The two ends of a lab transfer. Start `serve` first: it prints "ready" once it listens."""

import argparse
import contextlib
import socket
import time
from pathlib import Path

PORT = 5001
TIMEOUT_S = 25
UDP_END_S = 0.7  # of silence
SO_MAX_PACING_RATE = 47


def open_socket(args: argparse.Namespace) -> socket.socket:
    family = socket.AF_INET6 if ":" in args.address else socket.AF_INET
    kind = socket.SOCK_DGRAM if args.protocol == "udp" else socket.SOCK_STREAM
    return socket.socket(family, kind)


def serve(args: argparse.Namespace) -> None:
    with open_socket(args) as server:
        if args.receive_buffer:
            server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, args.receive_buffer)
        server.bind((args.address, args.port))
        if args.protocol == "tcp":
            server.listen()
        print("ready", flush=True)
        if args.protocol == "tcp":
            with server.accept()[0] as peer:
                while peer.recv(1 << 20):
                    pass
            return
        server.recv(1)
        server.settimeout(UDP_END_S)
        with contextlib.suppress(TimeoutError):
            while server.recv(1):
                pass


def play(peer: socket.socket, plan: Path) -> None:
    """Each write starts with its serial number, by which two captures can match a datagram."""
    writes = [line.split() for line in plan.read_text().splitlines()]
    start = time.monotonic()
    for serial, (when_s, size) in enumerate(writes):
        payload = serial.to_bytes(4, "big").ljust(int(size), b"\0")
        if (wait_s := start + float(when_s) - time.monotonic()) > 0:
            time.sleep(wait_s)
        peer.sendall(payload)


def send(args: argparse.Namespace) -> None:
    with open_socket(args) as peer:
        if args.protocol == "tcp":
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, args.cc.encode())
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if args.pace_bps:
            peer.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, args.pace_bps // 8)
        peer.connect((args.address, args.port))
        if args.plan:
            play(peer, args.plan)
        else:
            for _ in range(args.chunks):
                peer.sendall(bytes(args.chunk_bytes))
                time.sleep(args.pause_s)
        if args.protocol == "tcp":
            peer.shutdown(socket.SHUT_WR)
            peer.recv(1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["serve", "send"])
    parser.add_argument("address", help="the receiver's")
    parser.add_argument("--port", type=int, default=PORT)
    parser.add_argument("--protocol", choices=["tcp", "udp"], default="tcp")
    parser.add_argument("--cc", default="cubic", help="congestion control")
    parser.add_argument("--chunks", type=int, default=1)
    parser.add_argument("--chunk-bytes", type=int, default=1_000_000)
    parser.add_argument("--pause-s", type=float, default=0, help="after each chunk")
    parser.add_argument("--plan", type=Path, help='lines of "seconds bytes", in place of chunks')
    parser.add_argument("--pace-bps", type=int, help="the most that TCP may send")
    parser.add_argument("--receive-buffer", type=int, help="in bytes")
    args = parser.parse_args()
    socket.setdefaulttimeout(TIMEOUT_S)
    {"serve": serve, "send": send}[args.role](args)


if __name__ == "__main__":
    main()
