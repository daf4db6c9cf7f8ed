"""Draw a case of the wide families: which effects it has, then every parameter.

All of a case's rates are IP-layer bits a second for packets of `packet_bytes`, the flow's full
size. stages.py turns them into line rates, so `capacity_bps` is right by construction.
"""

import math
from collections.abc import Collection
from random import Random

from benchmarks.lab.paths import Truth, log_uniform

EFFECT_SHARES = {
    "mtu": 0.15,
    "no_timestamps": 0.12,
    "cross_sizes": 0.25,
    "persistent_cross": 0.12,
    "heavy_load": 0.07,
    "rivals": 0.12,
    "fair_queue": 0.10,
    "codel": 0.08,
    "radio_narrow": 0.07,
    "radio_last": 0.07,
    "loss": 0.10,
    "close_links": 0.10,
    "narrow_first": 0.05,
    "narrow_last": 0.08,
    "close_access": 0.08,
    "slow_return": 0.12,
    "stretch_acks": 0.07,
    "ack_thinning": 0.06,
    "window": 0.07,
    "app_limited": 0.07,
    "fixed_pace": 0.05,
    "udp_constant": 0.025,
    "udp_video": 0.035,
    "coalesce_receiver": 0.10,
    "coalesce_sender": 0.08,
    "jitter": 0.12,
    "shaper": 0.11,
    "policer": 0.06,
    "short": 0.10,
    "lan": 0.08,
    "long_path": 0.08,
    "ipv6": 0.15,
}
SENDERS = ("window", "app_limited", "fixed_pace", "udp_constant", "udp_video")
TCP_ONLY = ("stretch_acks", "ack_thinning", "no_timestamps", "coalesce_sender", "slow_return")
CONFLICTS = [
    SENDERS,
    ("radio_narrow", "radio_last"),
    ("radio_narrow", "shaper", "policer"),
    ("narrow_first", "close_access"),
    ("lan", "long_path"),
    ("rivals", "long_path"),
    # A bucket shows only in a flow that is long and fast enough to empty it.
    *((bucket, other) for bucket in ("shaper", "policer") for other in (*SENDERS, "short")),
    ("shaper", "long_path"),
    ("policer", "rivals"),
    *((udp, other) for udp in ("udp_constant", "udp_video") for other in TCP_ONLY),
]
ABSENT = {
    "wide": {"ipv6"},
    "linuxwide": {"stretch_acks", "coalesce_sender", "jitter"},
    "shapedwide": {"ipv6", "radio_narrow", "policer", "short", "lan", "long_path", *SENDERS}
    | {"close_links", "close_access", "narrow_first", "heavy_load", "rivals", "loss", "shaper"},
    "step": {"ipv6", "radio_narrow", "shaper", "policer", "short", "long_path", *SENDERS},
}

CROSS_SIZES = {  # smallest bytes, largest bytes, share of the packets
    "trimodal": [(40, 40, 0.5), (550, 550, 0.25), (1500, 1500, 0.25)],
    "full": [(1500, 1500, 1.0)],
    "small": [(40, 200, 1.0)],
    "uniform": [(40, 1500, 1.0)],
    "bimodal": [(52, 64, 0.45), (1500, 1500, 0.55)],
    "quic": [(1200, 1350, 1.0)],
}
KERNEL_SHAPERS = ("tbf", "htb")
BUCKET_FILLS = 6  # a shaped or policed flow is at least this many buckets long
RIVAL_BDP_PACKETS = 200  # rivals take too long to fill a longer pipe
REAL_TIME_PACKET_S = 80e-6  # the shortest packet time that the real-time wire keeps well
REAL_TIME_CROSS_PPS = 400e3
REAL_TIME_FLOW_S = 2.0


def draw_effects(rng: Random, family: str) -> list[str]:
    """Each effect on its own coin; of two that conflict, a random one stays."""
    scale = 0.5 if family == "step" else 1
    drawn = [name for name, share in EFFECT_SHARES.items() if rng.random() < share * scale]
    rng.shuffle(drawn)
    kept: list[str] = []
    for name in drawn:
        clash = any(name in group and other in group for group in CONFLICTS for other in kept)
        if not clash and name not in ABSENT[family]:
            kept.append(name)
    if family == "shapedwide":
        kept += ["shaper", *["loss"] * (rng.random() < 0.45)]
    return kept


