"""`nettimer report` and `nettimer plot`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from nettimer_py.api.documents import is_dataset, report
from nettimer_py.cli import arguments as shared
from nettimer_py.cli import messages
from nettimer_py.cli.output import table_width
from nettimer_py.errors import NettimerError, OptionError
from nettimer_py.options.checks import check_count
from nettimer_py.options.report import CASE_FIELDS, ReportOptions
from nettimer_py.output.files import check_output, replacing


def register(commands: Any) -> None:
    page = shared.add_command(
        commands,
        "report",
        "write the answer for a line, and its evidence, as one HTML page",
        "  nettimer report trace.pcap -o report.html\n"
        "  nettimer report trace.pcap --claimed 100M/20M --case 2026-114 -o report.html\n"
        "  nettimer report results/ -o days.html      # a dataset of `nettimer batch`\n\n"
        "The line is that of the nearest host with most data, or of the one that --host names.",
        _report,
    )
    shared.add_claim(page)
    for name, (_, purpose) in CASE_FIELDS.items():
        page.add_argument(f"--{name}", metavar="TEXT", help=purpose)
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
    for parser in (page, plot):
        parser.add_argument("-o", "--output", metavar="FILE", required=True, help="write here")
        parser.add_argument("--anonymize", action="store_true", help="replace addresses by numbers")
        shared.add_inputs(parser)
        shared.add_options(parser)


def _report(arguments: argparse.Namespace) -> None:
    inputs, options = shared.inputs_from(arguments), shared.options_from(arguments)
    case_fields = {name: getattr(arguments, name) for name in CASE_FIELDS}
    report_options = ReportOptions(shared.claim_from(arguments), arguments.anonymize, **case_fields)
    if arguments.output.lower().endswith(".pdf"):
        raise OptionError("a report is HTML; print that to PDF from a browser")
    output = "/dev/stdout" if arguments.output == "-" else arguments.output
    with messages.working([] if is_dataset(inputs) else inputs.files, passes=2) as progress:
        result = report(inputs, options, output, report_options, progress)
    messages.warn(result.capture["warnings"])

    from nettimer_py.output import line_table

    file = sys.stderr if output == "/dev/stdout" else sys.stdout
    print(*line_table.answer(result, table_width(file.isatty())), sep="\n", file=file)


def _plot(arguments: argparse.Namespace) -> None:
    inputs, options = shared.inputs_from(arguments), shared.options_from(arguments)
    check_count("--flow", arguments.flow)
    form = Path(arguments.output).suffix.lower().lstrip(".")
    if form not in ("png", "svg"):
        raise OptionError(f"{arguments.output}: a plot's name must end in .png or .svg")
    check_output(arguments.output, inputs.files)

    from nettimer_py.output.page.documents import figures

    with messages.working(inputs.files, passes=2) as progress:
        drawn, warnings = figures(inputs, options, arguments.flow, arguments.anonymize, progress)
    messages.warn(warnings)
    if len(drawn) < arguments.flow:
        raise NettimerError(f"nothing to plot; flows with enough packet pairs: {len(drawn)}")

    from nettimer_py.output.page.style import render

    with replacing(arguments.output) as file:
        file.write(render(drawn[-1], form))
