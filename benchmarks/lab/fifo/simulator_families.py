"""Families over the package's own simulator: sparse (messages) and plain (textbook transfers).

Most flows in a real capture are not transfers. Their gaps are an application's, and an estimator
that has never seen such flows takes those gaps for a link's.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from random import Random

from benchmarks.lab.paths import Truth, log_uniform
from nettimer_py.capture.packets import TCP, UDP
from nettimer_py.simulator.capture import Clock, Packet, write_pcap
from nettimer_py.simulator.path import Link
from nettimer_py.simulator.path import Path as Chain
from nettimer_py.simulator.traffic import Transfer, tcp_transfer

MSS = 1448


def _links(rng: Random, capacity_bps: float, loads: list[float]) -> tuple[list[Link], int]:
    """A path whose IP rate for 1500-byte packets is the capacity, and its narrow link's place."""
    before = [
        log_uniform(rng, 2, 100),
        *(log_uniform(rng, 1.5, 20) for _ in range(rng.randint(0, 1))),
    ]
    before = [] if rng.random() < 0.2 else before
    ratios = [*before, 1, *(log_uniform(rng, 1.5, 20) for _ in range(rng.randint(0, 2)))]
    load, overhead = rng.choice(loads), rng.choice([0, 14, 38])
    delay_s = log_uniform(rng, 0.0002, 0.2) / 2 / len(ratios)
    line_bps = capacity_bps * (1500 + overhead) / 1500
    links = [
        Link(
            line_bps * ratio, delay_s, load * (ratio == 1 or rng.random()), overhead_bytes=overhead
        )
        for ratio in ratios
    ]
    return [replace(links[0], delay_s=1e-6), *links[1:], Link(100 * line_bps, delay_s)], len(before)


def _save(folder: Path, rng: Random, taps: dict[str, list[Packet]], jitter_s: float) -> None:
    tick_ns, stamped = rng.choice([1, 1000]), rng.random() < 0.6
    for name, packets in taps.items():
        seen, latest_s = [], 0.0
        for packet in sorted(packets, key=lambda packet: packet.time_s):
            latest_s = max(latest_s, packet.time_s + jitter_s * rng.expovariate(1))
            seen.append(replace(packet, time_s=latest_s, tsval=packet.tsval if stamped else None))
        offset_s, skew_ppm = (
            (rng.uniform(-5, 5), rng.uniform(-100, 100)) if name == "receiver" else (0, 0)
        )
        write_pcap(folder / f"{name}.pcap", seen, Clock(offset_s, skew_ppm, tick_ns))


def _messages(rng: Random, capacity_bps: float) -> Iterator[tuple[float, int]]:
    """Times and payload sizes, at a mean rate well below the capacity."""
    usual = int(rng.choice([log_uniform(rng, 4, 300), log_uniform(rng, 20, MSS), MSS, 1200]))
    size: Callable[[], int] = rng.choice(
        [lambda: usual, lambda: max(1, min(int(usual * rng.lognormvariate(0, 0.7)), MSS))]
    )
    burst = rng.choice([1, 1, 1, 2, 3, 5, 10])
    period_s = max(log_uniform(rng, 0.001, 10), 3 * burst * 8 * (usual + 90) / capacity_bps)
    inner_s = min(log_uniform(rng, 3e-6, 0.1), period_s / (2 * burst)) * (rng.random() < 0.8)
    wobble = rng.choice([0, 1e-4, 1e-3, 0.01, 0.1, 0.5])
    gap: Callable[[], float] = rng.choice(
        [lambda: 1 + wobble * rng.uniform(-1, 1)] * 2
        + [lambda: rng.expovariate(1), lambda: rng.lognormvariate(0, 2)]
        + [lambda: rng.choice([1, 1, 1, 2, 3, 10]) + wobble * rng.random()]
    )
    now_s, left = 0.0, int(log_uniform(rng, 8, 400))
    while left > 0:
        now_s += period_s * gap()
        for _ in range(rng.choice([burst, burst, rng.randint(1, burst)])):
            now_s, left = now_s + inner_s * (1 + wobble * rng.uniform(-1, 1)), left - 1
            yield now_s, size()


def sparse(folder: Path, rng: Random) -> Truth:
    capacity_bps = log_uniform(rng, 1e6, 10e9)
    links, _ = _links(rng, capacity_bps, [0, 0, 0.2, 0.5])
    out, back = Chain(links, rng.randrange(1 << 30)), Chain(links[::-1], rng.randrange(1 << 30))
    protocol, ack_wait_s = rng.choice([TCP, UDP]), rng.choice([0, 0, 1e-4, 0.04])
    taps: dict[str, list[Packet]] = {"sender": [], "receiver": []}

    def carry(packet: Packet, chain: Chain, ends: tuple[str, str]) -> float:
        arrival_s = chain.send(packet.time_s, packet.ip_bytes)[-1]
        taps[ends[0]].append(packet)
        taps[ends[1]].append(replace(packet, time_s=arrival_s, ttl=65 - len(links)))
        return arrival_s

    seq, arrivals = 1, []
    for serial, (time_s, size) in enumerate(_messages(rng, capacity_bps), start=1):
        data = Packet(time_s, "192.0.2.1", 40000, "198.51.100.1", 443, size, protocol, seq, 1)
        data = replace(data, ip_id=serial, tsval=1000 + int(1000 * time_s))
        seq += size
        arrivals.append((carry(data, out, ("sender", "receiver")), seq))
    answered_s = -1.0
    for serial, (arrival_s, _) in enumerate(arrivals if protocol == TCP else (), start=1):
        if arrival_s > answered_s:
            answered_s = arrival_s + ack_wait_s
            acked = max(end for at_s, end in arrivals if at_s <= answered_s)
            ack = Packet(
                answered_s + 1e-5, "198.51.100.1", 443, "192.0.2.1", 40000, 0, TCP, 1, acked
            )
            carry(replace(ack, ip_id=serial, tsval=1000), back, ("receiver", "sender"))
    _save(folder, rng, taps, rng.choice([0, 1, 1]) * log_uniform(rng, 1e-7, 3e-5))
    return {"capacity_bps": capacity_bps, "protocol": "tcp" if protocol == TCP else "udp"}


def plain(folder: Path, rng: Random) -> Truth:
    capacity_bps = log_uniform(rng, *rng.choice([(9600, 256e3), (256e3, 1e9), (256e3, 1e11)]))
    links, narrow = _links(rng, capacity_bps, [0, 0, 0, 0.2, 0.5])
    window = int(log_uniform(rng, 2, 200))
    transfer = Transfer(
        segments=int(log_uniform(rng, 10, 600)),
        mss=rng.choice([MSS, MSS, MSS, 1460, 1460, 536, 1000]),
        ack_every=rng.choice([1, 2]),
        initial_window=rng.choice([2, 10, window]),
        window=window,
        pace_bps=capacity_bps * log_uniform(rng, 0.05, 5) if rng.random() < 0.06 else None,
    )
    taps = tcp_transfer(links, transfer, seed=rng.randrange(1 << 30))
    # Where the sender's own link is the narrow one, its capture is after that link's queue.
    places = {
        "sender": int(narrow == 0),
        "tap-before": narrow,
        "tap-after": narrow + 1,
        "receiver": -1,
    }
    if narrow == 0:
        del places["tap-before"], places["tap-after"]
    _save(folder, rng, {name: taps[place] for name, place in places.items()}, 0)
    size, overhead = transfer.mss + 52, links[narrow].overhead_bytes
    return {"capacity_bps": links[narrow].rate_bps * size / (size + overhead), "window": window}