def draw_case(rng: Random, family: str, effects: Collection[str]) -> Truth:
    case: Truth = {"family": family, "effects": sorted(effects)}
    for draw in (packets, cross_traffic, links, round_trip, narrow_link, radio, acks, flow, hosts):
        case.update(draw(rng, case))
    return case


def is_real_time(case: Truth) -> bool:
    return bool(case["family"] == "linuxwide")


def is_rate_limit(case: Truth) -> bool:
    """A provider's rate limit: a shaper with a short queue, on an otherwise fast and quiet path."""
    return bool(case["family"] == "shapedwide")


def packet_s(case: Truth) -> float:
    """The time that the narrow link takes over one full-size packet."""
    return float(case["packet_bytes"] * 8 / case["capacity_bps"])


def packets(rng: Random, case: Truth) -> Truth:
    effects = case["effects"]
    ipv6, timestamps = "ipv6" in effects, "no_timestamps" not in effects
    mtu = rng.choice([576, 1280, 1400, 1492, 9000][ipv6:]) if "mtu" in effects else 1500
    sender = next((name for name in SENDERS if name in effects), "bulk")
    udp = sender.startswith("udp")
    sizes = {"udp_constant": [200, 600, 1228, 1344, 1500], "udp_video": [1228, 1280, 1378]}
    size = min(rng.choice(sizes[sender]), mtu) if udp else mtu
    payload = size - (40 if ipv6 else 20) - (8 if udp else 20 + 12 * timestamps)
    drawn: Truth = {
        "mtu": mtu,
        "ipv6": ipv6,
        "timestamps": timestamps,
        "sender": sender,
        "protocol": "udp" if udp else "tcp",
        "packet_bytes": size,
        "mss": payload,
        "overhead": rng.choice([0, 14, 38]),
    }
    if sender == "app_limited":
        drawn["write_bytes"] = rng.choice([100, 400, payload, *(payload * n for n in (1, 2, 3, 6))])
        if drawn["write_bytes"] < payload:  # so that the truth holds for packets of any size
            drawn["overhead"] = 0
    if "shaper" in effects:
        # The kernel's shapers are a plain FIFO on the very last hop.
        plain = not {"fair_queue", "codel", "narrow_first", "radio_last"} & set(effects)
        kernel_kinds = KERNEL_SHAPERS if is_real_time(case) and plain else ()
        drawn["shaper"] = rng.choice(["bucket", "bucket", "timer", *kernel_kinds])
        if drawn["shaper"] in KERNEL_SHAPERS:
            drawn["overhead"] = 14
    return drawn


def cross_traffic(rng: Random, case: Truth) -> Truth:
    effects = case["effects"]
    loads = [0.1, 0.2, 0.3, 0.5, 0.7]
    if not {"cross_sizes", "persistent_cross"} & set(effects):
        loads += [0, 0]
    if is_rate_limit(case):
        loads = [0, 0, 0, 0.1, 0.3]
    load = rng.uniform(0.7, 0.85) if "heavy_load" in effects else rng.choice(loads)
    other_sizes = [name for name in CROSS_SIZES if name != "trimodal"]
    return {
        "load": load / 2 if "rivals" in effects and "heavy_load" not in effects else load,
        "cross_sizes": rng.choice(other_sizes) if "cross_sizes" in effects else "trimodal",
        "cross_duty": rng.choice([1, rng.uniform(0.15, 0.6)]),
        "cross_train": log_uniform(rng, 4, 30),
        "cross_sources": rng.choice([2, 4, 8, 12]),
        "persistent_share": rng.uniform(0.5, 1) if "persistent_cross" in effects else 0,
    }


