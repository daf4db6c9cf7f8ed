"""Aggregate the estimates of a flow's blocks, its parts, into one estimate for the flow."""

import numpy as np

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto.buckets import shapers
from nettimer_py.capacity.auto.flow import changes, policing
from nettimer_py.capacity.auto.flow.votes import vote
from nettimer_py.capacity.auto.grading import confidence_of, effects_on
from nettimer_py.capacity.estimate import MEDIUM, Estimates
from nettimer_py.runtime.groups import Groups


def join(parts: Estimates) -> Estimates:
    """For each row. After a change, the estimate is that of its last level.

    Only the few flows that show a step, a bucket or a policer are looked at one by one.
    """
    flows = Groups(parts["row"])
    is_voter, levels = np.ones(len(parts), bool), {}
    is_bucket = np.zeros(len(flows.sizes), bool)
    for number in np.flatnonzero(flows.max(changes.are_steps(parts))):
        runs = changes.levels(own := parts[flows.span(number)])
        is_bucket[number] = len(runs) == 2 and shapers.is_a_bucket(own, *runs)
        if len(runs) > 1 and (is_bucket[number] or changes.is_real(own, *runs[-2:])):
            levels[number] = runs
            is_voter[flows.span(number)] = False
            is_voter[flows.starts[number] + runs[-1]] = True
    voters, firsts = parts.compress(is_voter) if levels else parts, parts.take(flows.starts)
    sustained_bps = changes.sustained_bps(voters)
    estimates = vote(voters, sustained_bps, firsts["start_ns"])
    estimates["pairs"], estimates["sustained_bps"] = flows.sum(parts["pairs"]), sustained_bps

    has_changed = np.isin(np.arange(len(estimates)), list(levels))
    has_one_rate = (is_bucket | ~has_changed) & (
        confidence_of(estimates, effects_on(estimates)) >= MEDIUM
    )
    may_be_bucket = is_bucket | shapers.may_have_large_bucket(estimates, firsts)
    for number in np.flatnonzero(has_one_rate & may_be_bucket):
        own = parts[flows.span(number)]
        shapers.measure_large_bucket(estimates[number], own, is_bucket[number])
    for number in np.flatnonzero(has_changed & ~has_one_rate):
        changes.mark(estimates[number], parts[flows.span(number)], levels[number])
    estimates["policed_bps"] = np.nan
    for number in np.flatnonzero(flows.max(~np.isnan(parts["policer_evidence"]))):
        policing.join(estimates[number], parts[flows.span(number)])
    estimates["notes"] &= ~np.uint64(notes.POLICED)
    return estimates
