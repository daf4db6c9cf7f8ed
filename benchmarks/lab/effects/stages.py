"""Turn a drawn case into the two chains of stages that model/pipeline.h builds."""

from benchmarks.lab.effects.draw import CROSS_SIZES, KERNEL_SHAPERS, is_real_time, packet_s
from benchmarks.lab.paths import Truth

AMPLE_BYTES = 1 << 28  # a queue that never drops
HOST_QUEUE_PACKETS = 2000
RIVAL_ACCESS_RATIO = 10


def stage(kind: str, **settings: object) -> str:
    def text(value: object) -> str:
        if isinstance(value, list | tuple):
            return ",".join(map(str, value))
        return str(int(value) if isinstance(value, bool) else value)

    return ":".join([kind, *(f"{name}={text(value)}" for name, value in settings.items())])


def line_bps(case: Truth, ip_bps: float) -> float:
    """The line rate at which the flow's full-size packets get `ip_bps`."""
    return float(ip_bps * (1 + case["overhead"] / case["packet_bytes"]))


def link(case: Truth, ip_bps: float, **settings: object) -> str:
    settings = {"queue": AMPLE_BYTES, **settings}
    return stage("link", bps=line_bps(case, ip_bps), overhead=case["overhead"], **settings)


def host_link(case: Truth) -> list[str]:
    """What spaces packets that would otherwise all have one time."""
    if is_real_time(case):
        return []
    return [link(case, case["packet_bytes"] * 8 / case["host_gap_s"])]


def radio(case: Truth, ip_bps: float, **settings: object) -> str:
    """Saturated, it spends a cycle on each aggregate: `radio_airtime` sending, the rest waiting."""
    aggregate = case["radio_frames"] * case["packet_bytes"]
    return stage(
        "radio",
        bps=line_bps(case, ip_bps) / case["radio_airtime"],
        overhead=case["overhead"],
        access=aggregate * 8 / case["rates"][case["radio_hop"]] * (1 - case["radio_airtime"]),
        aggregate=aggregate,
        batch=case["radio_batch"],
        **settings,
    )


def cross(case: Truth, ip_bps: float, links: int = 1) -> list[str]:
    if ip_bps <= 0:
        return []
    smallest, largest, shares = zip(*CROSS_SIZES[case["cross_sizes"]], strict=True)
    return [
        stage(
            "cross",
            bps=line_bps(case, ip_bps),
            overhead=case["overhead"],
            links=links,
            smallest=smallest,
            largest=largest,
            shares=shares,
            duty=case["cross_duty"],
            train=case["cross_train"],
            sources=case["cross_sources"],
        )
    ]


def forward_cross(case: Truth, hop: int) -> list[str]:
    """The persistent share of the narrow link's load runs from the first router to the end, and
    counts toward the load of each link that it crosses."""
    first = min(1, case["narrow"])
    persistent = case["persistent_share"] * case["loads"][case["narrow"]] * case["capacity_bps"]
    local = case["loads"][hop] * case["rates"][hop] - persistent * (hop >= first)
    through = cross(case, persistent, len(case["rates"]) - first) if hop == first else []
    return through + cross(case, local)


def queue_bytes(case: Truth, hop: int) -> int:
    shared = hop > 0 or case["narrow"] == 0
    return int((case["queue"] if shared else HOST_QUEUE_PACKETS) * max(case["mtu"], 1500))


