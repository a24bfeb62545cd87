"""CSV and its relatives."""

import csv
import functools
import io
import unicodedata
from collections import Counter
from collections.abc import Collection
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from pcdemand.data.column_names import is_id
from pcdemand.data.ids import read_ids
from pcdemand.data.readers import headers, numbers
from pcdemand.errors import InputError

SEPARATORS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars"}
OPENING = 2**20  # characters in which the header is looked for


def read_delimited(text: str, path: Path, label: str, ids: Collection[str], notes: list[str]) -> pd.DataFrame:
    """The table in a text. Its separator is the one that gives the best header; ``notes`` records how it was read."""
    text = unicodedata.normalize("NFC", text).lstrip("\n")
    openings = {separator: _opening(text, separator) for separator in SEPARATORS}
    found = {separator: headers.find_header(rows, ids) for separator, rows in openings.items()}
    separator = max(found, key=lambda separator: found[separator][0])
    score, position = found[separator]
    if score.ids < 0:
        raise InputError(f"{path} has no rows that can be read. Check the program that wrote it, and any quotes.")
    notes.append(f"separated by {SEPARATORS[separator]}")
    names = headers.read_header(openings[separator], position, str(path), label, notes)
    body = _Body(text, separator, position + 1, names, path)

    labels = [name for name in names if is_id(name, ids)]
    frame = body.parse(labels)
    if _has_blank_row(frame):  # blank rows have turned whole numbers into fractions
        body.tidy()
        frame = body.parse(labels)
    others = [name for name in names if name not in labels]
    if not _is_plain(frame[others], separator):
        frame = _parse_respelled(body, labels, others, notes)
    for name in names:
        if name in labels:
            frame[name] = read_ids(frame[name])
        elif pd.api.types.infer_dtype(frame[name]) == "string":
            frame[name] = _strip(frame[name])
    return frame


@functools.cache
def _exact_floats() -> dict[str, Any]:
    """The setting that makes pandas read every digit of a number, if it needs one.

    By default pandas 2 stops after 17 digits, leading zeros included. Newer releases are exact, and deprecate it.
    """
    tiny = "0.00000000000000000123456789012345678"
    if pd.read_csv(io.StringIO(tiny), header=None).iloc[0, 0] == float(tiny):
        return {}
    return {"float_precision": "round_trip"}


def _reader(stream: io.StringIO, separator: str, strict: bool = True) -> Any:
    return csv.reader(stream, delimiter=separator, skipinitialspace=True, strict=strict)


def _opening(text: str, separator: str) -> list[list[str]]:
    """The first rows, as this separator would split them."""
    rows: list[list[str]] = []
    reader = _reader(io.StringIO(text[:OPENING]), separator, strict=False)
    try:
        for row in islice(reader, headers.SEARCHED):
            rows.append(row)
    except csv.Error:  # an endless field: this is the wrong separator, or a fault that is located later
        pass
    return rows


