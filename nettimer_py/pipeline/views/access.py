"""The view by line: each near host's own line, down and up, from all its flows."""

from collections import deque
from itertools import starmap

from nettimer_py.capacity.estimate import ESTIMATE, Estimates
from nettimer_py.capture.addresses import is_within
from nettimer_py.diagnosis.lines import ledger, lines
from nettimer_py.flows.lines.pairs import LinePairs
from nettimer_py.flows.samples import Rows
from nettimer_py.options.analysis import Options
from nettimer_py.options.rates import Claim
from nettimer_py.options.selection import Selection
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.methods import aggregating, estimator_for, last_window
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.results.columns import Result
from nettimer_py.results.lines import columns_of, line_columns, line_rows, with_verdicts

_THINNED = (
    "too many flows to keep: each line's estimate and counts use only its best flows, "
    "and some hosts may be missing; filter the capture by host"
)


class LineSurvey:
    """Collects, beside a pipeline, what its flows show of each host's access line. The hosts are
    those that the selection names, or else those near the tap."""

    def __init__(self, pipeline: Pipeline, selection: Selection) -> None:
        self._named = selection.networks
        self._ledger = ledger.Ledger(every_end=bool(self._named))
        pipeline.table.cross_flow.line_pairs = pairs = LinePairs(every_end=bool(self._named))
        self._counts = pairs.counts

    def taking(self, rows: Rows, estimates: Estimates) -> tuple[Rows, Estimates]:
        """Note these rows, and pass them on."""
        self._ledger.add(rows, estimates)
        return rows, estimates

    def forget(self, before_ns: int) -> None:
        self._ledger.forget(before_ns)
        self._counts.clear()

    def lines(self, most_hosts: int | None = None) -> lines.Lines:
        """Down and then up, for the hosts with most data first."""
        entries, wanted = self._ledger.entries(), None
        if self._named:
            wanted = is_within(entries["host_high"], entries["host_low"], self._named)
        return lines.find(ledger.by_line(entries, wanted, most_hosts), self._counts.of)

    def warnings(self) -> list[str]:
        return [_THINNED] * self._ledger.thinned


def access(source: PacketSource, options: Options, claim: Claim | None = None) -> Result:
    estimator = estimator_for(options)
    pipeline = Pipeline(options, estimator.estimate_blocks, ESTIMATE, last_window(options))
    survey = LineSurvey(pipeline, source.selection)
    deque(starmap(survey.taking, aggregating(estimator, pipeline.run(source))), maxlen=0)
    found = survey.lines()
    columns = (
        line_columns(with_verdicts(line_rows(found), claim), claim) if claim else columns_of(found)
    )
    result = Layout(source, pipeline, options).result("lines", columns)
    result.capture["warnings"] += survey.warnings()
    return result
