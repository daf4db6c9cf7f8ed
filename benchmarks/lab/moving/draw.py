"""Draw the links of the moving families, and the paths and senders around them."""

from dataclasses import dataclass
from itertools import pairwise
from random import Random

import numpy as np

from benchmarks.lab.effects.draw import CROSS_SIZES
from benchmarks.lab.moving import schedules
from benchmarks.lab.moving.schedules import PACKET_BYTES, Schedule
from benchmarks.lab.paths import Truth, log_uniform

START_S = 1.0  # of the flow, on the schedule's clock
OVERTIME = 1.3  # a flow is cut off after this many times its planned length
SPARE_S = 4  # of schedule after that
SLOTS_S = (0.000125, 0.0005, 0.001, 0.001, 0.001, 0.002, 0.005, 0.01)
USUAL_PACKETS, MOST_PACKETS = 12_000, 30_000  # which keep a simulation quick
SHORTEST_S = 0.3
HANDOVER_EVERY_S = 15
FEWEST_QUEUE_PACKETS = 10


@dataclass
class Drawn:
    case: Truth
    link: Schedule
    return_link: Schedule | None = None


def seconds_for(packets: float, bps: float) -> float:
    return packets * PACKET_BYTES * 8 / bps


def length_s(seconds: float) -> float:
    return START_S + OVERTIME * seconds + SPARE_S


def around(rng: Random, mean_bps: float, seconds: float, buffer_s: float) -> Truth:
    """One bulk TCP flow, and links before and after that are well above the mean rate."""
    last_hops = [bps for bps in (1e8, 3e8, 1e9, 2.5e9, 1e10) if bps > 6 * mean_bps]
    return {
        "mean_bps": mean_bps,
        "seconds": seconds,
        "base_rtt_s": log_uniform(rng, 0.01, 0.08 if mean_bps < 5e7 else 0.03),
        "buffer_s": buffer_s,
        "queue_bytes": int(max(buffer_s * mean_bps / 8, FEWEST_QUEUE_PACKETS * PACKET_BYTES)),
        "first_hop_bps": 1e10 if mean_bps > 1e8 else rng.choice([1e9, 1e10]),
        "last_hop_bps": rng.choice(last_hops),
        "protocol": "tcp",
        "cc": rng.choice(["cubic", "cubic", "reno", "bbr"]),
        "timestamps": rng.random() > 0.15,
        "delayedAck": rng.choice([1, 2, 2, 2]),
        "nano": rng.random() < 0.3,
        "skew": rng.uniform(-30, 30),
        "jitter_s": rng.choice([0, log_uniform(rng, 1e-6, 3e-5)]),
    }


def radio_link(rng: Random, case: Truth) -> Schedule:
    """Draw into the case how its rate moves, and how that rate is handed out."""
    fluid = rng.random() < 0.2
    generator = "plateaus" if fluid else rng.choice(["walk", "walk", "markov", "fading"])
    times_s = schedules.grid(length_s(case["seconds"]))
    rates = schedules.moving_rate(rng, generator, case["mean_bps"], times_s)
    planned = (times_s >= START_S) & (times_s < START_S + case["seconds"])
    rates *= case["mean_bps"] / rates[planned].mean()
    case.update(generator=generator, outages=[])
    if case["seconds"] > 3 and rng.random() < 0.2:
        for _ in range(rng.choice([1, 1, 2])):
            lasts_s = min(log_uniform(rng, 0.1, 2), case["seconds"] / 4)
            from_s = START_S + rng.uniform(1, case["seconds"] - lasts_s - 1)
            rates[(times_s >= from_s) & (times_s < from_s + lasts_s)] = 0
            case["outages"].append([from_s - START_S, lasts_s])
    link = schedules.piecewise(times_s, rates[:-1])
    if fluid:
        return link
    case.update(schedules.draw_slots(rng, rng.choice(SLOTS_S)))
    return schedules.in_slots(rng, link, case)


