"""Results as pandas DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from nettimer_py.results.columns import Column, Labels, Result


def to_frame(result: Result) -> pd.DataFrame:
    frame = pd.DataFrame({name: _values(column) for name, column in result.columns.items()})
    frame.attrs["capture"] = result.capture
    return frame


def _values(column: Column) -> Any:
    if isinstance(column, Labels):
        return pd.Series(np.array(column.texts, object)[column.codes], dtype=str)
    if isinstance(column, np.ma.MaskedArray):
        return pd.arrays.IntegerArray(column.data.copy(), np.ma.getmaskarray(column))
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column).tz_localize("UTC")
    return column
