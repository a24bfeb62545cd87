"""Python values as JSON and the members of an archive, and back. ``docs/saved-format.md`` is the specification."""

import datetime
import io
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pcdemand.errors import InputError
from pcdemand.model.problem import Problem
from pcdemand.storage.archive import Archive
from pcdemand.storage.records import field_names, fields_of, is_record, record_classes, record_name

COLLECTIONS = {"tuple": tuple, "frozenset": frozenset}
MISSING = {"NA": pd.NA, "NaT": pd.NaT}
#: Types whose text gives them back exactly.
WRITTEN: dict[str, tuple[type, Any]] = {
    "float": (float, float),
    "decimal": (Decimal, Decimal),
    "date": (datetime.date, datetime.date.fromisoformat),
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
}
CELLS = pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval


class Encoder:
    """Turns a value into JSON. Arrays and columns become members of the archive, which the JSON names."""

    def __init__(self, archive: Archive, problem: Problem) -> None:
        self._archive = archive
        self._problem = problem

    def __call__(self, value: Any) -> Any:
        """Raises ``TypeError`` for what the format cannot hold."""
        if isinstance(value, np.generic) and value.dtype.kind in "biuf" and value.itemsize <= 8:
            return {"type": "scalar", "dtype": value.dtype.name, "value": self(value.item())}
        if isinstance(value, int | str | None) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, Problem):
            return self._instrumented(value)
        if (name := record_name(type(value))) is not None:
            return {"type": name, "fields": {key: self(item) for key, item in fields_of(value).items()}}
        if is_record(value):
            raise TypeError(f"{type(value).__name__} is not among the records that can be saved")
        if isinstance(value, Mapping):
            return {"type": "dict", "items": [[self(key), self(item)] for key, item in value.items()]}
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return {"type": "array", "member": self._archive.add_array(value)}
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            return self._labelled(value)
        return self._simple(value)

    def _simple(self, value: Any) -> Any:
        for name, collection in COLLECTIONS.items():
            if type(value) is collection:
                items = value if collection is tuple else sorted(value, key=repr)
                return {"type": name, "items": [self(item) for item in items]}
        for name, missing in MISSING.items():
            if value is missing:
                return {"type": name}
        for name, (kind, _) in WRITTEN.items():
            if type(value) is kind:
                return {"type": name, "text": str(value)}
        if isinstance(value, CELLS | np.datetime64) and (data := to_parquet(pd.Series([value]))):
            return {"type": "cell", "member": self._archive.add_bytes(data, "parquet")}
        raise TypeError(f"a value of type {type(value).__name__} cannot be saved")

    def _labelled(self, value: pd.DataFrame | pd.Series | pd.Index) -> Any:
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column, name) for name, column in value.items()]
            return {"type": "table", "index": self(value.index), "header": self(value.columns), "columns": columns}
        if isinstance(value, pd.Series):
            column = self._column(value, value.name)
            return {"type": "series", "index": self(value.index), "name": self(value.name), "column": column}
        if isinstance(value, pd.RangeIndex):
            return {"type": "range", "limits": [value.start, value.stop, value.step], "name": self(value.name)}
        levels = [self._column(pd.Series(value.get_level_values(k)), name) for k, name in enumerate(value.names)]
        return {"type": "index", "levels": levels, "names": self(list(value.names))}

    def _column(self, column: pd.Series, name: object) -> Any:
        if isinstance(column.dtype, pd.CategoricalDtype):
            parts = {"codes": self(column.cat.codes.to_numpy()), "categories": self(column.cat.categories)}
            return {"type": "categorical", **parts, "ordered": bool(column.cat.ordered)}
        if isinstance(column.dtype, np.dtype):
            if not column.dtype.hasobject:
                return self(column.to_numpy())
        elif data := to_parquet(column):
            return {"type": "parquet", "member": self._archive.add_bytes(data, "parquet")}
        return self._objects(column, name)

    def _objects(self, column: pd.Series, name: object) -> Any:
        """Each distinct cell is stored once. A stray column, of shapes say, must not stand in the way of a save."""
        places: dict[tuple[type, str], int] = {}
        codes = np.empty(len(column), np.int64)
        cells = list[Any]()
        unsupported = set()
        for row, cell in enumerate(column):
            # A large array's repr leaves out its middle.
            text = repr(cell) if pd.api.types.is_scalar(cell) else str(row)
            codes[row] = places.setdefault((type(cell), text), len(cells))
            if codes[row] == len(cells):
                try:
                    cells.append(self(cell))
                except TypeError:
                    cells.append(str(cell))
                    unsupported.add(type(cell).__name__)
        if unsupported:
            kinds = " and ".join(sorted(unsupported))
            warnings.warn(f"The column {name!r} holds values of type {kinds}, which are saved as text.", stacklevel=2)
        return {"type": "objects", "codes": self(codes), "cells": cells}

    def _instrumented(self, problem: Problem) -> Any:
        """The fit's own problem, which is rebuilt and not stored, except that its instruments may be other ones."""
        own = self._problem
        for first, second in ((problem, own), (problem.supply, own.supply)):
            if first is second:
                continue
            for name in field_names(type(first)):
                if name not in ("instruments", "supply") and getattr(first, name) is not getattr(second, name):
                    raise TypeError(f"a problem with another {name} than the fit's cannot be saved")
        demand = None if problem.instruments is own.instruments else problem.instruments
        supply = None if problem.supply is None or problem.supply is own.supply else problem.supply.instruments
        return {"type": "problem", "instruments": self(demand), "supply_instruments": self(supply)}