class _Body:
    """The lines below the header, all of one width.

    pandas would fill a short line with blanks, and shift a long one into the wrong columns.
    """

    def __init__(self, text: str, separator: str, skipped: int, names: list[str], path: Path) -> None:
        stream = io.StringIO(text)
        above = _reader(stream, separator, strict=False)
        list(islice(above, skipped))
        self.text = text[stream.tell() :]
        self.lines_above = above.line_num
        self.separator = separator
        self.names = names
        self.path = path
        rows = _reader(stream, separator)
        try:
            widths = Counter(map(len, rows))
        except csv.Error:
            widths = Counter([-1])
        has_other_widths = bool(widths.keys() - {0, len(names)})
        spans_lines = widths.total() != rows.line_num
        if has_other_widths or spans_lines:
            self.tidy()

    def parse(self, as_text: Collection[str]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(self.text.encode()),
            sep=self.separator,
            header=None,
            names=self.names,
            dtype=dict.fromkeys(as_text, str),
            keep_default_na=False,
            na_values=[""],
            skipinitialspace=True,
            low_memory=False,
            **_exact_floats(),
        )

    def tidy(self) -> None:
        """Drop blank rows, and a separator that ends either every row or only the header. Refuse other faults."""
        width = len(self.names)
        rows = self._rows()
        named = max((k + 1 for k, name in enumerate(self.names) if name != f"Unnamed: {k}"), default=width)
        alike = len({len(row) for row in rows.values()}) == 1
        for line, row in rows.items():
            only_lacks_or_adds_blanks = alike and len(row) >= named and headers.is_blank(row[width:])
            if len(row) != width and not only_lacks_or_adds_blanks:
                remedy = (
                    f"Put quotes around any value that contains {self.separator!r}, and name every column."
                    if len(row) > width
                    else "Fill in the line, or remove it if it is a note."
                )
                raise InputError(
                    f"Line {line} of {self.path} has {len(row)} fields, but the header has {width}: "
                    f"{self.separator.join(row)[:60]!r}. {remedy}"
                )
        stream = io.StringIO()
        writer = csv.writer(stream, delimiter=self.separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
        writer.writerows(row[:width] + [""] * (width - len(row)) for row in rows.values())
        self.text = stream.getvalue()

    def _rows(self) -> dict[int, list[str]]:
        """The rows that hold anything, by the line on which they start."""
        reader = _reader(io.StringIO(self.text), self.separator)
        rows = {}
        line = self.lines_above + 1
        try:
            for row in reader:
                following = self.lines_above + reader.line_num + 1
                # Between two stray quotes, whole rows become one field.
                if following > line + 1 and any(map(self._holds_a_row, row)):
                    break
                if not headers.is_blank(row):
                    rows[line] = row
                line = following
            else:
                return rows
        except csv.Error:
            pass
        start = self.text.split("\n", line - self.lines_above)[line - self.lines_above - 1][:60]
        raise InputError(
            f"Line {line} of {self.path} has a quote that does not close at the end of its field, or a field of "
            f"enormous length: {start!r}. Close the quote, or remove it."
        )

    def _holds_a_row(self, field: str) -> bool:
        return "\n" in field and field.count(self.separator) >= len(self.names) - 1


def _strip(cells: pd.Series) -> pd.Series:
    stripped = cells.str.strip()
    return stripped.mask(stripped == "")


def _has_blank_row(frame: pd.DataFrame) -> bool:
    for name in sorted(frame.columns, key=lambda name: frame[name].dtype.kind not in "iuf"):  # quickest first
        cells = frame[name]
        if cells.dtype.kind not in "iuf":
            cells = _strip(cells.astype("string"))
        frame = frame[cells.isna()]
    return not frame.empty


def _is_plain(frame: pd.DataFrame, separator: str) -> bool:
    """Whether pandas has read every number, and was right to take points as decimal marks."""
    kinds = {name: frame[name].dtype.kind for name in frame.columns}
    if any(numbers.needs_respelling(frame[name]) for name, kind in kinds.items() if kind not in "iufb"):
        return False
    fractions = [frame[name] for name, kind in kinds.items() if kind == "f"]
    return separator == "," or not fractions or any(map(numbers.shows_decimal_point, fractions))


def _parse_respelled(body: _Body, labels: list[str], others: list[str], notes: list[str]) -> pd.DataFrame:
    """Write the numbers plainly and parse again, so that they round exactly as those of a plain file do."""
    cells = body.parse(body.names)
    columns = {name: column for name in others if numbers.holds_numerals(column := _strip(cells[name]))}
    usual_mark = "." if body.separator == "," else None
    for name, column in numbers.respell(columns, body.path, usual_mark, notes).items():
        cells[name] = column
    body.text = cells.to_csv(sep=body.separator, header=False, index=False, lineterminator="\n")
    return body.parse(labels)
