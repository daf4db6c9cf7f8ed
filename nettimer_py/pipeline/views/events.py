"""The view of a capture's events: every stall, wait and turning point."""

from nettimer_py.capacity.estimate import ESTIMATE
from nettimer_py.options.analysis import Options
from nettimer_py.pipeline.events.survey import EventSurvey
from nettimer_py.pipeline.layout import Layout
from nettimer_py.pipeline.methods import aggregating, estimator_for, last_window
from nettimer_py.pipeline.pipeline import Pipeline
from nettimer_py.pipeline.sources.captures import PacketSource
from nettimer_py.results.columns import Result


def events(source: PacketSource, options: Options) -> Result:
    estimator = estimator_for(options)
    pipeline = Pipeline(options, estimator.estimate_blocks, ESTIMATE, last_window(options))
    layout = Layout(source, pipeline, options)
    survey = EventSurvey(source, pipeline, options, keeps_all=True)
    for rows, estimates in aggregating(estimator, pipeline.run(source)):
        survey.taking(rows, estimates)
    return layout.result("events", survey.columns())
