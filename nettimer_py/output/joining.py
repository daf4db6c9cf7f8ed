"""Join columns of texts and numbers into rows, without a Python object for each field."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nettimer_py.runtime.kernels import kernel

# A value for each row, and the texts that it chooses from. Or else the least digits in which to
# write it; one below 0 is then left out. A FRACTION has a point in place of its first digit.
Part: TypeAlias = tuple[NDArray[Any], list[str] | int]
NUMBER, PADDED, FRACTION = 1, 9, -1
_MOST_DIGITS = 19


def join_rows(parts: Sequence[Part | str]) -> str:
    """A part that is a text stands in every row."""
    rows = next(len(part[0]) for part in parts if not isinstance(part, str))
    values, digits = np.empty((len(parts), rows), np.int64), np.zeros(len(parts), np.int64)
    texts: list[str] = []
    for place, part in enumerate(parts):
        codes, choices = (0, [part]) if isinstance(part, str) else part
        values[place] = codes
        if isinstance(choices, int):
            digits[place] = choices
        else:
            values[place] += len(texts)
            texts += choices
    whole = "".join(texts)
    encoded = texts if whole.isascii() else [text.encode(errors="surrogatepass") for text in texts]
    sizes = np.fromiter(map(len, encoded), np.int64, len(texts))
    room = sizes[values[digits == 0]].sum() + _MOST_DIGITS * rows * np.count_nonzero(digits)
    letters, out = (
        np.frombuffer(whole.encode(errors="surrogatepass"), np.uint8),
        np.empty(room, np.uint8),
    )
    count = _join(values.ravel(), digits, letters, np.cumsum(np.append(0, sizes)), out)
    return str(out[:count].data, "utf-8", "surrogatepass")


@kernel
def _join(
    values: NDArray[np.int64],
    digits: NDArray[np.int64],
    letters: NDArray[np.uint8],
    starts: NDArray[np.int64],
    out: NDArray[np.uint8],
) -> int:
    count, rows = 0, len(values) // len(digits)
    for row in range(rows):
        for part in range(len(digits)):
            value = values[part * rows + row]
            if not digits[part]:
                text, rest = letters[starts[value] : starts[value + 1]], out[count:]
                for place in range(len(text)):
                    rest[place] = text[place]
                count += len(text)
            elif value >= 0:
                length, left = 1, value // 10
                while left or length < digits[part]:
                    length, left = length + 1, left // 10
                for place in range(count + length - 1, count - 1, -1):
                    out[place], value = ord("0") + value % 10, value // 10
                if digits[part] == FRACTION:
                    out[count] = ord(".")
                count += length
    return count
