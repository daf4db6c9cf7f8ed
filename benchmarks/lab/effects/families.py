"""The families over the path model: linuxwide has the kernel's TCP, and the others ns-3's."""

import contextlib
import json
import signal
import subprocess
import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from random import Random

from benchmarks.lab.effects import stages
from benchmarks.lab.effects.crowds import draw_emulated, draw_shared
from benchmarks.lab.effects.draw import (
    KERNEL_SHAPERS,
    draw_case,
    draw_effects,
    is_real_time,
    packet_s,
)
from benchmarks.lab.effects.senders import Plan, draw_plan
from benchmarks.lab.fifo.kernel_families import WIRE_LIFETIME_S
from benchmarks.lab.fifo.ns3_families import simulate
from benchmarks.lab.hosts import netlab, recording
from benchmarks.lab.paths import Truth

NS3_CC = {"reno": "LinuxReno", "cubic": "Cubic", "bbr": "Bbr"}
Draw = Callable[[Random, str, Collection[str]], Truth]
ATTEMPTS = 6
WARM_UP_PACKETS = 600  # packet times for cross traffic to settle
RIVAL_WARM_UP_RTTS = 15
RIVAL_DEADLINE_PACKETS = 30_000  # rivals cost simulation time even while the flow is stalled


@contextlib.contextmanager
def written(plan: Plan, folder: Path) -> Iterator[Path]:
    file = folder / "plan"
    file.write_text("".join(f"{when:.9f} {size}\n" for when, size in plan))
    try:
        yield file
    finally:
        file.unlink()


def run_simulated(folder: Path, rng: Random, case: Truth, plan: Plan) -> Truth:
    warm_up_s = WARM_UP_PACKETS * packet_s(case)
    start_s = warm_up_s
    deadline_s = 60 + 10 * case["segments"] * case["packet_bytes"] * 8 / case["expected_bps"]
    if "rivals" in case:
        start_s += RIVAL_WARM_UP_RTTS * case["rtt_s"]
        deadline_s = RIVAL_DEADLINE_PACKETS * packet_s(case)
    fixed_pace = case["sender"] == "fixed_pace"
    with written(plan, folder) as plan_file:
        printed = simulate(
            "effects/ns3_effects.cc",
            folder,
            rng,
            forward=stages.forward(case),
            reverse=stages.reverse(case),
            planFile=plan_file,
            udp=int(case["protocol"] == "udp"),
            cc=NS3_CC[case["cc"]],
            **({"rivals": [NS3_CC[cc] for cc in case["rivals"]]} if "rivals" in case else {}),
            **{name: case[name] for name in ("siblings", "apart") if name in case},
            **{name: case[name] for name in ("mss", "delayedAck", "initialWindow")},
            **{name: int(case[name]) for name in ("nano", "pacing", "timestamps")},
            offset=case["offset"],
            skew=case["skew"],
            senderJitter=case.get("sender_jitter_s", 0),
            receiverJitter=case.get("receiver_jitter_s", 0),
            ackTimeout=case["ack_timeout_s"],
            receiveWindow=case.get("window_packets", 0) * case["mss"],
            fixedPace=int(fixed_pace),
            paceLimit=case["offered_bps"] if fixed_pace else 100 * case["capacity_bps"],
            minRto=max(0.2, 20 * packet_s(case)) + case["ack_timeout_s"],
            warmUp=warm_up_s,
            start=start_s,
            linger=2 * case["rtt_s"] + 2 * case["queue"] * packet_s(case),
            deadline=deadline_s,
        )
    report: Truth = json.loads(printed)
    planned = sum(size for _, size in plan)
    needed = planned / 2 if case["protocol"] == "udp" else planned
    if case.get("floods"):
        needed = min(needed, 20 * case["mss"])
    return {**report, "complete": report["received_bytes"] >= needed}


