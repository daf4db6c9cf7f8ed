"""Results as CSV, JSON and JSON Lines, written a slice at a time."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np

from nettimer_py.output.decimals import split_at_point
from nettimer_py.output.joining import FRACTION, NUMBER, PADDED, Part, join_rows
from nettimer_py.results.columns import Column, Labels, Result

_FEW_TEXTS = 32  # are quoted sooner than the used ones are found
_PLAIN = re.compile(r"[\w.:]*", re.ASCII)
_FORMULA_STARTS = tuple("=+-@\t\r")  # a spreadsheet would run such a field


@dataclass(frozen=True)
class _Syntax:
    quote: Callable[[str], str]
    missing: str
    infinity: str
    time_quote: str  # on both sides of an ISO 8601 time
    plain: str  # what `quote` makes of {} where it holds only digits, letters and such
    rows_at_once: int  # fewer where rows are long, since their text is copied several times


def _csv_field(text: str) -> str:
    if text.startswith(_FORMULA_STARTS):
        text = f"'{text}"
    if "," in text or '"' in text or "\n" in text or "\r" in text:
        return '"' + text.replace('"', '""') + '"'
    return text


_CSV = _Syntax(_csv_field, "", "inf", "", "{}", 8192)
_JSON = _Syntax(json.dumps, "null", "null", '"', '"{}"', 2048)


def write_csv(result: Result, file: TextIO) -> None:
    file.write(",".join(result.columns) + "\n")
    leads = ["", *[","] * (len(result.columns) - 1)]
    file.writelines(_slices(result, _CSV, leads, "\n"))


def write_jsonl(result: Result, file: TextIO) -> None:
    file.writelines(_objects(result, "", "\n"))


def write_json(result: Result, file: TextIO) -> None:
    file.write(f'{{"{result.name}": [')
    for number, objects in enumerate(_objects(result, ",\n", "")):
        file.write(objects if number else objects[1:])
    file.write(f'\n], "capture": {json.dumps(result.capture)}}}\n')


def _objects(result: Result, before: str, after: str) -> Iterator[str]:
    names = result.columns
    leads = [f'{", " if place else before + "{"}"{name}": ' for place, name in enumerate(names)]
    return _slices(result, _JSON, leads, "}" + after)


def _slices(result: Result, syntax: _Syntax, leads: list[str], ending: str) -> Iterator[str]:
    """Each column's field follows its lead."""
    for columns in result.pages():
        for start in range(0, len(next(iter(columns.values()))), syntax.rows_at_once):
            parts: list[Part | str] = []
            for lead, column in zip(leads, columns.values(), strict=True):
                parts += [lead, *_parts(column[start : start + syntax.rows_at_once], syntax)]
            yield join_rows([*parts, ending])


def _parts(column: Column, syntax: _Syntax) -> list[Part]:
    if isinstance(column, Labels):
        codes, texts = column.codes, column.texts
        if len(texts) > _FEW_TEXTS:
            used, codes = np.unique(codes, return_inverse=True)
            texts = [*map(texts.__getitem__, used.tolist())]
        is_plain = _PLAIN.fullmatch("".join(texts))
        return [(codes, [*map(syntax.plain.format if is_plain else syntax.quote, texts)])]
    if column.dtype.kind == "b":
        return [(column, ["false", "true"])]
    if column.dtype.kind == "M":
        return _times(column, syntax)
    mask = getattr(column, "mask", np.False_)  # `np.ma` is slow to import
    if column.dtype.kind == "i" and not mask.any() and column.min() >= 0:
        return [(column, NUMBER)]
    values: Any = np.asarray(column)
    known = np.isfinite(values) & ~mask
    codes, digits = known * 2 + (values == np.inf), list[Part]()
    if column.dtype.kind == "f":
        wholes, fractions = split_at_point(np.where(known, values, np.nan).astype(float))
        known, digits = known & (wholes < 0), [(wholes, NUMBER), (fractions, FRACTION)]
    texts = [syntax.missing, syntax.infinity, "", *map(repr, values[known].tolist())]
    return [(codes + known * np.cumsum(known), texts), *digits]


def _times(times: Any, syntax: _Syntax) -> list[Part]:
    """Dates are slow to format, and many rows share their second."""
    known = ~np.isnat(times)
    seconds, nanoseconds = np.divmod(times.view(np.int64), 10**9)
    distinct, codes = np.unique(seconds, return_inverse=True)
    dates = [f"{syntax.time_quote}{second}." for second in distinct.astype("datetime64[s]")]
    return [
        ((codes + 1) * known, [syntax.missing, *dates]),
        (np.where(known, nanoseconds, -1), PADDED),
        (known, ["", f"Z{syntax.time_quote}"]),
    ]
