"""Whether a formula reads a column as numbers or as labels."""

import re

import pandas as pd

from pcdemand.data.ids import positions
from pcdemand.data.table import Table
from pcdemand.errors import InputError

LITERAL = r"""'[^']*'|"[^"]*"|(?<![\w.])\d+(?![\w.])"""  # text in quotes, or a whole number
NUMERAL = re.compile(r"\W*\d[\d\W]*([eE][-+]?\d+)?")


def read_variable(table: Table, name: str, formula: str) -> pd.Series:
    """A column as numbers or as labels. Text that holds numbers must not turn into dummies unasked."""
    column = table.column(name).reset_index(drop=True)
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if _is_compared_with_text(name, formula):
        is_number = column.map(lambda value: not isinstance(value, str)).to_numpy(bool)
        table.refuse(is_number, name, f"{formula!r} compares it with text, which it can never equal. Drop the quotes.")
        _check_compared_labels(column, name, formula)
        return column
    if is_categorical or _asks_for_dummies(name, formula):
        _check_compared_labels(column, name, formula)
        return column.cat.remove_unused_categories() if is_categorical else column
    if pd.api.types.is_numeric_dtype(column) or any(NUMERAL.fullmatch(str(label)) for label in column.unique()):
        try:
            return pd.Series(table.numbers(name))
        except InputError as error:
            raise InputError(f"{error} If the column holds labels, write C({name}).") from None
    return column


def is_label(variable: pd.Series, name: str, formula: str) -> bool:
    """Whether ``read_variable`` gave labels."""
    return not pd.api.types.is_numeric_dtype(variable) or _asks_for_dummies(name, formula)


def _mention(name: str) -> str:
    """A pattern for a column's name in a formula."""
    return rf"(?<![\w.])`?{re.escape(name)}\b`?"


def _asks_for_dummies(name: str, formula: str) -> bool:
    """Whether the formula has ``C(name)``."""
    return re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula) is not None


def _is_compared_with_text(name: str, formula: str) -> bool:
    """Whether the formula has ``name == 'a'``, ``'a' != name``, ``name.isin(['a'])`` or ``name.str``."""
    before_text = rf"""{_mention(name)}\s*([=!]=\s*['"]|\.isin\(\W*['"]|\.str\.)"""
    after_text = rf"""['"]\s*[=!]=\s*{_mention(name)}"""
    return re.search(f"{before_text}|{after_text}", formula) is not None


def _check_compared_labels(column: pd.Series, name: str, formula: str) -> None:
    """Refuse ``county == '6037'`` where the column has ``'06037'``, which would be false in every row."""
    on_the_right = rf"{_mention(name)}\s*(?:[=!]=\s*({LITERAL})|\.isin\(([^)]*)\))"
    on_the_left = rf"({LITERAL})\s*[=!]=\s*{_mention(name)}"
    compared = " ".join(part for match in re.findall(f"{on_the_right}|{on_the_left}", formula) for part in match)
    for text in re.findall(LITERAL, compared):
        label = int(text) if text.isdecimal() else text[1:-1]
        known = column.unique().tolist()
        place = positions([label], pd.Index(known, tupleize_cols=False))[0]
        if place >= 0 and known[place] != label:
            raise InputError(
                f"{formula!r} compares {name!r} with {label!r}, which that column spells {known[place]!r}. Spell it "
                "so in the formula."
            )
