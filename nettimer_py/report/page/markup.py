"""The report as one HTML page that needs nothing else."""

import math
import re
from dataclasses import fields
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from nettimer_py.estimators import nettimer
from nettimer_py.options.selection import Instant, Selection
from nettimer_py.report import cells
from nettimer_py.report.cells import Row, rows_of
from nettimer_py.report.page import findings, plots
from nettimer_py.report.page.dossier import Dossier, Evidence
from nettimer_py.report.page.names import Names
from nettimer_py.report.plain import printable
from nettimer_py.results import wording
from nettimer_py.version import VERSION

_LISTED_FLOWS = 40
_SUPPORTING_PAIRS = 6
_SUPPORTS = 0.03
_PRIVATE_FILTERS = ("networks", "display_filter")


def render_page(dossier: Dossier, claimed_bps: float | None, anonymize: bool) -> str:
    names = Names(dossier.files, anonymize)
    found, more_pairs = findings.findings(dossier, claimed_bps)
    for finding in found:  # so that anonymous hosts are numbered in the order of reading
        names.flow(finding.row)
    columns: dict[str, Any] = dossier.flows.result.columns
    told = np.flatnonzero(~np.isnan(columns["low_bps"]))
    listed = told[np.argsort(-columns["payload_bytes"][told], kind="stable")[:_LISTED_FLOWS]]
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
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
        "count": "{:,}".format,
    }
    ticks_ns = dossier.flows.estimates["tick_ns"]
    return environment.get_template("page.html").render(
        names=names,
        files=dossier.files,
        findings=found,
        more_pairs=more_pairs,
        claimed_bps=claimed_bps,
        exhibits=[_exhibit(dossier, one, names, n) for n, one in enumerate(dossier.evidence, 1)],
        listed=rows_of(columns, listed),
        flow_count=len(dossier.flows.result),
        told_count=len(told),
        capture=dossier.flows.result.capture,
        tick_ns=float(np.nanmedian(ticks_ns)) if np.isfinite(ticks_ns).any() else None,
        settings=_settings(dossier, claimed_bps, anonymize),
        version=VERSION,
    )


def _instant(time_ns: int | None) -> str:
    return "none" if time_ns is None else str(np.datetime64(time_ns, "ns")).replace("T", " ")


def _exhibit(dossier: Dossier, evidence: Evidence, names: Names, number: int) -> dict[str, Any]:
    (row,) = rows_of(dossier.flows.result.columns, [evidence.place])
    chosen = evidence.rivals[evidence.rivals["chosen"] & ~np.isnan(row["capacity_bps"])]
    modes = np.concatenate([chosen, plots.rival_modes(row, evidence)])
    pairs = _supporting_pairs(row, evidence)
    frames = sorted({frame for pair in pairs for frame in pair["frames"]})
    return {
        "row": row,
        "figure": _inline(
            plots.render(plots.flow_figure(row, evidence), "svg", str(number)), number
        ),
        "shown_pairs": len(evidence.pairs),
        "modes": [
            {"rate_bps": mode["rate_bps"], "chance": mode["chance"], "evidence": text}
            for mode, text in zip(modes, wording.describe_rivals(modes).tolist(), strict=True)
        ],
        "has_choice": bool(len(chosen)),
        "pairs": pairs,
        "frame_filter": " || ".join(f"frame.number == {frame}" for frame in frames),
        "flow_filter": _flow_filter(row, names.anonymous),
    }


def _inline(svg: bytes, number: int) -> Markup:
    """As an element of the page: no prolog or namespaces, and ids that no other figure has."""
    text = svg.decode()
    text = re.sub(
        r' xmlns(:\w+)?="[^"]*"|<style.*?</style>', "", text[text.index("<svg") :], flags=re.S
    )
    text = re.sub(r'(id="|href="#|url\(#)', rf"\g<1>f{number}-", text)
    return Markup(re.sub(r"\s*\n\s*", " ", text))


def _supporting_pairs(row: Row, evidence: Evidence) -> list[dict[str, Any]]:
    """Pairs at the chosen rate, spread evenly over all that are: not the best-looking ones."""
    received, _ = nettimer.rates(evidence.pairs)
    near = np.flatnonzero(np.abs(received / row["capacity_bps"] - 1) <= _SUPPORTS)
    picked = np.unique(np.linspace(0, len(near) - 1, min(len(near), _SUPPORTING_PAIRS)).astype(int))
    return [
        {
            "frames": (int(pair["frame"] - pair["frames_back"]), int(pair["frame"])),
            "bytes": int(pair["ip_bytes"]),
            "gap_s": f"{pair['gap_ns'] / 1e9:.9f}",
            "rate_bps": rate_bps,
        }
        for pair, rate_bps in zip(evidence.pairs[near[picked]], received[near[picked]], strict=True)
    ]


def _flow_filter(row: Row, anonymous: bool) -> str:
    family = "ipv6" if ":" in row["src"] else "ip"
    terms = [] if anonymous else [f"{family}.addr == {row[end]}" for end in ("src", "dst")]
    if row["sport"] is None:
        return " && ".join([*terms, row["protocol"]])
    return " && ".join(
        terms + [f"{row['protocol']}.port == {row[end]}" for end in ("sport", "dport")]
    )


def _settings(
    dossier: Dossier, claimed_bps: float | None, anonymize: bool
) -> list[tuple[str, str]]:
    """Every option that was in force, and every filter that was set."""
    options, selection = dossier.options, dossier.inputs.selection
    settings = [(one.name, getattr(options, one.name)) for one in fields(options)]
    for one in fields(selection):
        value = getattr(selection, one.name)
        if value != getattr(Selection(), one.name):
            hidden = anonymize and one.name in _PRIVATE_FILTERS
            settings.append((one.name, "(withheld)" if hidden else value))
    settings += [("claimed_bps", claimed_bps), ("anonymize", anonymize)]
    return [(name, printable(_plain(value))) for name, value in settings if value is not None]


def _plain(value: Any) -> str:
    if isinstance(value, Instant):
        return f"+{value.time_ns / 1e9} s" if value.relative else f"{_instant(value.time_ns)} UTC"
    if isinstance(value, tuple | list):
        return ", ".join(map(_plain, value))
    is_whole = isinstance(value, float) and math.isfinite(value) and value == int(value)
    return str(int(value) if is_whole else value)
