"""What the tests share: places, prerequisites, and ways to reshape simulated traffic."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import nettimer_py as nt
from nettimer_py.simulator.path import Link

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "sample_captures"
NETTIMER = [sys.executable, "-m", "nettimer_py"]


def need(present, what):
    """Skip where a prerequisite is missing, except in CI, which must run every test."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_programs(*programs):
    for program in programs:
        need(shutil.which(program), f"the {program} program")


def need_namespaces(*programs):
    need(hasattr(os, "geteuid") and os.geteuid() == 0, "root, to make network namespaces")
    need_programs("ip", *programs)
    allowed = subprocess.run(["unshare", "--net", "true"], capture_output=True, check=False)
    need(allowed.returncode == 0, "a system that allows network namespaces")


def public(name):
    """A file of other people's data, which is kept beside the project and not in it."""
    path = ROOT.parent / "shared" / "public" / name
    if not path.exists():
        pytest.skip(f"needs ../shared/public/{name}")
    return path


def run(*words, **options):
    options = {"capture_output": True, "text": True, "timeout": 300, **options}
    return subprocess.run([*NETTIMER, *map(str, words)], check=False, **options)


def main_flow(*capture, **options):
    flows = nt.analyze(*capture, **options)
    return flows.loc[flows["payload_bytes"].idxmax()]


def links(narrow_bps=10e6, load=0.0, **narrow):
    """Four links with the narrow one third: taps 0 to 2 are before it, 3 and 4 after."""
    return [
        Link(100 * narrow_bps, 0.0001),
        Link(5 * narrow_bps, 0.002, load / 2),
        Link(narrow_bps, 0.005, load, **narrow),
        Link(4 * narrow_bps, 0.003, load / 2),
    ]


def merged(*captures):
    return sorted((packet for capture in captures for packet in capture), key=lambda p: p.time_s)


def offloaded(packets, within_s=0.0, most=10, at_last=False):
    """Join data packets that follow each other closely: as TSO does, or with `at_last` as GRO."""
    joined, last, began_s = [], None, 0.0
    for packet in packets:
        if (
            packet.payload_bytes
            and last is not None
            and packet.seq == joined[last].seq + joined[last].payload_bytes
            and packet.time_s - began_s <= within_s
            and joined[last].payload_bytes < most * packet.payload_bytes
        ):
            whole = joined[last]
            time_s = packet.time_s if at_last else whole.time_s
            size = whole.payload_bytes + packet.payload_bytes
            joined[last] = replace(whole, time_s=time_s, payload_bytes=size)
            continue
        if packet.payload_bytes:
            last, began_s = len(joined), packet.time_s
        joined.append(packet)
    return merged(joined)


def behind_nat(packets, private="192.0.2.1", public="203.0.113.9"):
    return [
        replace(packet, src=public, sport=packet.sport ^ 0x5555)
        if packet.src == private
        else replace(packet, dst=public, dport=packet.dport ^ 0x5555)
        for packet in packets
    ]
