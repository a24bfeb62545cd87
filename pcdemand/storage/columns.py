"""Columns of pandas' own types, such as text, periods and integers with gaps, as Parquet."""

import io

import pandas as pd
import pyarrow as pa


def to_parquet(column: pd.Series) -> bytes | None:
    """None unless the column would come back as it is."""
    column, file = column.reset_index(drop=True), io.BytesIO()
    try:
        column.to_frame("values").to_parquet(file, engine="pyarrow", index=False)
        back = from_parquet(file.getvalue())
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return None
    return file.getvalue() if back.dtype == column.dtype and back.equals(column) else None


def from_parquet(data: bytes) -> pd.Series:
    return pd.read_parquet(io.BytesIO(data), engine="pyarrow")["values"]
