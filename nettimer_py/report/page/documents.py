"""From inputs to a report or to figures: what the command and the Python interface share."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.report.cells import rows_of
from nettimer_py.report.files import Place, replacing
from nettimer_py.report.page.dossier import compile_dossier
from nettimer_py.report.page.names import Names
from nettimer_py.runtime.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Progress = Callable[[int], None] | None


def write_page(
    inputs: Inputs,
    options: Options,
    output: Place,
    claimed_bps: float | None,
    anonymize: bool,
    progress: Progress = None,
) -> list[str]:
    """Write the report, and return the warnings on its inputs."""
    for package in ("jinja2", "matplotlib"):
        require(package, "A report")
    from nettimer_py.report.page.markup import render_page

    dossier = compile_dossier(inputs, options, progress=progress)
    page = render_page(dossier, claimed_bps, anonymize)
    with replacing(output) as draft:
        draft.write_bytes(page.encode())
    return list(dossier.flows.result.capture["warnings"])


def figures(
    inputs: Inputs, options: Options, flows: int, anonymize: bool, progress: Progress = None
) -> tuple[list["Figure"], list[str]]:
    """A figure for each of the largest flows, and the warnings on the inputs."""
    require("matplotlib", "A plot")
    from nettimer_py.report.page.plots import flow_figure

    dossier = compile_dossier(inputs, options, flows, progress)
    names, result = Names(dossier.files, anonymize), dossier.flows.result
    rows = rows_of(result.columns, [evidence.place for evidence in dossier.evidence])
    drawn = [
        flow_figure(row, evidence, names.flow(row))
        for row, evidence in zip(rows, dossier.evidence, strict=True)
    ]
    return drawn, list(result.capture["warnings"])