def capacity_range(case: Truth, ratios: list[float], loads: list[float]) -> tuple[float, float]:
    effects = set(case["effects"])
    low, high = (1e6, 200e6) if is_real_time(case) else (256e3, 10e9)
    if case["mtu"] == 9000:
        low *= 20
    if effects & {"radio_narrow", "radio_last"}:
        low, high = max(low, 4e6), min(high, 600e6)
    if effects & {"shaper", "policer", "rivals"}:
        low, high = max(low, 2e6), min(high, 60e6 if is_real_time(case) else 1e9)
    if is_real_time(case):
        mean_bits = sum((a + b) * 4 * share for a, b, share in CROSS_SIZES[case["cross_sizes"]])
        cross = sum(ratio * load for ratio, load in zip(ratios, loads, strict=True))
        high = min(high, case["packet_bytes"] * 8 / REAL_TIME_PACKET_S)
        high = min(high, REAL_TIME_CROSS_PPS * mean_bits / max(cross, 1e-9))
    return min(low, high), high


def links(rng: Random, case: Truth) -> Truth:
    effects = case["effects"]
    kernel_shaper = case.get("shaper") in KERNEL_SHAPERS  # it sits behind the wire

    def wider() -> float:
        close = "close_links" in effects and rng.random() < 0.7
        return rng.uniform(1.1, 1.5) if close else log_uniform(rng, 1.5, 10) * headroom

    headroom = log_uniform(rng, 3, 100) if is_rate_limit(case) else 1
    access = log_uniform(rng, 3, 100) * headroom
    if "close_access" in effects:
        access = rng.choice([1, rng.uniform(1.02, 1.5)])
    fewest = int("close_links" in effects or "persistent_cross" in effects)
    before = [access, *(wider() for _ in range(rng.randint(0, 2)))]
    after = [wider() for _ in range(rng.randint(fewest, 3))]
    if "narrow_first" in effects:
        before = []
    if "narrow_last" in effects or kernel_shaper:
        after = []
    if "radio_last" in effects:
        after.append(log_uniform(rng, 1.5, 8))
    factor = log_uniform(rng, 1.5, 5) if case["family"] == "step" else 1
    ratios = [*(r * factor for r in before), 1, *(r * factor for r in after)]
    narrow = len(before)
    loads = [case["load"] * rng.uniform(0.2, 1) * (i > 0) for i in range(len(ratios))]
    loads = [load / headroom for load in loads]
    loads[narrow] = 0 if kernel_shaper else case["load"]

    low, high = capacity_range(case, ratios, loads)
    if rng.random() < 0.6 and low < 1e9 and high > 5e6:  # where most real paths lie
        low, high = max(low, 5e6), min(high, 1e9)
    capacity = log_uniform(rng, *((3e5, 1e8) if is_rate_limit(case) else (low, high)))
    rates = [capacity * ratio for ratio in ratios]
    reverse = list(rates)
    if "slow_return" in effects:
        reverse[narrow] *= rng.uniform(0.05, 0.25)
    drawn = {
        "capacity_bps": capacity,
        "narrow": narrow,
        "rates": rates,
        "reverse": reverse,
        "loads": loads,
        "backLoads": [load * rng.choice([0, 0, 0.3]) for load in loads],
    }
    if case["family"] == "step":  # cross traffic keeps its rate: `load` of the lower capacity
        first, last = rng.sample([capacity, capacity * factor], 2)
        drawn.update(capacity_before_bps=first, capacity_after_bps=last)
    return drawn


def round_trip(rng: Random, case: Truth) -> Truth:
    effects = case["effects"]
    rtt_s = log_uniform(rng, 0.002, 0.1)
    if "lan" in effects:
        rtt_s = log_uniform(rng, 0.0001, 0.001)
    elif "long_path" in effects:
        rtt_s = log_uniform(rng, 0.1, 0.25 if is_real_time(case) else 0.6)
    elif is_rate_limit(case):
        rtt_s = min(log_uniform(rng, 0.01, 0.2), RIVAL_BDP_PACKETS * packet_s(case))
    elif rng.random() < 0.5 or {"rivals", "shaper"} & set(effects) or case["family"] == "step":
        rtt_s = min(rtt_s, max(RIVAL_BDP_PACKETS * packet_s(case) * rng.uniform(0.2, 1), 0.0002))
    weights = [rng.expovariate(1) for _ in case["rates"]]
    return {"rtt_s": rtt_s, "delays": [rtt_s / 2 * w / sum(weights) for w in weights]}


