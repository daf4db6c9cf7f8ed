"""CSV, JSON and JSON Lines parse back to exactly the values of the result."""

import csv
import io
import json

import numpy as np
import pytest

from nettimer_py.output.text import write_csv, write_json, write_jsonl
from nettimer_py.results.columns import Labels, Result

AWKWARD = {
    "rate": np.array([np.nan, np.inf, -2.0]),
    "port": np.ma.masked_array([80, 0, -1], [0, 1, 0]),
    "final": np.array([True, False, True]),
    "time": np.array([1, "NaT", 1_750_000_000 * 10**9], "datetime64[ns]"),
    "text": Labels(np.array([2, 0, 1]), ['null, "é"\n', "=1+1", ""]),
}
FIRST, LAST = "1970-01-01T00:00:00.000000001Z", "2025-06-15T15:06:40.000000000Z"


def written(write, columns):
    write(Result("rows", columns, {}), file := io.StringIO())
    return file.getvalue()


def csv_rows(columns):
    return list(csv.reader(io.StringIO(written(write_csv, columns))))[1:]


def json_rows(columns):
    rows = json.loads(written(write_json, columns))["rows"]
    assert rows == [*map(json.loads, written(write_jsonl, columns).splitlines())]
    return [list(row.values()) for row in rows]


@pytest.mark.parametrize("rows", [csv_rows, json_rows])
def test_every_float_reads_back_exactly(rows):
    rng = np.random.default_rng(0)
    any_bits = rng.integers(0, 0x7FF << 52, 5000, np.uint64).view(float)
    for values in (any_bits, (10 ** rng.uniform(-6, 17, 5000)).astype(np.float32), np.empty(0)):
        assert [float(value) for (value,) in rows({"value": values})] == values.tolist()


def test_csv_leaves_unknown_values_empty_and_disarms_formulas():
    assert csv_rows(AWKWARD) == [
        ["", "80", "true", FIRST, ""],
        ["inf", "", "false", "", 'null, "é"\n'],
        ["-2.0", "-1", "true", LAST, "'=1+1"],
    ]


def test_json_has_null_for_unknown_and_infinite_values():
    assert json_rows(AWKWARD) == [
        [None, 80, True, FIRST, ""],
        [None, None, False, None, 'null, "é"\n'],
        [-2.0, -1, True, LAST, "=1+1"],
    ]
