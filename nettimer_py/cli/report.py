"""`nettimer report` and `nettimer plot`."""

import argparse
from pathlib import Path
from typing import Any

from nettimer_py.cli import arguments as shared
from nettimer_py.cli import messages
from nettimer_py.errors import NettimerError, OptionError
from nettimer_py.options.checks import check_count
from nettimer_py.options.rates import parse_rate
from nettimer_py.report.files import check_output, replacing


def register(commands: Any) -> None:
    report = shared.add_command(
        commands,
        "report",
        "write the findings and their evidence as one HTML page",
        "  nettimer report trace.pcap -o report.html\n"
        "  nettimer report --sender a.pcap --receiver b.pcap --claimed 100M -o report.html",
        _report,
    )
    report.add_argument("--claimed", metavar="RATE", help="test a contracted speed, such as 100M")
    plot = shared.add_command(
        commands,
        "plot",
        "draw a flow's evidence as PNG or SVG",
        "  nettimer plot trace.pcap -o flow.png\n  nettimer plot trace.pcap --flow 2 -o flow.svg",
        _plot,
    )
    plot.add_argument(
        "--flow", type=int, default=1, metavar="N", help="the Nth largest flow (default: 1)"
    )
    for parser in (report, plot):
        parser.add_argument("-o", "--output", metavar="FILE", required=True, help="write here")
        parser.add_argument("--anonymize", action="store_true", help="replace addresses by numbers")
        shared.add_inputs(parser)
        shared.add_options(parser, "all for auto, 2000 for nettimer")


def _report(arguments: argparse.Namespace) -> None:
    inputs, options = shared.inputs_from(arguments), shared.options_from(arguments)
    claimed_bps = None if arguments.claimed is None else parse_rate(arguments.claimed, "--claimed")
    if arguments.output.lower().endswith(".pdf"):
        raise OptionError("a report is HTML; print that to PDF from a browser")
    output = "/dev/stdout" if arguments.output == "-" else arguments.output
    check_output(output, inputs.files)

    from nettimer_py.report.page.documents import write_page

    with messages.working(inputs.files, passes=2) as progress:
        warnings = write_page(inputs, options, output, claimed_bps, arguments.anonymize, progress)
    messages.warn(warnings)


def _plot(arguments: argparse.Namespace) -> None:
    inputs, options = shared.inputs_from(arguments), shared.options_from(arguments)
    check_count("--flow", arguments.flow)
    form = Path(arguments.output).suffix.lower().lstrip(".")
    if form not in ("png", "svg"):
        raise OptionError(f"{arguments.output}: a plot's name must end in .png or .svg")
    check_output(arguments.output, inputs.files)

    from nettimer_py.report.page.documents import figures

    with messages.working(inputs.files, passes=2) as progress:
        drawn, warnings = figures(inputs, options, arguments.flow, arguments.anonymize, progress)
    messages.warn(warnings)
    if len(drawn) < arguments.flow:
        raise NettimerError(f"nothing to plot; flows with enough packet pairs: {len(drawn)}")

    from nettimer_py.report.page.plots import render

    with replacing(arguments.output) as draft:
        draft.write_bytes(render(drawn[-1], form))
