"""Rows of SIMD lanes give what numpy gives, lane by lane."""

import numpy as np
import pytest

from nettimer_py.capacity.auto.features.totals import quantile
from nettimer_py.runtime.kernels import kernel
from nettimer_py.runtime.lanes import LANES, fused, load, load_whole, spread, store, total, where


@kernel
def work_out(values, results):
    one, other = load(values, 0), load(values, LANES)
    store(results, 0, max(one * other - 0.25, 0.0) + one)
    zeros = spread(values[0]) * 0.0
    store(results, LANES, zeros + (one < other) + (one > 0.5) + (other >= one))


@kernel
def choose(values, results):
    one, other = load(values, 0), load_whole(values, LANES)
    is_near = (abs(one - other) <= 0.25) & (one < 0.75)
    store(results, 0, where(is_near, fused(one, 4.0, -1.0), other))


@kernel
def count_below(values, limit):
    counts = spread(np.int32(0))
    for start in range(0, len(values), LANES):
        counts += load(values, start) < limit
    return total(counts)


@kernel
def quantile_of(values, share):
    return quantile(values, share)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_each_lane_is_rounded_as_a_scalar(kind):
    values = np.random.default_rng(0).random(2 * LANES).astype(kind)
    values[3], values[5] = values[LANES + 3], np.nan
    results, (one, other) = np.empty_like(values), values.reshape(2, -1)
    work_out(values, results)
    np.testing.assert_array_equal(results[:LANES], np.maximum(one * other - kind(0.25), 0) + one)
    np.testing.assert_array_equal(
        results[LANES:], np.sum([one < other, one > 0.5, other >= one], 0)
    )


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_each_lane_makes_its_own_choice(kind):
    one, other = values = np.random.default_rng(0).random((2, LANES)).astype(kind)
    one[:4], other[:4] = (0.5, 0.25, 0.75, np.nan), (0.25, 0.75, 0.75, 0.5)
    choose(values.ravel(), results := np.empty(LANES, kind))
    is_near = (abs(one - other) <= 0.25) & (one < 0.75)
    np.testing.assert_array_equal(results, np.where(is_near, 4 * one - 1, other))


@pytest.mark.parametrize("count", [0, 1, LANES - 1, LANES, LANES + 1, 1000])
def test_what_lies_beyond_the_end_is_not_counted(count):
    values = np.random.default_rng(count).random(count + LANES)
    values[count:] = 0
    assert count_below(values[:count], 0.5) == np.count_nonzero(values[:count] < 0.5)


@pytest.mark.parametrize("share", [0.0, 0.25, 0.5, 0.9, 1.0])
def test_values_that_are_ranked_side_by_side_give_their_quantile(share):
    assert np.isnan(quantile_of(np.empty(0, np.float32), share))
    for count in range(1, 3 * LANES):
        values = np.random.default_rng(count).integers(20, size=count).astype(np.float32)
        values[values == 19] = np.inf
        assert quantile_of(values, share) == np.sort(values)[int(share * (count - 1) + 0.5)]
