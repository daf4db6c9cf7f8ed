"""`nettimer probe` and `nettimer listen`: measure a path with packets of our own."""

import argparse
import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from nettimer_py.cli import arguments as shared
from nettimer_py.cli import messages, output
from nettimer_py.cli.signals import stopping_on_signals
from nettimer_py.errors import OptionError
from nettimer_py.options import probe
from nettimer_py.options.checks import check_count
from nettimer_py.options.probe import ProbeOptions
from nettimer_py.options.rates import parse_rate

_PROBE_EXAMPLES = """\
  nettimer probe far.example                     the narrow link, by CapProbe
  nettimer probe far.example --method twins      the same on a heavily loaded path
  nettimer probe far.example --method tailgate --save path
  nettimer probe --plan --load 0.7 --links 6     how many pairs a load needs; sends nothing"""
_LISTEN_EXAMPLES = """\
  nettimer listen                     on loopback only
  nettimer listen 192.0.2.7           on one address
  nettimer listen :: --duration 600   on every IPv4 and IPv6 address, for ten minutes"""
_KEY_HELP = (
    f"holds the key that sender and listener share (default: ${probe.KEY_VARIABLE}, or none)"
)
_TRAFFIC = ("poisson", "deterministic", "pareto")
_PLAN_BYTES = 700  # CapProbe's first size
_MOST_PLAN_LINKS = 64


def register(commands: Any) -> None:
    _register_probe(commands)
    summary = "answer `nettimer probe` from the far end of a path"
    add = shared.add_command(commands, "listen", summary, _LISTEN_EXAMPLES, _listen).add_argument
    add(
        "address",
        nargs="?",
        default=probe.LOOPBACK_ADDRESS,
        metavar="ADDRESS",
        help=f"the local address to bind (default: {probe.LOOPBACK_ADDRESS})",
    )
    add("--port", type=int, default=probe.PORT, help="0 is any free one (default: %(default)s)")
    add("--duration", type=float, default=math.inf, metavar="SECONDS", help="stop after this long")
    add("--key-file", metavar="FILE", help=_KEY_HELP)


def _register_probe(commands: Any) -> None:
    summary = "measure the path to a listener by sending UDP probes"
    parser = shared.add_command(commands, "probe", summary, _PROBE_EXAMPLES, _probe)
    add = parser.add_argument
    add("host", nargs="?", metavar="HOST", help="where `nettimer listen` runs")
    add("--method", choices=probe.PROBE_METHODS, default="capprobe", help="default: %(default)s")
    add("--port", type=int, default=probe.PORT, help="the listener's (default: %(default)s)")
    for version in (4, 6):
        only = f"use IPv{version} only"
        add(f"-{version}", dest="ip_version", action="store_const", const=version, help=only)
    add(
        "--count",
        type=int,
        metavar="N",
        help=f"pairs of twins (default: as many as it needs), "
        f"or rounds of tailgating (default: {probe.TAILGATE_ROUNDS})",
    )
    add(
        "--size",
        type=int,
        metavar="BYTES",
        help=f"packet size of twins (default: {probe.TWIN_BYTES}), "
        f"or for --plan (default: {_PLAN_BYTES})",
    )
    add("--key-file", metavar="FILE", help=_KEY_HELP)
    add("--save", metavar="PREFIX", help="keep PREFIX-sender.pcap and PREFIX-receiver.pcap")
    add("--overwrite", action="store_true", help="let --save replace captures")

    add = parser.add_argument_group("bounds").add_argument
    add(
        "--rate",
        default=f"{probe.RATE_BPS / 1e3:g}k",
        help="the mean, in bits a second; keep it well under the path's (default: %(default)s)",
    )
    add(
        "--max-packets",
        type=int,
        default=probe.MAX_PACKETS,
        metavar="N",
        help="stop after this many probes (default: %(default)s)",
    )
    add(
        "--max-train",
        type=int,
        metavar="BYTES",
        help="the longest train that looks for a token bucket; 0 sends none "
        f"(default: {probe.TRAIN_BYTES}, or 0 with --count)",
    )
    add(
        "--duration",
        type=float,
        default=probe.DURATION_S,
        metavar="SECONDS",
        help="stop after this long (default: %(default)g)",
    )

    add = parser.add_argument_group("planning").add_argument
    add("--plan", action="store_true", help="print the pairs needed for one to pass unqueued")
    add("--load", type=float, metavar="SHARE", help="each busy link's utilisation, such as 0.7")
    add("--links", type=int, metavar="N", help="how many links carry this load (default: 1)")
    shared.add_output(parser)