def narrow_stages(case: Truth) -> list[str]:
    capacity = case["capacity_bps"]
    queue: Truth = {"queue": queue_bytes(case, case["narrow"])}
    if case["discipline"] in ("drr", "fq_codel"):
        queue["fair"] = True
    if "codel" in case["discipline"]:
        target_s = max(0.005, 1.5 * packet_s(case))
        queue.update(codel_target=target_s, codel_interval=0.095 + target_s)
    if case.get("shaper") in KERNEL_SHAPERS:
        return [link(case, case["peak_bps"])]
    if "shaper" in case:
        bucket = {"burst": case["burst"], "tick": case["shaper_tick_s"], **queue}
        bucket.update(debt=case["shaper"] == "debt", lag=case.get("shaper_lag_s", 0))
        shaper = stage("shaper", bps=line_bps(case, capacity), overhead=case["overhead"], **bucket)
        return [shaper, link(case, case["peak_bps"])]
    if case.get("radio_hop") == case["narrow"]:
        return [radio(case, capacity, narrow=True, **queue)]
    if "step_segment" in case:
        capacity = case["capacity_before_bps"]
        queue["step_bps"] = line_bps(case, case["capacity_after_bps"])
        queue["step_after"] = case["step_segment"]
    return [link(case, capacity, narrow=True, **queue)]


def with_rivals(case: Truth, shared: list[str]) -> list[str]:
    if "rivals" not in case:
        return shared
    delays = [rtt_s / 2 for rtt_s in case["rival_rtts_s"]]
    access = RIVAL_ACCESS_RATIO * case["capacity_bps"]
    return [stage("join", delays=delays, bps=access, queue=AMPLE_BYTES), *shared, "leave"]


def tap(name: str) -> str:
    return stage("tap", name=name)


def taps_after(case: Truth, hop: int) -> list[str]:
    """The taps at the far end of a hop: before the narrow link, and one link past it."""
    narrow, last = case["narrow"], len(case["rates"]) - 1
    places = {"tap-before": narrow - 1, "tap-after": narrow + 1 if narrow < last else None}
    if case.get("radio_hop") == places["tap-after"]:  # no tap sees a batch without a host
        del places["tap-after"]
    return [tap(name) for name, place in places.items() if place == hop]


def arrival(case: Truth, end: str) -> list[str]:
    """A simulated host's side of an incoming packet."""
    if is_real_time(case):
        return []
    stages = host_link(case) if case.get("radio_batch") else []
    if period_s := case.get(f"{end}_coalesce_s"):
        throttle = case[f"{end}_throttle"]
        stages = [stage("coalescer", period=period_s, gap=case["host_gap_s"], throttle=throttle)]
    return [*stages, tap(end), stage("delay", seconds=case["turnaround_s"])]


def forward(case: Truth) -> str:
    on_wire = case.get("sender_stamp") == "wire"
    stages = [] if on_wire else [*host_link(case), tap("sender")]
    for hop, rate in enumerate(case["rates"]):
        if hop == case["narrow"] and "policer_bps" in case:
            stages.append(stage("policer", bps=case["policer_bps"], burst=case["policer_burst"]))
        stages += forward_cross(case, hop)
        if hop == case["narrow"]:
            stages += with_rivals(case, narrow_stages(case))
        else:
            make = radio if hop == case.get("radio_hop") else link
            stages.append(make(case, rate, queue=queue_bytes(case, hop)))
        if hop == 0 and on_wire:
            stages.append(tap("sender"))
        if hop == case.get("loss_hop"):
            stages.append(stage("loss", share=case["loss"]))
        stages += [stage("delay", seconds=case["delays"][hop]), *taps_after(case, hop)]
    return ";".join(stages + arrival(case, "receiver"))


def reverse(case: Truth) -> str:
    stages = [*with_rivals(case, []), tap("receiver")]
    for hop, rate in reversed(list(enumerate(case["reverse"]))):
        stages += taps_after(case, hop)
        if hop == case["narrow"] and "thinning_s" in case:
            stages.append(stage("thinner", period=case["thinning_s"]))
        make = radio if hop == case.get("radio_hop") else link
        stages += cross(case, case["backLoads"][hop] * rate)
        stages.append(make(case, rate, queue=queue_bytes(case, hop)))
        stages.append(stage("delay", seconds=case["delays"][hop]))
    return ";".join(stages + arrival(case, "sender"))
