"""The report, and its plots."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from nettimer_py.api.calls import checked_request, warn_of
from nettimer_py.errors import OptionError
from nettimer_py.options.analysis import Options
from nettimer_py.options.checks import check_count
from nettimer_py.options.inputs import Inputs
from nettimer_py.options.keywords import AnalysisKeywords
from nettimer_py.options.rates import parse_claim
from nettimer_py.options.report import ReportOptions
from nettimer_py.options.selection import Selection
from nettimer_py.options.sources import Source, Sources
from nettimer_py.output.files import check_output
from nettimer_py.runtime.extras import require

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from typing_extensions import Unpack

    from nettimer_py.results.columns import Result


def write_report(
    capture: Sources | None = None,
    output: Source | None = None,
    *,
    sender: Sources | None = None,
    receiver: Sources | None = None,
    claimed: str | float | tuple[str | float, str | float] | None = None,
    anonymize: bool = False,
    case: str | None = None,
    examiner: str | None = None,
    taken: str | None = None,
    remarks: str | None = None,
    **options: "Unpack[AnalysisKeywords]",
) -> "pd.DataFrame":
    """Write the answer for one line, and its evidence, to `output` as one self-contained HTML page.

    `capture` may also be a dataset of `batch`, for a report over all its captures. `claimed` is a
    contracted speed to test, such as "100M/20M" for down and up, and `host` says whose line it is.
    `anonymize` replaces addresses and file names. `case`, `examiner`, `taken` (where and how) and
    `remarks` are shown as given. The other arguments are those of `analyze`.

    Returns:
        The line's two rows, as from `access_links`. For a dataset, each line's rows have its
        `best_bps`, `usual_bps` and `worst_bps`.
    """
    from nettimer_py.output.frame import to_frame

    inputs, chosen = checked_request(capture, sender, receiver, options)
    if output is None:
        raise OptionError("a report needs an output file")
    claim = None if claimed is None else parse_claim(claimed, "claimed")
    result = report(
        inputs, chosen, output, ReportOptions(claim, anonymize, case, examiner, taken, remarks)
    )
    warn_of(result.capture["warnings"])
    return to_frame(result)


def report(
    inputs: Inputs,
    options: Options,
    output: Source,
    report_options: ReportOptions,
    progress: Callable[[int], None] | None = None,
) -> "Result":
    """Write the report on captures, or on a dataset of `batch`, and return its lines."""
    check_output(output, inputs.files)
    if not is_dataset(inputs):
        from nettimer_py.output.page.documents import write_page

        return write_page(inputs, options, output, report_options, progress)
    if options != Options() or inputs.selection != Selection(inputs.selection.networks):
        raise OptionError("a dataset is already analysed: only host and net can choose within it")
    for package in ("jinja2", "matplotlib", "fsspec", "pyarrow"):
        require(package, "A report over a dataset")
    from nettimer_py.archive.reporting import write_history

    return write_history(os.fspath(inputs.files[0]), output, report_options, inputs.selection)


def is_dataset(inputs: Inputs) -> bool:
    first = os.fspath(inputs.files[0])
    return len(inputs.files) == 1 and ("://" in first or os.path.isfile(f"{first}/_nettimer.json"))


def plots(
    capture: Sources | None = None,
    *,
    sender: Sources | None = None,
    receiver: Sources | None = None,
    flows: int = 6,
    anonymize: bool = False,
    **options: "Unpack[AnalysisKeywords]",
) -> list["Figure"]:
    """The report's plots: a matplotlib figure for each of so many `flows`, the largest first.

    The other arguments are those of `analyze`.
    """
    from nettimer_py.output.page.documents import figures

    check_count("flows", flows)
    drawn, lines = figures(*checked_request(capture, sender, receiver, options), flows, anonymize)
    warn_of(lines)
    return drawn
