"""A float in CSV or JSON has exactly the digits that Python's `repr` gives it."""

import io

import numpy as np
import pytest

from nettimer_py.output.decimals import split_at_point
from nettimer_py.output.text import write_csv
from nettimer_py.results.columns import Result

COUNT = 20_000
ROUND = np.concatenate([10.0 ** np.arange(-8, 20), 2.0 ** np.arange(-30, 70), [0.0, -0.0]])
KINDS = {
    "rates": lambda rng: 10 ** rng.uniform(-6, 17, COUNT),
    "singles": lambda rng: (10 ** rng.uniform(-6, 17, COUNT)).astype(np.float32),
    "rounded": lambda rng: (10 ** rng.uniform(-6, 9, COUNT)).round(6),
    "ties": lambda rng: rng.integers(1, 2**20, COUNT) / 2.0 ** rng.integers(0, 40, COUNT),
    "any bits": lambda rng: rng.integers(0, 0xFFF << 52, COUNT, np.uint64).view(float),
    "edges": lambda rng: np.append(ROUND, [np.nextafter(ROUND, end) for end in (0, np.inf)]),
}


def written(values):
    write_csv(Result("rows", {"value": values}, {}), file := io.StringIO())
    return file.getvalue().splitlines()[1:]


@pytest.mark.parametrize("kind", KINDS)
def test_floats_are_written_as_repr_writes_them(kind):
    values = KINDS[kind](np.random.default_rng(0))
    values = values[np.isfinite(values)]
    assert written(values) == [*map(repr, values.tolist())]


def test_unknown_and_infinite_values_have_no_digits():
    values = np.ma.masked_array([np.nan, 1.5, np.inf, -2.0, 7.0, 1e-9], [0, 0, 0, 0, 1, 0])
    assert written(values) == ["", "1.5", "inf", "-2.0", "", "1e-09"]


def test_usual_rates_do_not_need_repr():
    wholes, _ = split_at_point(10 ** np.random.default_rng(0).uniform(3, 11, COUNT))
    assert np.mean(wholes >= 0) > 0.999
