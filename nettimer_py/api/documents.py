"""The report, and its plots."""

from typing import TYPE_CHECKING

from nettimer_py.api.calls import checked_request, warn_of
from nettimer_py.errors import OptionError
from nettimer_py.options.checks import check_count
from nettimer_py.options.inputs import Source, Sources
from nettimer_py.options.keywords import AnalysisKeywords
from nettimer_py.options.rates import parse_rate
from nettimer_py.report.files import check_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from typing_extensions import Unpack


def write_report(
    capture: Sources | None = None,
    output: Source | None = None,
    *,
    sender: Sources | None = None,
    receiver: Sources | None = None,
    claimed: str | float | None = None,
    anonymize: bool = False,
    **options: "Unpack[AnalysisKeywords]",
) -> None:
    """Write the findings and their evidence to `output`, as one self-contained HTML page.

    `claimed` is a contracted speed to test, such as "100M". `anonymize` replaces addresses and
    file names. The other arguments are those of `analyze`.
    """
    from nettimer_py.report.page.documents import write_page

    inputs, chosen = checked_request(capture, sender, receiver, options)
    if output is None:
        raise OptionError("a report needs an output file")
    claimed_bps = None if claimed is None else parse_rate(claimed, "claimed")
    check_output(output, inputs.files)
    warn_of(write_page(inputs, chosen, output, claimed_bps, anonymize))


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
    from nettimer_py.report.page.documents import figures

    check_count("flows", flows)
    drawn, lines = figures(*checked_request(capture, sender, receiver, options), flows, anonymize)
    warn_of(lines)
    return drawn
