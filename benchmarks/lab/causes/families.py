"""The families `held` and `paced`: iperf3 and curl over an emulated path, with the kernel's own
account as a check on each label."""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from random import Random

from benchmarks.lab.effects.draw import CROSS_SIZES
from benchmarks.lab.effects.stages import AMPLE_BYTES, stage
from benchmarks.lab.hosts import netlab, recording
from benchmarks.lab.hosts.transfer import PORT
from benchmarks.lab.paths import Truth, log_uniform

SETUPS = {
    "bulk": "link",
    "parallel": "link",
    "download": "link",
    "window": "receiver",
    "slow_reader": "receiver",
    "rate_cap": "sender",
    "pacing": "sender",
    "send_buffer": "sender",
    "random_loss": "loss",
    "policer": "policer",
    "cross_traffic": "other_traffic",
    "rivals": "other_traffic",
    "short": "slow_start",
}
SECONDS, ATTEMPTS = 3, 3
_QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def draw(rng: Random, setup: str) -> Truth:
    cause = SETUPS[setup]
    is_full = cause in ("link", "other_traffic")
    capacity = log_uniform(rng, *((3e6, 30e6) if is_full else (8e6, 70e6)))
    rtt_s = log_uniform(rng, *((0.004, 0.05) if is_full else (0.012, 0.12)))
    case: Truth = {
        "setup": setup,
        "limited_by": cause,
        "capacity_bps": capacity,
        "base_rtt_s": rtt_s,
        "queue_bytes": int(max(capacity / 8 * rtt_s * log_uniform(rng, 0.7, 6), 25_000)),
        "load": rng.uniform(0.45, 0.7) if setup == "cross_traffic" else rng.choice([0, 0, 0.05]),
        "cc": rng.choice(["cubic", "reno"] + ["bbr"] * (cause != "loss")),
        "share": rng.uniform(0.1, 0.5),  # of the capacity, that the cause allows
        "tso": rng.random() < 0.7,
        "gro_us": rng.choice([0, 0, 0, 100]),
        "timestamps": rng.random() < 0.85,
    }
    allowed_bytes = case["share"] * capacity / 8
    case["pipe_bytes"] = int(max(allowed_bytes * rtt_s, 8000))
    if setup == "random_loss":
        case["loss"] = min(max((1448 / case["pipe_bytes"]) ** 2, 0.004), 0.08)
    if setup == "policer":
        case["policer_bps"] = 8 * allowed_bytes
        case["policer_burst"] = int(max(allowed_bytes * log_uniform(rng, 0.02, 0.3), 9000))
    if setup == "short":
        case["bytes"] = int(max(capacity / 8 * rtt_s * rng.uniform(0.3, 1.5), 20_000))
    return case


def stages(case: Truth) -> tuple[str, str]:
    delay, capacity = stage("delay", seconds=case["base_rtt_s"] / 2), case["capacity_bps"]
    fast = stage("link", bps=20 * capacity, queue=AMPLE_BYTES)
    join = stage("join", delays=[case["base_rtt_s"] / 2] * 4, bps=20 * capacity, queue=AMPLE_BYTES)
    forward = [fast]
    if "policer_bps" in case:
        forward.append(stage("policer", bps=case["policer_bps"], burst=case["policer_burst"]))
    if case["load"]:
        smallest, largest, shares = zip(*CROSS_SIZES["trimodal"], strict=True)
        sizes = {"smallest": smallest, "largest": largest, "shares": shares}
        traffic = {"overhead": 0, "links": 1, "duty": 1, "train": 8, "sources": 4}
        forward.append(stage("cross", bps=case["load"] * capacity, **sizes, **traffic))
    forward += [join, stage("link", bps=capacity, queue=case["queue_bytes"]), "leave"]
    if "loss" in case:
        forward.append(stage("loss", share=case["loss"]))
    return ";".join([*forward, delay]), ";".join([join, "leave", fast, delay])