def _probe(arguments: argparse.Namespace) -> None:
    if arguments.plan:
        _plan(arguments)
        return
    if arguments.load is not None or arguments.links is not None:
        raise OptionError("--load and --links go with --plan")
    if not arguments.host:
        raise OptionError("give the HOST where `nettimer listen` runs")
    asked = ProbeOptions(
        arguments.host,
        arguments.method,
        arguments.port,
        arguments.ip_version,
        parse_rate(arguments.rate, "--rate"),
        arguments.max_packets,
        arguments.duration,
        arguments.count,
        arguments.size,
        arguments.max_train,
        probe.read_key(arguments.key_file),
    )

    from nettimer_py.pipeline.compiling import compiling_if_needed
    from nettimer_py.probe import measure
    from nettimer_py.results import wording

    saved = measure.saved_paths(arguments.save, arguments.overwrite)
    for path in saved or ():
        if arguments.output and os.path.realpath(arguments.output) == os.path.realpath(path):
            raise OptionError(f"{path}: the output would overwrite a saved capture")
    write = output.prepare(arguments, saved or ())
    stop = threading.Event()
    with stopping_on_signals(stop.set), _progress_bar(asked.method) as progress:
        recording = measure.record(asked, stop.is_set, progress)
    summary = f"{len(recording.ledger.departures)} probes sent, {recording.ledger.lost} lost"
    if recording.agreed_bps:
        first, second = (run.size_bytes for run in recording.runs[-2:])
        summary += (
            f"; runs of {first} and {second} bytes agree on {wording.rate(recording.agreed_bps)}"
        )
    messages.say(summary)
    messages.warn(measure.warnings(recording))
    with compiling_if_needed():
        result = measure.analyse(recording, saved)
    messages.warn(result.capture["warnings"])
    write(measure.with_account(result, recording))


@contextlib.contextmanager
def _progress_bar(method: str) -> Iterator[Callable[[int, int, int | None], None]]:
    """A bar that is redrawn only when called, between probes: a thread could delay one."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn(method),
        progress.BarColumn(),
        progress.TextColumn("{task.completed} sent, {task.fields[arrived]} arrived"),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("", total=None, arrived=0)
        yield lambda sent, arrived, planned: bar.update(
            task, completed=sent, total=planned, arrived=arrived, refresh=True
        )


def _plan(arguments: argparse.Namespace) -> None:
    load = arguments.load
    links = 1 if arguments.links is None else arguments.links
    size_bytes = _PLAN_BYTES if arguments.size is None else arguments.size
    if load is None or not 0 <= load < 1:
        raise OptionError("--plan needs a --load of at least 0 and under 1, such as 0.7")
    if arguments.save or arguments.output or arguments.format not in (None, "table"):
        raise OptionError("--plan only prints a table: leave out --save, --format and -o")
    check_count("--links", links, _MOST_PLAN_LINKS)
    probe.check_size(size_bytes)

    from nettimer_py.active.clean_pairs import expected_pairs

    where = "1 link" if links == 1 else f"each of {links} links"
    print(
        f"Pairs of {size_bytes} bytes for one to pass unqueued, at {100 * load:g}% load on {where}:"
    )
    for traffic in _TRAFFIC:
        pairs = expected_pairs(load, links, size_bytes, traffic=traffic)
        print(f"  {traffic:13}  {_pairs_text(pairs)}")


def _pairs_text(pairs: float) -> str:
    if math.isinf(pairs):
        return "never: no gap in the traffic is long enough"
    return f"{pairs:.3g}" if pairs < 100 or pairs >= 1e9 else f"{pairs:,.0f}"


def _listen(arguments: argparse.Namespace) -> None:
    probe.check_listening(arguments.port, arguments.duration)
    key = probe.read_key(arguments.key_file)

    from nettimer_py.probe import endpoint, listener

    stop = threading.Event()
    end_s = time.monotonic() + arguments.duration
    bound = listener.bind(arguments.address, arguments.port)
    with contextlib.closing(bound), stopping_on_signals(stop.set):
        hint = "; give an ADDRESS for other hosts to reach" * (
            bound.address[0] == probe.LOOPBACK_ADDRESS
        )
        messages.say(
            f"listening on {endpoint.name_of(bound.address)}{' with a key' * bool(key)}{hint}"
        )
        answering = listener.Listener(messages.say, key)
        listener.serve(bound, answering, lambda: stop.is_set() or time.monotonic() >= end_s)
