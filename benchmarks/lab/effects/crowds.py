"""Draw the cases in which the captured flows fill a link together, or an emulator makes it."""

import math
from collections.abc import Collection
from random import Random

from benchmarks.lab.effects.draw import draw_case, expected_bps, packet_s
from benchmarks.lab.paths import Truth, log_uniform

# What an emulated network may keep of the effects that were drawn.
KEPT = {"mtu", "no_timestamps", "fair_queue", "codel", "window", "app_limited", "fixed_pace"}
KEPT |= {"jitter", "coalesce_receiver", "loss", "narrow_last", "stretch_acks"}
MOST_SEGMENTS = 3000  # of all flows together


def with_siblings(rng: Random, case: Truth, count: int) -> Truth:
    """So many more flows like the first, on the same path and in the same captures."""
    if not count:
        return case
    case["segments"] = max(min(case["segments"], MOST_SEGMENTS // (count + 1)), 8)
    lasts_s = case["segments"] * case["packet_bytes"] * 8 / case["expected_bps"]
    within_s = rng.choice([case["rtt_s"], lasts_s, count * lasts_s / 2])
    case["siblings"] = [rng.uniform(0, within_s) for _ in range(count)]
    case["apart"] = rng.choice([0, 0, 0, 1, 2, 3])
    case["expected_bps"] /= count + 1
    return case


def draw_shared(rng: Random, family: str, effects: Collection[str]) -> Truth:
    effects = {*effects, *["fair_queue"] * (rng.random() < 0.2)} - {"policer"}
    return with_siblings(rng, draw_case(rng, family, effects), rng.choice([1, 1, 2, 3, 3, 7]))


def draw_emulated(rng: Random, family: str, effects: Collection[str]) -> Truth:
    """Slow, quiet paths of software shapers or serial lines, with deep queues and coarse timers."""
    kept = KEPT & set(effects)
    floods = not kept & {"window", "app_limited", "fixed_pace"} and rng.random() < 0.3
    if floods:
        kept = kept - {"no_timestamps", "stretch_acks"} | {"udp_constant"}
    for effect, share in (("narrow_first", 0.3), ("shaper", 0.65), ("lan", 0.25)):
        kept |= {effect} if rng.random() < share else set()
    case = draw_case(rng, family, kept)
    _slow_down(rng, case)
    if "shaper" in case:
        _retime_shaper(rng, case)
    if floods:
        case.update(floods=True, offered_bps=case["capacity_bps"] * log_uniform(rng, 0.9, 6))
    case["expected_bps"] = expected_bps(case, case["capacity_bps"])
    case["segments"] = int(log_uniform(rng, 150, 2500) + 4 * case.get("burst", 0) / case["mss"])
    return with_siblings(rng, case, rng.choice([0, 0, 0, 1, 1, 2, 3]))


def _slow_down(rng: Random, case: Truth) -> None:
    capacity_bps = log_uniform(rng, 1e5, 1e8)
    scale, equal = capacity_bps / case["capacity_bps"], rng.choice([0, 0, 0.5])
    rates = [capacity_bps if rng.random() < equal else scale * bps for bps in case["rates"]]
    case.update(capacity_bps=capacity_bps, rates=rates, reverse=rates, load=0)
    case["loads"] = case["backLoads"] = [0] * len(rates)
    case["sender_stamp"] = "wire" if case["narrow"] == 0 else "host"
    case["queue"] = min(rng.choice([10, 30, 100, 1000]), max(10, int(3 / packet_s(case))))
    case["host_gap_s"] = min(log_uniform(rng, 1e-6, 3e-5), packet_s(case) / 4)
    if "offered_bps" in case:
        case["offered_bps"] *= scale
    if "jitter" in case["effects"] or rng.random() < 0.3:  # a virtual machine's
        for end in ("sender", "receiver"):
            case[f"{end}_jitter_s"] = min(packet_s(case) * log_uniform(rng, 0.005, 0.3), 0.002)


def _retime_shaper(rng: Random, case: Truth) -> None:
    kind = rng.choice(["bucket", "debt", "timer"])
    tick_s = min(packet_s(case) * log_uniform(rng, 0.3, 8), 0.08) if kind == "timer" else 0
    lag_s = rng.choice([0, log_uniform(rng, 0.005, 1)]) * min(tick_s or 1, packet_s(case), 0.02)
    lag_s /= 2 if tick_s else 1  # or a tick would be missed
    frame = max(case["mtu"], 1500) + case["overhead"]
    line_bps = case["capacity_bps"] * (1 + case["overhead"] / case["packet_bytes"])
    least = frame + line_bps * (tick_s + 2 * lag_s) / 8
    case["burst"] = math.ceil(max(rng.choice([0, log_uniform(rng, 1600, 60e3)]), least))
    case.update(shaper=kind, shaper_tick_s=tick_s, shaper_lag_s=lag_s)
    case["peak_bps"] = case["capacity_bps"] * log_uniform(rng, 5, 2000)
    if rng.random() < 0.7:  # nothing else is as slow as the shaper
        case["rates"] = case["reverse"] = [case["peak_bps"]] * len(case["rates"])