def start_client(lab: netlab.Lab, case: Truth, scratch: Path) -> subprocess.Popen[bytes]:
    setup, allowed_bps = case["setup"], int(case["share"] * case["capacity_bps"])
    if setup in ("download", "slow_reader", "short"):
        bps = allowed_bps if setup == "slow_reader" else case["capacity_bps"]
        (scratch / "file").write_bytes(bytes(case.get("bytes") or int(bps / 8 * SECONDS)))
        lab.sender.start(sys.executable, "-m", "http.server", "-d", scratch, PORT, **_QUIET)
        time.sleep(0.5)
        limit = ["--limit-rate", allowed_bps // 8] * (setup == "slow_reader")
        url = f"http://{lab.sender.address}:{PORT}/file"
        curl = ["curl", "-s", "--noproxy", "*", "-m", 3 * SECONDS, *limit, url]
        return lab.receiver.start(*curl, **_QUIET)
    lab.receiver.start("iperf3", "-s", "-1", "-p", PORT, **_QUIET)
    time.sleep(0.1)
    flags = {
        "parallel": ["-P", 3],
        "rate_cap": ["-b", allowed_bps],
        "pacing": ["--fq-rate", allowed_bps],
    }.get(setup, [])
    iperf = ["iperf3", "-c", lab.receiver.address, "-p", PORT, "-t", SECONDS, *flags]
    return lab.sender.start("timeout", 3 * SECONDS, *iperf, **_QUIET)


def run(folder: Path, rng: Random, case: Truth) -> str:
    """Make the captures; return what `ss` printed of the sender's sockets meanwhile."""
    path = netlab.path(
        *stages(case), 30, rng.randrange(1 << 30), emulator="effects/effects_wire.cc"
    )
    with path as lab, tempfile.TemporaryDirectory() as scratch:
        recording.set_offloads(lab, case["tso"], case["gro_us"])
        lab.sender.sh(f"""sysctl -qw net.ipv4.tcp_timestamps={int(case["timestamps"])}
            ip route change {lab.receiver.address} via {lab.sender_router.address} \
                congctl {case["cc"]}""")
        for setups, node, name, size in (
            (["window"], lab.receiver, "rmem", case["pipe_bytes"] * 3 // 2),
            (["slow_reader"], lab.receiver, "rmem", min(case["pipe_bytes"] * 8, 400_000)),
            (["send_buffer"], lab.sender, "wmem", case["pipe_bytes"]),
        ):
            if case["setup"] in setups:
                node.sh(f'sysctl -qw net.ipv4.tcp_{name}="4096 {size} {size}"')
        if case["setup"] == "rivals":
            recording.start_rivals(lab, ["cubic"] * rng.choice([2, 3]))
            time.sleep(0.5)
        with recording.capturing(lab, folder), open(Path(scratch) / "ss", "wb") as account:
            watch = f"while ss -tinH sport = {PORT} or dport = {PORT}; do sleep 0.25; done"
            lab.sender.start("sh", "-c", watch, stdout=account)
            start_client(lab, case, Path(scratch)).wait()
        return (Path(scratch) / "ss").read_text()


def kernel_account(printed: str) -> Truth:
    """TCP_INFO of the socket that had sent most, at its last look."""

    def number(name: str, line: str) -> float:
        found = re.search(rf"\b{name}([\d.]+)", line)
        return float(found[1]) if found else 0.0

    line = max(printed.splitlines(), key=lambda line: number("bytes_sent:", line), default="")
    names = {
        "busy_ms": "busy:",
        "rwnd_limited_ms": "rwnd_limited:",
        "sndbuf_limited_ms": "sndbuf_limited:",
        "min_rtt_ms": "minrtt:",
        "retransmitted": r"retrans:\d+/",
        "sent": "data_segs_out:",
        "acked_bytes": "bytes_acked:",
    }
    return {key: number(name, line) for key, name in names.items()}


def bears_out(case: Truth, kernel: Truth) -> bool:
    """Whether the kernel's account agrees with the cause that was set up."""
    if case["setup"] == "short":
        return not kernel["retransmitted"]
    busy_ms = max(kernel["busy_ms"], 1)
    streams = 3 if case["setup"] == "parallel" else 1
    used = (
        streams * 8000 * kernel["acked_bytes"] / max(busy_ms, 800 * SECONDS) / case["capacity_bps"]
    )
    by_window = kernel["rwnd_limited_ms"] / busy_ms > 0.3
    if case["limited_by"] == "link":
        return bool(used > 0.75)
    if case["limited_by"] == "receiver":
        return bool(used < 0.7 and by_window)
    lossy = kernel["retransmitted"] >= 3 or case["limited_by"] not in ("loss", "policer")
    return bool(used < 0.7 and lossy and not by_window)


def held(folder: Path, rng: Random) -> Truth:
    return make(folder, rng, rng.choice([*SETUPS, "policer"]))


def paced(folder: Path, rng: Random) -> Truth:
    """The set-ups whose steady rate is most easily taken for a link's."""
    return make(folder, rng, rng.choice(["pacing"] * 4 + ["policer"] * 2 + ["rate_cap", "window"]))


def make(folder: Path, rng: Random, setup: str) -> Truth:
    for _ in range(ATTEMPTS):
        case = draw(rng, setup)
        with contextlib.suppress(subprocess.CalledProcessError):
            if bears_out(case, kernel := kernel_account(run(folder, rng, case))):
                return {**case, "kernel": kernel}
    raise RuntimeError(f"the kernel never bore out {setup}")
