"""From inputs to a report or to figures: what the command and the Python interface share."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.report import ReportOptions
from nettimer_py.output.files import Place, replacing
from nettimer_py.output.rendering import render_in_child
from nettimer_py.runtime.extras import require, require_installed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nettimer_py.output.cells import Row
    from nettimer_py.results.columns import Result

Progress = Callable[[int], None] | None


def write_page(
    inputs: Inputs,
    options: Options,
    output: Place,
    report_options: ReportOptions,
    progress: Progress = None,
) -> "Result":
    """Write the report, and return the two directions of the line that it is about."""
    require_installed(("jinja2", "matplotlib"), "A report")
    from nettimer_py.output.page.gathering import gather_report_data
    from nettimer_py.results.columns import Result
    from nettimer_py.results.lines import line_columns, with_verdicts

    data = gather_report_data(inputs, options, progress=progress)
    data.flows.result.capture["warnings"] += data.line_warnings
    line = with_verdicts(_line_to_report(data.lines), report_options.claim)
    page = render_in_child("nettimer_py.output.page.markup:render_page", data, report_options, line)
    with replacing(output) as file:
        file.write(page)
    return Result("lines", line_columns(line, report_options.claim), data.flows.result.capture)


def _line_to_report(rows: list["Row"]) -> list["Row"]:
    """The down and up rows of the host with most data.

    If that host is limited by its own Wi-Fi or cable, the fastest host that exceeds it is taken
    instead, since that one shows the access line.
    """
    hosts = [rows[number : number + 2] for number in range(0, len(rows), 2)]
    if hosts and hosts[0][0]["narrow_link"] == "local":
        faster = [host for host in hosts if host[0]["low_bps"] > hosts[0][0]["high_bps"]]
        return max(faster or hosts[:1], key=lambda host: host[0]["low_bps"])
    return hosts[0] if hosts else []


def figures(
    inputs: Inputs, options: Options, flows: int, anonymize: bool, progress: Progress = None
) -> tuple[list["Figure"], list[str]]:
    """A figure for each of the largest flows, and the warnings on the inputs."""
    require("matplotlib", "A plot")
    from nettimer_py.output.cells import rows_of
    from nettimer_py.output.page.flow_plots.plots import flow_figure
    from nettimer_py.output.page.gathering import gather_report_data
    from nettimer_py.output.page.names import Names

    data = gather_report_data(inputs, options, flows, progress)
    names, result = Names(data.files, anonymize), data.flows.result
    rows = rows_of(result.columns, [evidence.place for evidence in data.evidence])
    drawn = [
        flow_figure(row, evidence, names.flow(row))
        for row, evidence in zip(rows, data.evidence, strict=True)
    ]
    return drawn, list(result.capture["warnings"])
