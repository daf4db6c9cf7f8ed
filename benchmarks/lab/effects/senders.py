"""When the sending application writes, and how much, for each kind of sender."""

from random import Random

from benchmarks.lab.paths import Truth

Plan = list[tuple[float, int]]
"""Seconds from the start, and payload bytes. Over UDP each write is one datagram."""

KEY_FRAME_EVERY, KEY_FRAME_FACTOR = 30, 4
SMALLEST_DATAGRAM = 20


def draw_plan(rng: Random, case: Truth) -> Plan:
    if case["sender"] == "udp_video":
        return video(rng, case)
    if case["sender"] in ("app_limited", "udp_constant"):
        return steady(rng, case)
    return [(0.0, case["segments"] * case["mss"])]


def steady(rng: Random, case: Truth) -> Plan:
    size: int = case.get("write_bytes") or case["mss"]
    packets = max(size // case["mss"], 1)
    gap_s = packets * case["packet_bytes"] * 8 / case["offered_bps"]
    plan, now = [], 0.0
    for _ in range(max(case["segments"] // packets, 2)):
        plan.append((now, size))
        now += gap_s * (rng.uniform(0.5, 1.5) if case["irregular"] else 1)
    return plan


def video(rng: Random, case: Truth) -> Plan:
    """Frames of varying size at a steady rate, each ending in a short datagram."""
    packet_gap_s = case["packet_bytes"] * 8 / case["offered_bps"]
    paced_gap_s = packet_gap_s / case["frame_pace"] if case["frame_pace"] else 0
    plan: Plan = []
    frame, now = 0, 0.0
    while len(plan) < case["segments"]:
        now = max(now, frame * case["frame_packets"] * packet_gap_s)
        scale = rng.uniform(0.5, 1.3) if frame % KEY_FRAME_EVERY else KEY_FRAME_FACTOR
        whole, rest = divmod(int(case["frame_packets"] * scale * case["mss"]), case["mss"])
        for size in [case["mss"]] * whole + [max(rest, SMALLEST_DATAGRAM)]:
            plan.append((now, size))
            now += paced_gap_s
        frame += 1
    return plan[: case["segments"]]