def return_link(rng: Random, case: Truth, share: float) -> Schedule | None:
    """In `share` of the cases, the ACKs too wait for slots."""
    if rng.random() >= share:
        return None
    slot_s, bps = rng.choice([0.001, 0.002, 0.005, 0.01]), case["mean_bps"] * rng.uniform(0.2, 1)
    case.update(return_slot_s=slot_s, return_bps=bps)
    steady = schedules.piecewise([0, length_s(case["seconds"])], [bps])
    slots = {"granted_share": rng.choice([1, 0.6]), "grant_bytes": 1, "aggregate_slots": 1}
    return schedules.in_slots(rng, steady, schedules.draw_slots(rng, slot_s) | slots)


def draw_radio(rng: Random) -> Drawn:
    mean_bps = log_uniform(rng, *((5e5, 4e7) if rng.random() < 0.82 else (4e7, 5e8)))
    packets = USUAL_PACKETS if mean_bps < 4e7 else MOST_PACKETS
    seconds = log_uniform(rng, SHORTEST_S, 2) if rng.random() < 0.12 else rng.uniform(4, 12)
    seconds = min(seconds, seconds_for(packets, mean_bps))
    buffer_s = log_uniform(rng, 0.03, 1 if mean_bps < 4e7 else 0.1)
    case = around(rng, mean_bps, seconds, buffer_s)
    link = radio_link(rng, case)
    sender = rng.choices(["bulk", "several", "flood", "window"], [68, 16, 9, 7])[0]
    if sender == "several":
        case["siblings"] = [rng.uniform(0, seconds / 4) for _ in range(rng.randint(1, 3))]
        case["apart"] = rng.choice([0, 0, 1])
    elif sender == "flood":
        case.update(protocol="udp", offered_bps=mean_bps * rng.uniform(2, 3))
    elif sender == "window":
        window_bytes = mean_bps * case["base_rtt_s"] / 8 * rng.uniform(0.1, 0.3)
        case["window_packets"] = max(round(window_bytes / PACKET_BYTES), 3)
        needed_s = seconds_for(case["window_packets"], 0.3 * mean_bps)
        case["base_rtt_s"] = max(case["base_rtt_s"], needed_s)
    return Drawn(case | {"sender": sender}, link, return_link(rng, case, 0.35))


def draw_satellite(rng: Random) -> Drawn:
    """At each handover the rate and the delay change, and for a moment nothing leaves."""
    seconds, mean_bps = rng.uniform(35, 70), log_uniform(rng, 1.5e6, 5e6)
    case = around(rng, mean_bps, seconds, log_uniform(rng, 0.08, 0.4))
    times_s = schedules.grid(length_s(seconds))
    rates = schedules.moving_rate(rng, "walk", 1, times_s) ** rng.uniform(0, 0.3) * mean_bps
    first_s = START_S + rng.uniform(2, HANDOVER_EVERY_S)
    edges_s = [0, *np.arange(first_s, times_s[-1], HANDOVER_EVERY_S).tolist(), np.inf]
    case.update(outages=[], detour_times_s=edges_s[:-1])
    for from_s, until_s in pairwise(edges_s):
        rates[(times_s >= from_s) & (times_s < until_s)] *= log_uniform(rng, 0.55, 1.7)
        if from_s:
            lasts_s = log_uniform(rng, 0.03, 0.3)
            rates[(times_s >= from_s) & (times_s < from_s + lasts_s)] = 0
            case["outages"].append([from_s - START_S, lasts_s])
    case["detours_s"] = [0, *(rng.uniform(0, 0.02) for _ in edges_s[2:])]
    case.update(schedules.draw_slots(rng, 1 / 750))  # the frame of Starlink's downlink
    link = schedules.in_slots(rng, schedules.piecewise(times_s, rates[:-1]), case)
    return Drawn(case, link, return_link(rng, case, 0.7))


