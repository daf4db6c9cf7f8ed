"""Run a flow over a drawn link, in ns-3 or the kernel, and say what the link could carry."""

import contextlib
import json
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from random import Random

from benchmarks.lab.effects.check_truth import arrivals
from benchmarks.lab.effects.draw import CROSS_SIZES
from benchmarks.lab.effects.families import ATTEMPTS, NS3_CC, written
from benchmarks.lab.effects.senders import Plan
from benchmarks.lab.effects.stages import AMPLE_BYTES, RIVAL_ACCESS_RATIO, stage, tap
from benchmarks.lab.fifo.kernel_families import WIRE_LIFETIME_S
from benchmarks.lab.fifo.ns3_families import simulate
from benchmarks.lab.hosts import netlab, recording
from benchmarks.lab.moving import draw, schedules
from benchmarks.lab.moving.draw import OVERTIME, START_S, Drawn
from benchmarks.lab.moving.schedules import PACKET_BYTES
from benchmarks.lab.paths import Truth, log_uniform

NS3_EPOCH_S = 1_750_000_000  # as in ns3_effects.cc
ETHERNET_OVERHEAD_BYTES = 38
SMALLEST_DATA_BYTES = 500
FEWEST_PACKETS = 10
FULL_SHARE, HELD_SHARE, CROWDED_SHARE = 0.8, 0.5, 0.65  # of what the link could carry
KERNEL_SECONDS = 6


def wire(bps: float) -> str:
    return stage("link", bps=bps, overhead=ETHERNET_OVERHEAD_BYTES, queue=AMPLE_BYTES)


def cross_stages(case: Truth) -> Iterator[str]:
    for from_s, until_s, bps in case.get("cross_spells", ()):
        smallest, largest, shares = zip(*CROSS_SIZES[case["cross_sizes"]], strict=True)
        sizes = {"smallest": smallest, "largest": largest, "shares": shares, "overhead": 0}
        spell = {"from": from_s, "until": until_s, "sources": case.get("cross_sources", 1)}
        yield stage("cross", bps=bps, links=1, duty=1, train=1, **sizes, **spell)


@contextlib.contextmanager
def both_ways(drawn: Drawn) -> Iterator[tuple[str, str]]:
    """The stages of each direction. No delay comes before a schedule, so its clock is the run's."""
    case = drawn.case
    with tempfile.TemporaryDirectory() as scratch:

        def scheduled(link: schedules.Schedule, name: str, **queue: object) -> str:
            link.write(Path(scratch, name))
            return stage("scheduled", file=Path(scratch, name), fluid=link.fluid, **queue)

        narrow = scheduled(drawn.link, "there", queue=case["queue_bytes"], fair=case.get("fair", 0))
        there, back = [*cross_stages(case), narrow], [tap("receiver"), wire(case["last_hop_bps"])]
        if "rivals" in case:
            delays = [rtt_s / 2 for rtt_s in case["rival_rtts_s"]]
            access_bps = RIVAL_ACCESS_RATIO * case["mean_bps"]
            join = stage("join", delays=delays, bps=access_bps, queue=AMPLE_BYTES)
            there, back = [join, *there, "leave"], [join, "leave", *back]
        if "detours_s" in case:
            there.append(stage("detour", times=case["detour_times_s"], seconds=case["detours_s"]))
        if drawn.return_link:
            back.append(scheduled(drawn.return_link, "back", queue=AMPLE_BYTES))
        delay = stage("delay", seconds=case["base_rtt_s"] / 2)
        first, last = wire(case["first_hop_bps"]), wire(case["last_hop_bps"])
        yield (
            ";".join([first, tap("sender"), *there, last, delay, tap("receiver")]),
            ";".join([*back, first, delay, tap("sender")]),
        )


def plan_of(drawn: Drawn) -> Plan:
    """What each flow writes: together, about what the link can carry in the planned time."""
    case = drawn.case
    if case["protocol"] == "udp":
        gap_s = draw.seconds_for(1, case["offered_bps"])
        return [(n * gap_s, PACKET_BYTES - 28) for n in range(int(case["seconds"] / gap_s))]
    carried = drawn.link.mean_bps(START_S, START_S + case["seconds"]) * case["seconds"] / 8
    return [(0.0, int(0.95 * carried / (1 + len(case.get("siblings", ())))) + 1)]


