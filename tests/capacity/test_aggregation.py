"""Many flows are joined and surveyed at once, and none takes anything from its neighbours."""

import numpy as np
import pytest

from nettimer_py.capacity import notes
from nettimer_py.capacity.auto.features import extract
from nettimer_py.capacity.auto.flow import aggregation
from nettimer_py.capacity.estimate import blank_estimates, confidence_by_probability
from nettimer_py.flows.samples import ADJACENT, BLOCK, PAIR, SAMPLE, Blocks
from nettimer_py.runtime.groups import Groups


def flows_in_parts(seed, flows=200):
    """With changes of rate, bursts, policers, and parts that tell nothing."""
    rng = np.random.default_rng(seed)
    row = np.repeat(np.arange(flows), rng.choice([2, 3, 5, 20, 60], flows))
    count, place = len(row), np.arange(len(row)) - np.searchsorted(row, row)
    parts = blank_estimates(count)
    rate_bps = 1e7 * np.where(place < rng.integers(8, size=flows)[row], 1, 3.0 ** (row % 5 - 2))
    rate_bps *= rng.choice([0.5, 0.95, 1, 1, 1, 1, 1, 1.01, np.nan], count)
    rate_bps[row % 17 == 0] = np.nan
    parts["row"], parts["start_ns"], parts["end_ns"] = 2 * row, 10**9 * place, 10**9 * (place + 1)
    parts["capacity_bps"], parts["low_bps"] = rate_bps, rate_bps * rng.uniform(0.5, 1, count)
    parts["high_bps"] = rate_bps * rng.uniform(1, 2, count)
    parts["probability"] = np.minimum(rng.uniform(0.3, 1.6, count), rng.uniform(0.98, 1, count))
    parts["confidence"] = confidence_by_probability(parts["probability"]) * ~np.isnan(rate_bps)
    parts["sustained_bps"] = np.fmin(rate_bps, 1e8) * rng.uniform(0.2, 1, count)
    parts["carried_bytes"], parts["segment_bytes"] = parts["sustained_bps"] / 8, 1500
    parts["pairs"], parts["support"] = rng.integers(6, 2000, count), rng.integers(20, size=count)
    is_shaped = (rng.random(count) < row % 3 / 3) & ~np.isnan(rate_bps)
    parts["notes"] = is_shaped * notes.SHAPED
    parts["burst_bytes"][is_shaped] = rng.uniform(5e3, 5e4, count)[is_shaped]
    parts["policed_bps"][(row % 7 == 0) & (rng.random(count) < 0.5)] = 2e7
    return parts


def assert_same(one, other):
    for name in one.dtype.names:
        np.testing.assert_array_equal(one[name], other[name], name)


@pytest.mark.parametrize("seed", range(3))
def test_a_flow_is_joined_as_it_would_be_alone(seed):
    parts = flows_in_parts(seed)
    together = aggregation.join(parts)
    alone = [aggregation.join(parts[parts["row"] == row]) for row in np.unique(parts["row"])]
    assert_same(together, np.concatenate(alone))
    for note in (notes.CHANGED, notes.SHAPED, notes.RIVALS):
        assert 0 < np.count_nonzero(together["notes"] & note) < len(together)


def test_groups_give_what_numpy_gives_for_each():
    rng = np.random.default_rng(0)
    keys = np.sort(rng.integers(50, size=400))
    values, groups = rng.choice([1.0, 2.0, 2.5, np.inf], len(keys)), Groups(keys)
    lists = [values[keys == key] for key in np.unique(keys)]
    assert groups.sum(values > 1).tolist() == [np.count_nonzero(own > 1) for own in lists]
    assert (groups.first_best(values) - groups.starts).tolist() == [own.argmax() for own in lists]
    middles = groups.ranked(values, groups.sizes // 2)
    assert middles.tolist() == [np.sort(own)[len(own) // 2] for own in lists]
    ordered = np.concatenate([np.sort(own) for own in lists])
    for side in ("left", "right"):
        places = groups.places_among(ordered, values, side) - groups.starts[groups.owner]
        expected = [np.searchsorted(np.sort(own), own, side) for own in lists]
        np.testing.assert_array_equal(places, np.concatenate(expected))


@pytest.mark.parametrize("either_side", [False, True])
def test_a_survey_is_the_same_in_little_room(monkeypatch, either_side):
    blocks, samples = np.zeros(40, BLOCK), np.zeros(40 * 50, SAMPLE)
    blocks["start"], blocks["stop"] = 50 * np.arange(40), 50 * np.arange(1, 41)
    blocks["either_side"] = either_side
    gaps_ns = np.random.default_rng(0).choice([12_000, 30_000, 120_000, 500_000], len(samples))
    samples[["ip_bytes", "segments", "flags"]] = 1500, 1, ADJACENT | PAIR
    samples["link_gap_ns"], samples["time_ns"] = gaps_ns, np.cumsum(gaps_ns)
    roomy = extract.extract_features(Blocks(blocks, samples))
    monkeypatch.setattr(extract, "_MODES_AT_ONCE", 40)
    cramped = extract.extract_features(Blocks(blocks, samples))
    assert len(roomy.modes) > 3 * 40
    assert_same(roomy.modes, cramped.modes)
    assert_same(roomy.series, cramped.series)
    np.testing.assert_array_equal(roomy.evidence, cramped.evidence)
