"""A whole measurement: probe the path, write both ends as captures, and analyse those."""

import contextlib
import io
import math
import os
import random
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.probe import (
    TAILGATE_ROUNDS,
    TWIN_BYTES,
    ProbeError,
    ProbeOptions,
)
from nettimer_py.options.sources import Opened
from nettimer_py.output.files import check_saved_capture
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.probe import saving, schedules
from nettimer_py.probe.endpoint import Address
from nettimer_py.probe.ledger import Ledger, Shot
from nettimer_py.probe.sender import ListenerLost, Sender, Stopped, connect
from nettimer_py.results.columns import Result

Progress = Callable[[int, int, int | None], None]  # probes sent, arrived, and planned if known

_NOTABLE_SHARE = 0.05  # of probes lost or reordered; fewer cost only time


@dataclass
class Recording:
    """What a probing left behind."""

    method: str
    ends: tuple[Address, Address]
    ledger: Ledger
    planned: int | None = None
    runs: list[schedules.Run] = field(default_factory=list)
    cut_short: str | None = None  # why, if the method did not reach its own end
    agreed_bps: float | None = None  # CapProbe's own result: the mean of its last two runs


def record(options: ProbeOptions, should_stop: Callable[[], bool], progress: Progress) -> Recording:
    """Probe the path by the chosen method. A probing that is cut short keeps what it has."""
    with contextlib.closing(connect(options, should_stop)) as sender:
        ledger = sender.ledger
        recording = Recording(options.method, (sender.address, sender.peer), ledger)
        sender.on_report = lambda: progress(
            len(ledger.departures), len(ledger.arrivals), recording.planned
        )
        try:
            try:
                _send(sender, options, recording)
            except ListenerLost:
                raise
            except Stopped as reason:
                recording.cut_short = str(reason)
            sender.finish()
        except ListenerLost as reason:
            recording.cut_short = str(reason)
            sender.forget_unaccounted()
    if not ledger.arrivals:
        reason_given = f"{recording.cut_short}: " if recording.cut_short else ""
        raise ProbeError(f"{reason_given}no probe is known to have arrived, so there is no result")
    return recording


def _send(sender: Sender, options: ProbeOptions, recording: Recording) -> None:
    largest_bytes = sender.largest_bytes()
    size_bytes = options.size_bytes or TWIN_BYTES
    if options.method == "tailgate":
        _send_all(sender, _tailgating(sender, options, largest_bytes), options, recording)
        return
    rounds: Iterator[schedules.Run | None]
    if options.method == "capprobe":
        rounds = schedules.capprobe(sender, largest_bytes)
    elif options.count:
        _send_all(
            sender, schedules.twins(options.count, size_bytes, largest_bytes), options, recording
        )
        sender.finish()
        rounds = iter([None])
    else:
        rounds = schedules.enough_twins(sender, size_bytes, largest_bytes)
    # Pairs that pass a bucket may never settle, so the trains come after their first round.
    for number, run in enumerate(rounds):
        recording.runs += [run] if run else []
        if number == 0 and schedules.find_shaper(sender, largest_bytes, options.train_bytes):
            return
    if recording.runs:
        recording.agreed_bps = sum(run.capacity_bps or 0 for run in recording.runs[-2:]) / 2


def _tailgating(sender: Sender, options: ProbeOptions, largest_bytes: int) -> list[Shot]:
    links = sender.ledger.links = sender.count_links(largest_bytes)
    shots: list[Shot] = []
    rng = random.Random()
    for _ in range(options.count or TAILGATE_ROUNDS):
        if len(shots) <= options.max_packets:
            shots += schedules.tailgate_round(links, sender.smallest_bytes, largest_bytes, rng)
    return shots


def _send_all(
    sender: Sender, shots: list[Shot], options: ProbeOptions, recording: Recording
) -> None:
    recording.planned = min(sum(map(len, shots)), options.max_packets)
    for shot in shots:
        sender.send(shot)


def saved_paths(prefix: str | os.PathLike[str] | None, overwrite: bool) -> tuple[Path, Path] | None:
    if prefix is None:
        return None
    paths = Path(f"{os.fspath(prefix)}-sender.pcap"), Path(f"{os.fspath(prefix)}-receiver.pcap")
    for path in paths:
        check_saved_capture(path, overwrite)
    return paths


def analyse(recording: Recording, saved: tuple[Path, Path] | None) -> Result:
    """Analyse both ends' probes as captures, which are written to disk only if `saved` is given."""
    if saved:
        saving.save(recording.ledger, recording.ends, saved)
        return _view(recording.method, PacketSource(Inputs.of(None, *saved)))
    sent, arrived = saving.captures(recording.ledger, recording.ends)
    sender = Opened("the sender's capture", lambda: io.BytesIO(sent))
    receiver = Opened("the receiver's capture", lambda: io.BytesIO(arrived))
    result = _view(recording.method, PacketSource(Inputs.of(None, sender, receiver)))
    return replace(result, capture={**result.capture, "files": []})


def with_account(result: Result, recording: Recording) -> Result:
    """The result, with an account of the probing beside that of the reading."""
    messages = warnings(recording) + result.capture["warnings"]
    capture = {**result.capture, "warnings": messages, "probe": _account(recording)}
    return replace(result, capture=capture)


def _view(method: str, source: PacketSource) -> Result:
    if method == "tailgate":
        from nettimer_py.pipeline.views.hops import links

        return links(source)
    from nettimer_py.pipeline.views.capacity import flows

    return flows(source, Options(method=method))


def _clocks(ledger: Ledger) -> dict[str, str]:
    stamps = {
        "sender": [one.by_kernel for one in ledger.departures if not one.in_train],
        "receiver": [one.by_kernel for one in ledger.arrivals.values()],
    }
    # A probe that the host's own queue dropped, or the first after a start, may lack a stamp.
    return {
        end: "process" if kernel.count(False) > _NOTABLE_SHARE * len(kernel) else "kernel"
        for end, kernel in stamps.items()
    }


def _account(recording: Recording) -> dict[str, Any]:
    ledger = recording.ledger
    return {
        "method": recording.method,
        "sent": len(ledger.departures),
        "arrived": len(ledger.arrivals),
        "lost": ledger.lost,
        "in_trains": sum(one.in_train for one in ledger.departures),
        "reordered": ledger.reordered,
        "timestamps": _clocks(ledger),
        "cut_short": recording.cut_short,
        "runs": [_json_fields(run) for run in recording.runs],
        "agreed_bps": recording.agreed_bps,
    }


def _json_fields(run: schedules.Run) -> dict[str, Any]:
    return {key: value if math.isfinite(value or 0) else None for key, value in asdict(run).items()}


def warnings(recording: Recording) -> list[str]:
    ledger, lines = recording.ledger, []
    sent = len(ledger.departures)
    if recording.cut_short:
        unsettled = ", before two runs agreed" * (
            recording.method == "capprobe" and not recording.agreed_bps
        )
        lines.append(f"{recording.cut_short}; the result is from {sent} probes{unsettled}")
    lost = ledger.lost - sum(
        one.in_train and one.serial not in ledger.arrivals for one in ledger.departures
    )
    if lost > _NOTABLE_SHARE * sent:
        lines.append(f"{lost} of {sent} probes were lost; a lower --rate may help")
    if ledger.reordered > _NOTABLE_SHARE * sent:
        lines.append(f"{ledger.reordered} of {sent} probes arrived out of order")
    lines += [
        f"the {end}'s kernel gave no timestamps, so its times include the delays of a process"
        for end, clock in _clocks(ledger).items()
        if clock != "kernel"
    ]
    return lines