def narrow_link(rng: Random, case: Truth) -> Truth:
    effects, capacity = case["effects"], case["capacity_bps"]
    drawn: Truth = {"queue": min(rng.choice([30, 100, 300]), max(20, int(1 / packet_s(case))))}
    if is_rate_limit(case):
        drawn["queue"] = int(log_uniform(rng, 6, 100))
    if "fair_queue" in effects:
        drawn["discipline"] = "fq_codel" if "codel" in effects or rng.random() < 0.6 else "drr"
    else:
        drawn["discipline"] = "codel" if "codel" in effects else "fifo"
    if "rivals" in effects:
        count = rng.choice([1, 1, 2, 2, 3, 4, 6, 8])
        names = ["cubic", "cubic", "reno", *["bbr"] * is_real_time(case)]
        drawn["rivals"] = [rng.choice(names) for _ in range(count)]
        drawn["rival_rtts_s"] = [case["rtt_s"] * log_uniform(rng, 0.5, 2) for _ in range(count)]
    if "loss" in effects:
        drawn["loss"] = log_uniform(rng, 0.001, 0.03)
        drawn["loss_hop"] = rng.randrange(len(case["rates"]))
    if "shaper" in effects:
        tick_s = log_uniform(rng, 0.001, 0.01) if case["shaper"] == "timer" else 0
        # A smaller bucket would overflow between timers, and so shape below its rate.
        timer_s = 0.0005 if case["shaper"] in KERNEL_SHAPERS else tick_s
        frame = max(case["mtu"], 1500) + case["overhead"]
        least = frame + capacity * (1 + case["overhead"] / case["packet_bytes"]) * timer_s / 8
        burst = rng.choice([1600, log_uniform(rng, 1600, 256e3), log_uniform(rng, 10e3, 256e3)])
        burst = 0 if tick_s and rng.random() < 0.6 else min(burst, capacity * 0.3 / 8)
        if is_rate_limit(case) and rng.random() < 0.6:
            burst = log_uniform(rng, 3e3, 30e3)
        drawn["burst"] = math.ceil(max(burst, least))
        drawn["shaper_tick_s"] = tick_s
        drawn["peak_bps"] = capacity * log_uniform(
            rng, *((10, 1000) if is_rate_limit(case) else (2, 50))
        )
    if "policer" in effects:
        rate = capacity * (1 - case["load"]) * log_uniform(rng, 0.1, 0.6)
        burst = min(log_uniform(rng, 10e3, 300e3), rate * 0.5 / 8)
        drawn.update(policer_bps=rate, policer_burst=int(max(burst, 4 * case["mtu"])))
    return drawn


def radio(rng: Random, case: Truth) -> Truth:
    """A radio whose saturated long-run rate is its hop's rate."""
    effects = case["effects"]
    if not {"radio_narrow", "radio_last"} & set(effects):
        return {}
    hop = case["narrow"] if "radio_narrow" in effects else len(case["rates"]) - 1
    each_s = case["packet_bytes"] * 8 / case["rates"][hop]
    frames = min(max(round(rng.uniform(0.001, 0.005) / each_s), 2), 64)
    return {
        "radio_hop": hop,
        "radio_frames": frames,
        "radio_airtime": rng.uniform(0.5, 0.9),  # the share of a saturated cycle spent sending
        "radio_batch": rng.random() < 0.6,
        "queue": max(case["queue"], 3 * frames),
    }


def acks(rng: Random, case: Truth) -> Truth:
    drawn: Truth = {}
    if not is_real_time(case):
        drawn.update(delayedAck=rng.choice([1, 2, 2, 2]), ack_timeout_s=rng.choice([0.04, 0.2]))
    if "stretch_acks" in case["effects"]:
        every = rng.choice([4, 4, 6, 8, 8, 12, 16])
        timeout_s = max(every * packet_s(case) * rng.uniform(1.5, 4), 0.0005)
        drawn.update(delayedAck=every, ack_timeout_s=min(timeout_s, 0.1))
    if "ack_thinning" in case["effects"]:
        drawn["thinning_s"] = min(packet_s(case) * rng.uniform(4, 16), 0.02)
    return drawn


