"""Gather all that a report or a plot shows.

The first pass gives every flow its estimate. Only then are the main flows known, so a second pass
gathers their evidence, and memory does not grow with the capture.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nettimer_py.analysis.layout import Layout
from nettimer_py.analysis.methods import conclude, estimator_for, last_window
from nettimer_py.analysis.pipeline import Pipeline
from nettimer_py.analysis.sources.captures import PacketSource
from nettimer_py.analysis.spool import gather
from nettimer_py.analysis.views.access import LineSurvey
from nettimer_py.estimators.estimate import ESTIMATE, LEAST_PAIRS, Estimates
from nettimer_py.flows.lookup import host_numbers, pair_numbers
from nettimer_py.flows.samples import Rows
from nettimer_py.options.analysis import Options
from nettimer_py.options.inputs import Inputs
from nettimer_py.report.cells import Row
from nettimer_py.report.page.contents import Dossier, Evidence, Table, worth_showing
from nettimer_py.report.page.provenance import describe_inputs, digesting, rereadable
from nettimer_py.report.page.second_pass import Collector, look_closer
from nettimer_py.results.lines import line_rows

MAIN_FLOWS = 6
_MOST_HOSTS = 32


def compile_dossier(
    given: Inputs,
    options: Options,
    main_flows: int = MAIN_FLOWS,
    progress: Callable[[int], None] | None = None,
) -> Dossier:
    with rereadable(given) as inputs:
        source = PacketSource(inputs, progress)
        rows, flows, lines = _estimate(source, options)
        worthy = worth_showing(rows["payload_bytes"], flows.estimates)
        judged = np.flatnonzero(worthy & (flows.estimates["pairs"] >= LEAST_PAIRS))
        places = judged[np.argsort(-rows["payload_bytes"][judged], kind="stable")[:main_flows]]
        evidence = [Evidence(place) for place in places.tolist()]
        collectors = [
            Collector(one, rows[one.place], flows.estimates[one.place], options) for one in evidence
        ]
        pairs, host_pairs = _main_pairs(rows, flows.estimates)
        with digesting(inputs.files) as digests:  # only now is a core free
            hosts = look_closer(source, options, rows, rows[[*pairs, *places]], collectors)
            files = describe_inputs(inputs, source.tallies, digests)
    return Dossier(flows, hosts, host_pairs, lines, evidence, files, given.selection, options)


def _estimate(source: PacketSource, options: Options) -> tuple[Rows, Table, list[Row]]:
    estimator = estimator_for(options)
    pipeline = Pipeline(options, estimator.judge, ESTIMATE, last_window(options))
    survey, layout = LineSurvey(pipeline, source.selection), Layout(source, pipeline, options)
    rows, estimates = gather(
        survey.taking(rows, conclude(estimator, rows, found))
        for rows, found in pipeline.run(source)
    )
    flows = Table(layout.result("flows", layout.flows(rows, estimates)), estimates)
    return rows, flows, line_rows(survey.lines(_MOST_HOSTS))


def _main_pairs(rows: Rows, estimates: Estimates) -> tuple[NDArray[np.intp], int]:
    """A row of each pair of hosts that sent most, first of those that were timed; and how many
    pairs carried data. A pair has one direction and one protocol."""
    carrying = np.flatnonzero((rows["payload_bytes"] > 0) | (estimates["pairs"] > 0))
    ends = (host_numbers(rows[f"{end}_high"], rows[f"{end}_low"]) for end in ("src", "dst"))
    keys = pair_numbers(pair_numbers(*ends), rows["protocol"].astype(np.int64))[carrying]
    _, example, pair = np.unique(keys, return_index=True, return_inverse=True)
    is_timed = np.bincount(pair, estimates["pairs"][carrying]) >= LEAST_PAIRS
    order = np.lexsort((-np.bincount(pair, rows["payload_bytes"][carrying]), ~is_timed))
    return carrying[example[order[:_MOST_HOSTS]]], len(example)
