"""Results as pandas DataFrames."""

import io
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from nettimer_py.results.columns import Column, Labels, Result


def to_frame(result: Result) -> pd.DataFrame:
    frame = pd.DataFrame({name: _values(column) for name, column in result.columns.items()})
    frame.attrs["capture"] = result.capture
    return frame


def write_parquet(result: Result, file: BinaryIO) -> None:
    """A page at a time, with the schema and the attributes that pandas would store."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    schema = pq.read_schema(io.BytesIO(to_frame(result).head(1).to_parquet(index=False)))
    with pq.ParquetWriter(file, schema) as writer:
        for columns in result.pages():
            frame = to_frame(replace(result, columns=columns))
            writer.write_table(pa.Table.from_pandas(frame, schema, preserve_index=False))


def _values(column: Column) -> Any:
    if isinstance(column, Labels):
        return pd.Series(np.array(column.texts, object)[column.codes], dtype=str)
    if isinstance(column, np.ma.MaskedArray):
        return pd.arrays.IntegerArray(column.data.copy(), np.ma.getmaskarray(column))
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column).tz_localize("UTC")
    return column