def run_simulated(folder: Path, rng: Random, drawn: Drawn) -> Truth:
    case = drawn.case
    mss = PACKET_BYTES - (52 if case["timestamps"] else 40)
    options = {name: case[name] for name in ("siblings", "apart", "delayedAck") if name in case}
    if "rivals" in case:
        options["rivals"] = [NS3_CC[cc] for cc in case["rivals"]]
        options["rivalSpells"] = [f"{when}:{size:.0f}" for when, size in case["rival_spells"]]
    deadline_s = case["seconds"] * (1 if "crowd" in case else OVERTIME) + 3 * case["base_rtt_s"]
    with both_ways(drawn) as (forward, reverse), written(plan_of(drawn), folder) as plan_file:
        simulate(
            "effects/ns3_effects.cc",
            folder,
            rng,
            forward=forward,
            reverse=reverse,
            planFile=plan_file,
            udp=int(case["protocol"] == "udp"),
            cc=NS3_CC[case["cc"]],
            pacing=int(case["cc"] == "bbr"),
            mss=mss,
            nano=int(case["nano"]),
            timestamps=int(case["timestamps"]),
            skew=case["skew"],
            senderJitter=case["jitter_s"],
            receiverJitter=case["jitter_s"],
            receiveWindow=case.get("window_packets", 0) * mss,
            paceLimit=case["first_hop_bps"],
            warmUp=START_S,
            start=START_S,
            linger=deadline_s,
            deadline=deadline_s,
            **options,
        )
    return labelled(folder, drawn, NS3_EPOCH_S)


def run_real_time(folder: Path, rng: Random, drawn: Drawn) -> Truth:
    case, seed = drawn.case, rng.randrange(1 << 30)
    with (
        both_ways(drawn) as ways,
        written(plan_of(drawn), folder) as plan_file,
        netlab.path(*ways, WIRE_LIFETIME_S, seed, emulator="effects/effects_wire.cc") as lab,
    ):
        if not case["timestamps"]:
            lab.sender.sh("sysctl -qw net.ipv4.tcp_timestamps=0")
        with recording.capturing(lab, folder, case["nano"]):
            time.sleep(max(lab.ready_at + START_S - time.time(), 0))
            if not recording.run_transfer(lab, plan=plan_file, cc=case["cc"]):
                raise RuntimeError("the transfer did not finish")
        lab.wire.terminate()
        report: Truth = json.loads(lab.wire.communicate()[0])
    simulated_only = ("delayedAck", "skew", "jitter_s")
    truth = labelled(folder, drawn, lab.ready_at) | report
    return {name: value for name, value in truth.items() if name not in simulated_only}


def others_bytes(case: Truth) -> float:
    """What the uncaptured traffic offers while the flow runs."""
    end_s = START_S + case["seconds"]
    cross = sum(
        max(min(until_s, end_s) - max(from_s, START_S), 0) * bps / 8
        for from_s, until_s, bps in case.get("cross_spells", ())
    )
    return float(cross + sum(size for _, size in case.get("rival_spells", ())))


def cause(case: Truth, share: float) -> str | None:
    """What held the flows to this share of the link, if the set-up and the share agree."""
    if "window_packets" in case:
        return "receiver" if share < HELD_SHARE else None
    if "crowd" in case and share < CROWDED_SHARE:
        others = 8 * others_bytes(case) / case["seconds"] / case["capacity_bps"]
        return "other_traffic" if share + others > FULL_SHARE else None
    return "link" if share > FULL_SHARE and "crowd" not in case else None


