"""Digests that tell whether two processes were given the same thing."""

import hashlib
import numbers
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pcdemand.storage.records import fields_of, is_record


def digest(value: object) -> str:
    """Lists and tuples count as the same, as do equal numbers of different types."""
    state = hashlib.sha256()
    for piece in _pieces(value):
        data = piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece
        state.update(len(data).to_bytes(8) + data)
    return state.hexdigest()


def _pieces(value: object) -> Iterator[str | bytes]:
    """The value as a stream of text and bytes. Each collection starts with its size, so that nesting shows."""
    if is_record(value):
        yield from _pieces([type(value).__name__, fields_of(value)])
    elif isinstance(value, Mapping | pd.DataFrame):
        yield from _pieces(list(value.items()))
    elif isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):  # their order sets the base
        yield from _pieces([value.cat.codes, value.cat.categories])
    elif isinstance(value, pd.Series | pd.Index | np.ndarray):
        array = np.asarray(value)
        yield f"{array.dtype.str}{array.shape}"
        yield "\0".join(map(_text, array.flat)) if array.dtype.hasobject else array.tobytes()
    elif isinstance(value, list | tuple):
        yield f"[{len(value)}"
        for item in value:
            yield from _pieces(item)
    else:
        yield _text(value)


def _text(value: object) -> str:
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, numbers.Real):
        return repr(float(value)).removesuffix(".0")
    return repr(str(value) if isinstance(value, str) else value)
