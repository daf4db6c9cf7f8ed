"""Results as CSV, JSON and JSON Lines, written a slice at a time."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from nettimer_py.results.columns import Column, Columns, Labels, Result

_ROWS_AT_ONCE = 8192
_FORMULA_STARTS = tuple("=+-@\t\r")  # a spreadsheet would run such a field


@dataclass(frozen=True)
class _Syntax:
    quote: Callable[[str], str]
    missing: str
    infinity: str
    time: str  # what surrounds an ISO 8601 time


def _csv_field(text: str) -> str:
    if text.startswith(_FORMULA_STARTS):
        text = f"'{text}"
    if "," in text or '"' in text or "\n" in text or "\r" in text:
        return '"' + text.replace('"', '""') + '"'
    return text


_CSV = _Syntax(_csv_field, "", "inf", "%sZ")
_JSON = _Syntax(json.dumps, "null", "null", '"%sZ"')


def write_csv(result: Result, file: TextIO) -> None:
    file.write(",".join(result.columns) + "\n")
    for rows in _slices(result.columns, _CSV):
        file.write("\n".join(map(",".join, rows)) + "\n")


def write_jsonl(result: Result, file: TextIO) -> None:
    for objects in _objects(result.columns):
        file.write("\n".join(objects) + "\n")


def write_json(result: Result, file: TextIO) -> None:
    file.write(f'{{"{result.name}": [')
    for number, objects in enumerate(_objects(result.columns)):
        file.write((",\n" if number else "\n") + ",\n".join(objects))
    file.write(f'\n], "capture": {json.dumps(result.capture)}}}\n')


def _objects(columns: Columns) -> Iterator[list[str]]:
    template = "{" + ", ".join(f'"{name}": %s' for name in columns) + "}"
    for rows in _slices(columns, _JSON):
        yield [template % row for row in rows]


def _slices(columns: Columns, syntax: _Syntax) -> Iterator[Iterator[tuple[str, ...]]]:
    quoted = [
        Labels(column.codes, [*map(syntax.quote, column.texts)])
        if isinstance(column, Labels)
        else column
        for column in columns.values()
    ]
    for start in range(0, len(quoted[0]), _ROWS_AT_ONCE):
        fields = (_fields(column[start : start + _ROWS_AT_ONCE], syntax) for column in quoted)
        yield zip(*fields, strict=True)


def _times(times: Any, syntax: _Syntax) -> list[str]:
    """Dates are slow to format, and many rows share their second."""
    seconds, nanoseconds = np.divmod(times.view(np.int64), 10**9)
    distinct, codes = np.unique(seconds, return_inverse=True)
    forms = [syntax.time % f"{second}.%09d" for second in distinct.astype("datetime64[s]")]
    return [
        forms[code] % part for code, part in zip(codes.tolist(), nanoseconds.tolist(), strict=True)
    ]


def _fields(column: Column, syntax: _Syntax) -> list[str]:
    if isinstance(column, Labels):
        return column.tolist()
    if column.dtype.kind == "b":
        return ["true" if value else "false" for value in column.tolist()]
    if column.dtype.kind == "i" and not np.ma.is_masked(column):
        return [*map(str, column.tolist())]
    fields = np.full(len(column), syntax.missing, object)
    if column.dtype.kind == "M":
        known = ~np.isnat(column)
        fields[known] = _times(column[known], syntax)
    elif column.dtype.kind == "f":
        known = np.isfinite(column)
        fields[column == np.inf] = syntax.infinity
        fields[known] = [*map(repr, column[known].tolist())]
    else:
        known = ~np.ma.getmaskarray(column)
        fields[known] = [*map(str, column[known].tolist())]
    return fields.tolist()