def labelled(folder: Path, drawn: Drawn, epoch_s: float) -> Truth:
    """The truth of a run whose schedule began at `epoch_s` on the captures' clock."""
    case, link = drawn.case, drawn.link
    packets = arrivals(folder / "receiver.pcap")
    left = epoch_s + case["base_rtt_s"] / 2  # from an arrival to when it left the link
    data = [(time_s - left, size) for time_s, size in packets if size > SMALLEST_DATA_BYTES]
    if len(data) < FEWEST_PACKETS or data[-1][0] - data[0][0] < case["seconds"] / 2:
        raise StalledError("the flow stalled")
    first_s, last_s = packets[0][0] - left, data[-1][0]
    # A crowded flow is slowest when it has fewest packets, so none of its time is left out.
    from_s = first_s + (0 if "crowd" in case else (last_s - first_s) / 5)
    got_bps = 8 * sum(size for time_s, size in data if time_s > from_s) / (last_s - from_s)
    share = got_bps / link.mean_bps(from_s, last_s)
    return {
        "capacity_bps": link.mean_bps(first_s, last_s),
        "start": packets[0][0],
        "each_second_bps": link.each_second_bps(first_s, max(round(last_s - first_s), 1)),
        "limited_by": cause(case, share),
        "delivered_share": share,
        "data_packets": len(data),
        **case,
    }


class StalledError(RuntimeError):
    """Too little arrived to make a case."""


def simulated(folder: Path, rng: Random, draw_one: Callable[[Random], Drawn]) -> Truth:
    """Draw again if ns-3 crashes in loss recovery, or its TCP stalls."""
    for attempt in range(1, ATTEMPTS + 1):
        try:
            return run_simulated(folder, rng, draw_one(rng)) | {"attempts": attempt}
        except StalledError:
            continue
        except subprocess.CalledProcessError as fault:
            if fault.returncode != -signal.SIGSEGV:
                raise
    raise RuntimeError(f"no good run in {ATTEMPTS} attempts")


def radio(folder: Path, rng: Random) -> Truth:
    return simulated(folder, rng, draw.draw_radio)


def satellite(folder: Path, rng: Random) -> Truth:
    return simulated(folder, rng, draw.draw_satellite)


def steps(folder: Path, rng: Random) -> Truth:
    return simulated(folder, rng, draw.draw_steps)


def crowded(folder: Path, rng: Random) -> Truth:
    return simulated(folder, rng, draw.draw_crowded)


def kernel_case(rng: Random, link: schedules.Schedule) -> Truth:
    """A path of 20 to 70 ms, with a phone's link of 100 Mb/s behind the scheduled one."""
    rates = link.each_second_bps(START_S, KERNEL_SECONDS)
    buffer_s = rng.choice([0.1, 0.2, 0.3])
    return draw.around(rng, sum(rates) / len(rates), KERNEL_SECONDS, buffer_s) | {
        "base_rtt_s": rng.uniform(0.02, 0.07),
        "queue_bytes": max(int(max(rates) / 8 * buffer_s), 60_000),
        "last_hop_bps": 1e8,
        "cc": rng.choice(["cubic", "cubic", "bbr"]),
        "timestamps": True,
    }


def stepped(folder: Path, rng: Random) -> Truth:
    changes_s = sorted(rng.sample(range(2, KERNEL_SECONDS - 1), rng.choice([1, 1, 2])))
    rates = [log_uniform(rng, 3e6, 1e7)]
    for _ in changes_s:
        rises = rates[-1] < 4e6 or (rates[-1] < 8e6 and rng.random() < 0.5)
        rates.append(rates[-1] * rng.uniform(1.3, 3) ** (1 if rises else -1))
    link = schedules.piecewise([0, *(START_S + s for s in changes_s), WIRE_LIFETIME_S], rates)
    case = kernel_case(rng, link) | {"rates_bps": rates, "capacity_bps": rates[-1]}
    return run_real_time(folder, rng, Drawn(case, link))


def cellular(folder: Path, rng: Random, traces: Sequence[Path]) -> Truth:
    link, source = schedules.from_trace(rng, traces, START_S, KERNEL_SECONDS + 1, WIRE_LIFETIME_S)
    return run_real_time(folder, rng, Drawn(kernel_case(rng, link) | source, link))


def linuxradio(folder: Path, rng: Random) -> Truth:
    mean_bps = log_uniform(rng, 1e6, 1e8)
    seconds = min(rng.uniform(4, 8), draw.seconds_for(draw.MOST_PACKETS, mean_bps))
    case = draw.around(rng, mean_bps, seconds, log_uniform(rng, 0.03, 0.5))
    link = draw.radio_link(rng, case)
    return run_real_time(folder, rng, Drawn(case, link, draw.return_link(rng, case, 0.35)))