class Decoder:
    """Undoes ``Encoder``. It builds only the classes that ``records`` lists, and runs nothing from the file."""

    def __init__(self, archive: Archive, label: object, problem: Problem | None = None) -> None:
        self._archive = archive
        self._label = label
        self.problem = problem
        self.records: list[object] = []  #: all that have been built

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        match node["type"]:
            case "scalar":
                return np.dtype(node["dtype"]).type(self(node["value"]))
            case "dict":
                return dict(self(node["items"]))
            case "array":
                return self._archive.array(node["member"])
            case "problem":
                return self._instrumented(self(node["instruments"]), self(node["supply_instruments"]))
            case name if name in COLLECTIONS:
                return COLLECTIONS[name](self(node["items"]))
            case name if name in MISSING:
                return MISSING[name]
            case name if name in WRITTEN:
                return WRITTEN[name][1](node["text"])
            case name if name in record_classes():
                return self._record(name, node["fields"])
        return self._labelled(node)

    def _labelled(self, node: dict[str, Any]) -> Any:
        match node["type"]:
            case "table":
                index = self(node["index"])
                columns = dict(enumerate(map(self._column, node["columns"])))
                table = pd.DataFrame(columns) if columns else pd.DataFrame(index=index)
                return table.set_axis(index).set_axis(self(node["header"]), axis=1)
            case "series":
                return self._column(node["column"]).set_axis(self(node["index"])).rename(self(node["name"]))
            case "range":
                return pd.RangeIndex(*node["limits"]).rename(self(node["name"]))
            case "index":
                levels = [pd.Index(column, dtype=column.dtype) for column in map(self._column, node["levels"])]
                labels = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]
                return labels.set_names(self(node["names"]))
            case "cell":
                return from_parquet(self._archive.bytes(node["member"])).iloc[0]
        raise self._newer(f"a value of type {node['type']!r}")

    def _column(self, node: dict[str, Any]) -> pd.Series:
        match node["type"]:
            case "categorical":
                kind = pd.CategoricalDtype(self(node["categories"]), node["ordered"])
                return pd.Series(pd.Categorical.from_codes(self(node["codes"]), dtype=kind))
            case "parquet":
                return from_parquet(self._archive.bytes(node["member"]))
            case "objects":
                return pd.Series(np.fromiter(self(node["cells"]), object)[self(node["codes"])], dtype=object)
        return pd.Series(self(node))

    def _record(self, name: str, fields: dict[str, Any]) -> Any:
        """A field that the file lacks takes its default."""
        kind = record_classes()[name]
        if unknown := sorted(fields.keys() - set(field_names(kind))):
            raise self._newer(f"the field {unknown[0]!r} of {name}")
        self.records.append(kind(**{key: self(item) for key, item in fields.items()}))
        return self.records[-1]

    def _instrumented(self, demand: Any, supply: Any) -> Problem:
        if (problem := self.problem) is None:
            raise ValueError("a problem is out of place")
        if demand is not None:
            problem = replace(problem, instruments=demand)
        if supply is not None and problem.supply is not None:
            problem = replace(problem, supply=replace(problem.supply, instruments=supply))
        return problem

    def _newer(self, what: str) -> InputError:
        return InputError(f"{self._label} holds {what}, which this release does not know. Upgrade pcdemand.")


def to_parquet(column: pd.Series) -> bytes | None:
    """None unless the column would come back as it is."""
    column = column.reset_index(drop=True)
    file = io.BytesIO()
    try:
        column.to_frame("values").to_parquet(file, engine="pyarrow", index=False)
        back = from_parquet(file.getvalue())
    except (pa.ArrowException, TypeError, ValueError, OverflowError):
        return None
    return file.getvalue() if back.dtype == column.dtype and back.equals(column) else None


def from_parquet(data: bytes) -> pd.Series:
    return pd.read_parquet(io.BytesIO(data), engine="pyarrow")["values"]