def draw_steps(rng: Random) -> Drawn:
    """A wire whose rate jumps once or twice, or collapses for a second."""
    rates = [log_uniform(rng, 1e6, 3e7)]
    seconds = max(min(rng.uniform(5, 20), seconds_for(USUAL_PACKETS, rates[0])), 5)
    kind = rng.choice(["once", "twice", "collapse"])
    changes_s = [rng.uniform(1.5, seconds - (2 if kind == "once" else 3))]
    if kind == "collapse":
        changes_s.append(changes_s[0] + 1)
        rates += [rates[0] / log_uniform(rng, 4, 20), rates[0]]
    else:
        changes_s += [rng.uniform(changes_s[0] + 1, seconds - 2)] * (kind == "twice")
        for _ in changes_s:
            rises = rates[-1] < 1.5e6 or (rates[-1] < 1.5e7 and rng.random() < 0.5)
            rates.append(rates[-1] * rng.uniform(1.3, 3) ** (1 if rises else -1))
    link = schedules.piecewise([0, *(START_S + s for s in changes_s), length_s(seconds)], rates)
    mean_bps = link.mean_bps(START_S, START_S + seconds)
    case = around(rng, mean_bps, seconds, log_uniform(rng, 0.05, 0.4))
    case.update(kind=kind, changes_s=changes_s, rates_bps=rates, capacity_bps=rates[-1])
    if rng.random() < 0.3:
        bps = rng.uniform(0.03, 0.15) * min(rates[0], rates[-1])
        case.update(cross_spells=[[0, length_s(seconds), bps]], cross_sizes="trimodal")
    return Drawn(case, link)


def draw_crowded(rng: Random) -> Drawn:
    """A fixed wire, on which TCP rivals and Poisson traffic start and stop."""
    bps = rng.choices(
        [12e6, 1e8, log_uniform(rng, 2e6, 4e7), log_uniform(rng, 4e7, 2e8)], [2, 1, 8, 1]
    )[0]
    seconds = max(min(rng.uniform(4, 15), seconds_for(USUAL_PACKETS, bps)), 4)
    case = around(rng, bps, seconds, log_uniform(rng, 0.03, 0.3 if bps < 4e7 else 0.05))
    crowd = rng.choice(["rivals", "poisson", "both"] if bps < 4e7 else ["poisson"] * 2 + ["both"])
    case.update(capacity_bps=bps, crowd=crowd, fair=rng.random() < 0.2)
    if crowd != "poisson":
        count = rng.randint(2, 6)
        case["rivals"] = [rng.choice(["cubic", "reno"]) for _ in range(count)]
        case["rival_rtts_s"] = [case["base_rtt_s"] * log_uniform(rng, 0.5, 2) for _ in range(count)]
        each_bytes = bps * seconds / 8 / count * (0.6 if crowd == "rivals" else 0.25)
        case["rival_spells"] = [
            [rng.uniform(START_S / 2, START_S + 0.7 * seconds), each_bytes * rng.uniform(0.5, 1.5)]
            for _ in range(count)
        ]
    if crowd != "rivals":
        case["cross_sizes"] = rng.choice(["full"] * 3 + [s for s in CROSS_SIZES if s != "small"])
        case.update(cross_spells=[], cross_sources=rng.randint(2, 6))
        time_s, on_s = rng.uniform(0, START_S + 1), log_uniform(rng, 0.3, 2.5)
        while time_s < START_S + seconds:
            until_s = time_s + on_s * rng.uniform(0.5, 1.5)
            load = rng.uniform(0.45, 0.9) if crowd == "poisson" else rng.uniform(0.2, 0.7)
            case["cross_spells"].append([time_s, until_s, load * bps])
            time_s = until_s + on_s * rng.uniform(0.1, 0.7)
    return Drawn(case, schedules.piecewise([0, length_s(seconds)], [bps]))