def run_real_time(folder: Path, rng: Random, case: Truth, plan: Plan) -> Truth:
    options: dict[str, object] = {"protocol": case["protocol"], "cc": case["cc"]}
    if case["sender"] == "window":
        options["receive_buffer"] = case["window_packets"] * case["mss"]
    if case["sender"] == "fixed_pace":
        options["pace_bps"] = int(case["offered_bps"])
    path = netlab.path(
        stages.forward(case),
        stages.reverse(case),
        WIRE_LIFETIME_S,
        rng.randrange(1 << 30),
        mtu=case["mtu"],
        ipv6=case["ipv6"],
        emulator="effects/effects_wire.cc",
    )
    with written(plan, folder) as plan_file, path as lab:
        recording.set_offloads(lab, case["tso"], case["gro_us"])
        if not case["timestamps"]:
            lab.sender.sh("sysctl -qw net.ipv4.tcp_timestamps=0")
        if case.get("shaper") in KERNEL_SHAPERS:
            rate = round(stages.line_bps(case, case["capacity_bps"]))
            recording.shape(lab, case["shaper"], rate, case["burst"])
        if "rivals" in case:
            recording.start_rivals(lab, case["rivals"])
            time.sleep(0.3 + RIVAL_WARM_UP_RTTS * case["rtt_s"])
        with recording.capturing(lab, folder, case["nano"]):
            complete = recording.run_transfer(lab, plan=plan_file, **options)
        lab.wire.terminate()
        report: Truth = json.loads(lab.wire.communicate()[0])
    return {**report, "complete": complete}


def run(folder: Path, rng: Random, case: Truth) -> Truth:
    """Write the captures of a drawn case; return it with what the path model counted."""
    plan = draw_plan(rng, case)
    report = (run_real_time if is_real_time(case) else run_simulated)(folder, rng, case, plan)
    return {**case, "bytes": sum(size for _, size in plan), **report}


def shows_its_effects(truth: Truth) -> bool:
    """False if the flow stalled, or passed a bucket or a step without meeting it."""
    cut_short = "rivals" in truth and truth.get("received_bytes", 0) >= 100 * truth["mss"]
    finished = truth["complete"] or cut_short
    stepped = "step_time" in truth or "step_segment" not in truth
    bucket_met = truth.get("shaped_packets", 1) and truth.get("policed_packets", 1)
    return bool(finished and stepped and bucket_met)


def make(family: str, folder: Path, rng: Random, draw: Draw = draw_case) -> Truth:
    """Draw the effects once, and their parameters until a run shows them.

    ns-3 3.37 can crash in loss recovery under a full receive window, and its BBR can stall.
    """
    effects = draw_effects(rng, family)
    for attempt in range(1, ATTEMPTS + 1):
        for stale in folder.glob("*.pcap"):
            stale.unlink()
        try:
            truth = run(folder, rng, draw(rng, family, effects))
        except subprocess.CalledProcessError as fault:
            if fault.returncode != -signal.SIGSEGV:
                raise
            continue
        if shows_its_effects(truth):
            return {**truth, "attempts": attempt}
    raise RuntimeError(f"no good run in {ATTEMPTS} attempts with {sorted(effects)}")


def wide(folder: Path, rng: Random) -> Truth:
    return make("wide", folder, rng)


def shapedwide(folder: Path, rng: Random) -> Truth:
    return make("shapedwide", folder, rng)


def linuxwide(folder: Path, rng: Random) -> Truth:
    return make("linuxwide", folder, rng)


def shared(folder: Path, rng: Random) -> Truth:
    return make("wide", folder, rng, draw_shared) | {"family": "shared"}


def emulated(folder: Path, rng: Random) -> Truth:
    return make("wide", folder, rng, draw_emulated) | {"family": "emulated"}


def step(folder: Path, rng: Random) -> Truth:
    truth = make("step", folder, rng)
    return {**truth, "capacity_bps": truth["capacity_after_bps"]}