def flow(rng: Random, case: Truth) -> Truth:
    cc = rng.choice(["reno", "cubic", "cubic", "bbr"])
    available = min(r * (1 - x) for r, x in zip(case["rates"], case["loads"], strict=True))
    drawn: Truth = {}
    if case["sender"] == "window":
        pipe = case["rtt_s"] / packet_s(case)
        drawn["window_packets"] = int(min(max(pipe * rng.uniform(0.1, 0.8), 4), 180))
    elif case["sender"] != "bulk":
        drawn["offered_bps"] = available * log_uniform(rng, 0.05, 0.7)
        drawn["irregular"] = case["sender"] == "app_limited" and rng.random() < 0.5
    if case["sender"] == "udp_video":
        drawn["frame_packets"] = log_uniform(rng, 2, 25)
        drawn["frame_pace"] = rng.choice([0, 0, 2.5])  # times the mean rate; 0 is back to back
    if case["sender"] == "fixed_pace" and cc == "bbr":
        cc = "cubic"
    if not is_real_time(case):
        drawn["pacing"] = cc == "bbr" or case["sender"] == "fixed_pace" or rng.random() < 0.25
        drawn["initialWindow"] = rng.choice([2, 4, 10, 10, 10, 10, 32])
    expected = expected_bps({**case, **drawn}, available)
    drawn["segments"] = length(rng, case, expected)
    if case["family"] == "step":
        drawn["step_segment"] = int(drawn["segments"] * rng.uniform(0.3, 0.7))
    return {**drawn, "cc": cc, "expected_bps": expected}


def expected_bps(case: Truth, available: float) -> float:
    """A rough guess at the flow's throughput, for choosing its length and a time limit."""
    per_round_trip = case["packet_bytes"] * 8 / case["rtt_s"]
    limits = [
        available / (1 + len(case.get("rivals", ()))),
        case.get("offered_bps", math.inf),
        case.get("policer_bps", math.inf),
        case.get("window_packets", math.inf) * per_round_trip,
    ]
    if "loss" in case and case["protocol"] == "tcp":
        limits.append(per_round_trip / math.sqrt(case["loss"]))
    return float(min(limits))


def length(rng: Random, case: Truth, expected: float) -> int:
    if case["family"] == "step":
        return int(max(log_uniform(rng, 600, 8000) / (1 + len(case.get("rivals", ()))), 600))
    segments = log_uniform(rng, *((8, 40) if "short" in case["effects"] else (40, 4000)))
    segments = min(segments, 5000 / (1 + len(case.get("rivals", ()))))
    if bucket := case.get("burst", case.get("policer_burst")):
        segments = max(segments, 400)
    if is_real_time(case):
        segments = min(segments, max(expected * REAL_TIME_FLOW_S / 8 / case["packet_bytes"], 30))
    return int(max(segments, BUCKET_FILLS * (bucket or 0) / case["packet_bytes"]))


def hosts(rng: Random, case: Truth) -> Truth:
    effects = case["effects"]
    drawn: Truth = {"nano": rng.random() < (0.7 if case["capacity_bps"] > 1e9 else 0.3)}
    if is_real_time(case):
        gro_us = rng.choice([20, 50, 100, 200, 500]) if "coalesce_receiver" in effects else 0
        return {**drawn, "tso": rng.random() < 0.7, "gro_us": gro_us}
    # A host is never the narrow link: it handles a packet in a fraction of that link's time.
    fastest = max(case["capacity_bps"], case.get("capacity_before_bps", 0))
    fastest = max(fastest, case.get("capacity_after_bps", 0))
    drawn["host_gap_s"] = min(log_uniform(rng, 0.5e-6, 5e-6), case["packet_bytes"] * 2 / fastest)
    drawn["turnaround_s"] = log_uniform(rng, 2e-6, 30e-6)
    can_tap = case.get("radio_hop") != 0 and (case["narrow"] or "policer" not in effects)
    on_wire = can_tap and rng.random() < 0.5
    drawn["sender_stamp"] = "wire" if on_wire else "host"
    for end in ("sender", "receiver"):
        if f"coalesce_{end}" in effects:
            drawn[f"{end}_coalesce_s"] = log_uniform(rng, 20e-6, 500e-6)
            drawn[f"{end}_throttle"] = rng.random() < 0.5
        if "jitter" in effects:
            drawn[f"{end}_jitter_s"] = log_uniform(rng, 1e-6, 100e-6)
    return {**drawn, "offset": rng.uniform(-5, 5), "skew": rng.uniform(-100, 100)}
