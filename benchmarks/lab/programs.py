"""Compile the lab's C and C++ programs on first use, into build/ beside their sources."""

import os
import subprocess
from pathlib import Path

HERE = Path(__file__).resolve().parent
BUILD = HERE / "build"
NS3_MODULES = (
    "core",
    "network",
    "internet",
    "point-to-point",
    "applications",
    "traffic-control",
    "virtual-net-device",
    "csma",
    "wifi",
    "lte",
    "mobility",
)


def built(name: str) -> str:
    """The program made from a source file, which is named from this folder."""
    source = HERE / name
    program = BUILD / source.stem
    newest = max(file.stat().st_mtime for file in (source, *HERE.glob("**/*.h")))
    if not program.exists() or program.stat().st_mtime < newest:
        compiler = ["gcc"] if source.suffix == ".c" else ["g++", "-std=c++17"]
        libraries = [f"-lns3-{module}" for module in NS3_MODULES if source.name.startswith("ns3_")]
        BUILD.mkdir(exist_ok=True)
        partial = program.with_suffix(f".{os.getpid()}")  # another process may be building too
        words = [source, "-o", partial, "-Wl,--as-needed", "-lm", *libraries]
        subprocess.run([*compiler, "-O2", *words], check=True)
        partial.replace(program)
    return str(program)
