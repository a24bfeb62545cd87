"""Reading a table from a file or a frame."""

import io
import os
import re
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from pcdemand.data.column_names import check_distinct, clean, is_standard, match, split
from pcdemand.data.readers.compression import ZIP, unpack
from pcdemand.data.readers.csv import read_delimited
from pcdemand.data.readers.encodings import decode
from pcdemand.data.readers.excel import read_workbook
from pcdemand.errors import InputError, suggest
from pcdemand.runtime import size_limits


class PolarsFrame(Protocol):
    """A polars frame, eager or lazy, described without importing polars."""

    def lazy(self) -> Any: ...


Source = pd.DataFrame | PolarsFrame | str | os.PathLike[str] | Mapping[str, Any] | np.ndarray

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01[\x00\x01]")
TEXT_COPIES = 8  # bytes of memory for each byte of a text file, at the least, while it is read


def read_frame(source: Source, label: str, ids: Collection[str] = ()) -> pd.DataFrame:
    """A private copy of a table. In a file, ``ids`` and every ``*_ids`` column keep leading zeros and ``NA``."""
    ids = [*ids, *(part for name in ids if ":" in name for part in split(name))]
    if isinstance(source, str | os.PathLike):
        return read_file(Path(source), label, ids)[0]
    table: Any = source
    if type(source).__module__.partition(".")[0] == "polars" and hasattr(source, "lazy"):
        table = _from_polars(table)
    elif not (isinstance(source, pd.DataFrame | Mapping) or (isinstance(source, np.ndarray) and source.dtype.names)):
        raise InputError(
            f"The {label} are a {type(source).__name__}. Give a pandas or polars data frame, or the path of a file."
        )
    try:
        frame = pd.DataFrame(table)
    except ValueError as error:
        raise InputError(f"The {label} do not form a table ({error}). Give columns of equal length.") from None
    _check_rows(len(frame), f"The {label} have")
    return _checked(frame.copy(), label, ids)


def read_file(path: Path, label: str, ids: Collection[str] = ()) -> tuple[pd.DataFrame, list[str]]:
    """A file's table, and phrases that say how it was read. Its contents give its format, whatever its name."""
    path = Path(os.path.expanduser(path))
    notes = list[str]()
    try:
        if not path.is_file():
            nearby = [other.name for other in path.parent.glob("*") if other.is_file()]
            hint = suggest(path.name, nearby)
            hint = hint if hint.startswith("Did") else "Check the path."
            raise InputError(f"There is no file {str(path)!r} to read the {label} from. {hint}")
        data = unpack(path, notes)
    except OSError as error:
        raise InputError(f"Could not read the {label} from {path}: {error.strerror}. Check the path.") from None
    if data.startswith((ZIP, OLD_WORKBOOK)):
        frame = read_workbook(data, path, label, ids, notes)
    elif (data.startswith(b"PAR1") and b"\0" in data) or STATA.match(data):
        kind = "Stata" if STATA.match(data) else "Parquet"
        notes.append(kind)
        try:
            frame = _read_stata(data, path) if kind == "Stata" else _read_parquet(data, path)
        except InputError:
            raise
        except Exception as error:  # on a damaged file these parsers raise errors of every kind
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise InputError(f"{path} cannot be read as {kind} ({cause}). Copy or save it again.") from None
    else:
        _check_text_size(data, path)
        frame = read_delimited(decode(data, path, notes), path, label, ids, notes)
    return _checked(frame, label, ids), notes


def _check_rows(n_rows: int, subject: str) -> None:
    size_limits.check_limit(
        n_rows, size_limits.MOST_ROWS, f"{subject} {n_rows:,} rows", "Keep a sample of the markets."
    )


def _check_text_size(data: bytes, path: Path) -> None:
    """Lines are counted before any is parsed, which takes a second where parsing would take minutes."""
    n_lines = data.count(b"\n") or data.count(b"\r")
    _check_rows(n_lines - 1, f"{path} has about")
    size_limits.check_memory(
        TEXT_COPIES * len(data),
        f"Reading {path}, which has {size_limits.in_words(len(data))} of text,",
        "Save it as Parquet, or keep only the rows and columns that the model uses.",
    )


def _checked(frame: pd.DataFrame, label: str, ids: Collection[str]) -> pd.DataFrame:
    """The frame with clean and distinct headers, and its id columns spelt as the user named them."""
    frame.columns = pd.Index(list(map(clean, frame.columns)))
    check_distinct(frame.columns, label)
    spelt = {match(name, frame.columns, label): name for name in ids}
    frame.columns = pd.Index([name if is_standard(name) else spelt.get(name, name) for name in frame.columns])
    if frame.empty:
        raise InputError(f"The {label} have no rows. Check the file, or the filter that made the table.")
    return frame


def _from_polars(source: PolarsFrame) -> pd.DataFrame:
    frame = source.lazy().collect().to_pandas()
    for name in frame.select_dtypes("category"):
        if not frame[name].cat.ordered:  # polars lists them as they come, so the base level would follow the row order
            frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
    return frame


def _read_parquet(data: bytes, path: Path) -> pd.DataFrame:
    """A named index becomes columns. A small file can hold a huge table, so its stated size is checked first."""
    from pyarrow import parquet

    metadata = parquet.read_metadata(io.BytesIO(data))
    _check_rows(metadata.num_rows, f"{path} has")
    size_limits.check_memory(
        2 * size_limits.FLOAT_BYTES * metadata.num_rows * metadata.num_columns,
        f"The {metadata.num_rows:,} rows and {metadata.num_columns:,} columns of {path}",
        "Keep only the rows and columns that the model uses.",
    )
    frame = pd.read_parquet(io.BytesIO(data))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return (frame.reset_index(named) if named else frame).reset_index(drop=True)


def _read_stata(data: bytes, path: Path) -> pd.DataFrame:
    """A column takes its value labels only if every value has one. A count with 0 labelled "none" stays a count."""
    with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
        frame = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
        _check_rows(len(frame), f"{path} has")
        with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
            labelled = bool(reader.value_labels())
        if not labelled:
            return frame.reset_index(drop=True)
        for name in frame.select_dtypes("number").columns:
            try:
                column = pd.read_stata(io.BytesIO(data), columns=[name])[name]
            except ValueError:  # two values have one label
                continue
            if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.inferred_type == "string":
                frame[name] = column
    return frame.reset_index(drop=True)
