"""Fill a page's template. All that a user or a capture supplied is escaped, and so stays text."""

import functools
import re
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

from nettimer_py.options.report import CASE_FIELDS, ReportOptions
from nettimer_py.output import cells
from nettimer_py.output.line_table import WAYS
from nettimer_py.output.page import record, style
from nettimer_py.output.plain import printable
from nettimer_py.results import wording
from nettimer_py.version import VERSION


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "html"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "rate": wording.rate,
        "size": wording.size,
        "duration": wording.duration,
        "interval": cells.interval,
        "instant": _instant,
        "printable": printable,
        "count": "{:,}".format,
    }
    return environment


def render(template: str, report_options: ReportOptions, **values: Any) -> str:
    case_fields = [
        (CASE_FIELDS[name][0], "\n".join(map(printable, text.splitlines())))
        for name, text in report_options.case_fields.items()
    ]
    shared = {"claim": report_options.claim, "case_fields": case_fields, "ways": WAYS}
    page = _environment().get_template(template)
    return page.render(**shared, **values, scores=record.SCORES, version=VERSION)


def _instant(time_ns: Any) -> str:
    return "none" if time_ns is None else str(np.datetime64(time_ns, "ns")).replace("T", " ")


def inline(figure: Figure, number: int) -> Markup:
    """As an element of the page: no prolog or namespaces, and ids that no other figure has."""
    text = style.render(figure, "svg", str(number)).decode()
    text = re.sub(
        r' xmlns(:\w+)?="[^"]*"|<style.*?</style>', "", text[text.index("<svg") :], flags=re.S
    )
    text = re.sub(r'(id="|href="#|url\(#)', rf"\g<1>f{number}-", text)
    return Markup(re.sub(r"\s*\n\s*", " ", text))
