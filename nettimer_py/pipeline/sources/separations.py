"""Read pair separations from a CSV file, as people and spreadsheets save one."""

import csv
import io
import re
import sys
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nettimer_py.errors import NettimerError
from nettimer_py.options.sources import Source

_LOOK_BYTES = 4096
_WHOLE_NUMBER = re.compile(
    r"\+?(\d{1,18})([.,]0{1,2}|[.,]0{4,}|\.)?"
)  # but not 1.000: a thousand, to some
_ANY_NUMBER = re.compile(r"[-+\u2212]?[\d.,]+([eE][-+]?\d+)?")
_SCIENTIFIC = re.compile(r"\d(\.\d+)?[eE]\+?\d\d?")  # as numpy writes
_MISSING = re.compile(r"nan|-?inf(inity)?|n/?a|null|none|#[A-Z/0]+[!?]?", re.IGNORECASE)
_MOST_TITLE_ROWS = 20


def is_text(path: Source) -> bool:
    """Whether a file is to be read as a CSV. Every capture format opens with binary bytes."""
    try:
        with open(path, "rb") as file:
            head = file.read(_LOOK_BYTES)
    except (OSError, ValueError):
        return False  # the capture reader says why
    return bool(head) and not re.search(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]", head)


def read_separations(path: Source, leaves: list[int]) -> NDArray[np.int64]:
    """Rows above the first row of numbers are titles. After it, anything else is an error."""
    name = "standard input" if path == "-" else str(path)
    try:
        data = sys.stdin.buffer.read() if path == "-" else Path(path).read_bytes()
    except OSError as error:
        raise NettimerError(f"{name}: cannot be read: {error.strerror}") from error
    text = data.decode("utf-8-sig", errors="replace")  # only the digits matter
    rows: list[list[int]] = []
    columns, titles, order = len(leaves), 0, list(range(len(leaves)))
    for line, cells in _rows(text.replace("\ufeff", "").rstrip("\x1a"), name, columns):
        if not rows and _is_title(cells, columns):
            order, titles = _named_order(cells, leaves) or order, titles + 1
            if titles > _MOST_TITLE_ROWS:
                break
            continue
        if len(cells) != columns:
            raise NettimerError(
                f"{name}: line {line} should have a value for each leaf queue ({columns}, by "
                f"--parents) and no other column, but has {len(cells)}"
            )
        rows.append([_slots(cell, name, line) for cell in cells])
    if not rows:
        raise NettimerError(f"{name}: holds no rows of numbers in UTF-8")
    return np.array(rows, np.int64)[:, order]


def _rows(text: str, name: str, columns: int) -> list[tuple[int, list[str]]]:
    """Each line's number and its cells, without blank lines and outer empty columns."""
    lines = [line for line in text.splitlines() if re.search(r"\d", line)]
    last = lines[-1].strip() if lines else ""
    delimiter = next((mark for mark in ";\t|" if mark in "".join(lines[-1:])), None)
    if delimiter is None:  # in a single column, a comma is a decimal one
        delimiter = (
            ";" if columns == 1 and _WHOLE_NUMBER.fullmatch(last) else "," if "," in last else " "
        )
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in reader:
            cells = [cell.strip().removeprefix("'") for cell in cells]
            filled = [place for place, cell in enumerate(cells) if cell]
            if filled:
                rows.append((reader.line_num, cells[filled[0] : filled[-1] + 1]))
    except csv.Error as error:
        raise NettimerError(f"{name}: line {reader.line_num}: {error}") from error
    return rows


def _is_title(cells: list[str], columns: int) -> bool:
    """A first row with one bad value must not pass for a title, and be dropped unseen."""
    if cells == [*map(str, range(len(cells)))] or cells[0] == "#" or cells[0].startswith("# "):
        return True  # pandas' header for a table without names (no separation is 0), or a comment
    is_value = [bool(_ANY_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell)) for cell in cells]
    return not (is_value[0] or (len(cells) == columns and any(is_value)))


def _named_order(header: list[str], leaves: list[int]) -> list[int] | None:
    """Columns are the leaves in order, unless the header names them, as queue_2 or q2."""
    names = [
        re.fullmatch(r"\W*q(?:ueue)?[\W_]*(\d{1,3})(?!\d).*", cell, re.IGNORECASE)
        for cell in header
    ]
    queues = [int(name[1]) for name in names if name]
    if len(header) == len(leaves) and sorted(queues) == leaves:
        return [queues.index(leaf) for leaf in leaves]
    return None


def _slots(cell: str, name: str, line: int) -> int:
    whole = _WHOLE_NUMBER.fullmatch(cell)
    value = int(whole[1]) if whole else float(cell) if _SCIENTIFIC.fullmatch(cell) else 0
    if not 1 <= value < 2**62 or value != int(value):
        raise NettimerError(
            f"{name}: line {line}: {cell[:40]!r} is not a whole number of slots, 1 or more"
        )
    return int(value)
