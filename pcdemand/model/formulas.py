"""Formulas to matrices, through formulaic, with columns named as the user spelled them."""

import functools
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from pcdemand.data.markets import MarketTable
from pcdemand.data.table import Table
from pcdemand.errors import InputError, suggest
from pcdemand.runtime.arrays import Floats

INTERCEPT = "1"
FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "log1p", "abs", "minimum", "maximum", "where")}


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """Named columns, with rows arranged by market."""

    names: tuple[str, ...]
    matrix: Floats
    variables: tuple[frozenset[str], ...]  #: the table's columns that each was computed from

    def __len__(self) -> int:
        return len(self.names)

    def select(self, keep: Iterable[bool]) -> "DesignMatrix":
        """The columns where ``keep`` is true."""
        kept = np.flatnonzero(list(keep))
        matrix = np.ascontiguousarray(self.matrix[:, kept])
        return DesignMatrix(tuple(self.names[k] for k in kept), matrix, tuple(self.variables[k] for k in kept))

    def without_intercept(self) -> "DesignMatrix":
        return self.select(name != INTERCEPT for name in self.names)

    def join(self, other: "DesignMatrix") -> "DesignMatrix":
        """These columns, and those of ``other`` with new names."""
        new = other.select(find(name, self.names) is None for name in other.names)
        return DesignMatrix(
            self.names + new.names, np.hstack([self.matrix, new.matrix]), self.variables + new.variables
        )


def find(name: str, names: Sequence[str]) -> int | None:
    """The position of a name, ignoring spaces."""
    squeezed = "".join(str(name).split())
    return next((k for k, known in enumerate(names) if "".join(known.split()) == squeezed), None)


def locate(name: str, names: Sequence[str], argument: str, noun: str) -> int:
    """The position of a name that must be there."""
    position = find(name, names)
    if position is None:
        raise InputError(f"{argument} names {name!r}, which is not {noun}. {suggest(name, names)}")
    return position


def parse(formula: str, argument: str) -> formulaic.Formula:
    """A one-sided formula, with its terms in the order written."""
    if not isinstance(formula, str):
        raise InputError(f"{argument} is {formula!r}. Give a formula, such as '1 + x + log(z)'.")
    try:
        parsed = _parse(formula)
    except (FormulaicError, SyntaxError, AttributeError) as error:  # the last for mismatched brackets
        raise InputError(f"{argument}={formula!r} is not a formula: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"{argument}={formula!r} has several parts. Give only the terms, without '~' or '|'.")
    return parsed


@functools.lru_cache(256)
def _parse(formula: str) -> formulaic.Formula:
    return formulaic.Formula(formula, _ordering="none")


def from_columns(names: Collection[str], rows: MarketTable) -> DesignMatrix:
    """Numeric columns as they stand."""
    matrix = np.column_stack([np.empty((len(rows), 0)), *map(rows.numbers, names)])
    return DesignMatrix(tuple(names), matrix, tuple(frozenset([name]) for name in names))


def evaluate(formula: str | None, rows: MarketTable, argument: str) -> DesignMatrix:
    """The columns of a formula. As in R and PyBLP it has an intercept unless it starts with ``0 +``."""
    if formula is None or not len(parse(formula, argument)):
        return from_columns([], rows)
    matrix, spec, data = _materialise(formula, rows.table, argument)
    names = []
    variables = []
    for term, positions in spec.term_indices.items():
        for position in positions:
            names.append(_spelling(spec.column_names[position], term, formula))
            variables.append(frozenset(name for factor in term.factors for name in _mentions(factor) if name in data))
    _check_finite(names, matrix, rows.table, argument)
    return DesignMatrix(tuple(names), matrix[rows.order], tuple(variables))


class FormulaEvaluator:
    """Recomputes a design when its columns change. ``center()``, categories and their like keep their first state."""

    def __init__(self, formula: str | None, design: DesignMatrix, rows: MarketTable) -> None:
        self.design = design
        self._formula = formula or "0"
        self._rows = rows

    def involves(self, *names: str) -> bool:
        """Whether any term depends on one of these columns."""
        return any(used & self._rows.table.aliases(name) for used in self.design.variables for name in names)

    def on(self, rows: MarketTable) -> "FormulaEvaluator":
        """For another table."""
        if not len(self.design):
            return FormulaEvaluator(None, from_columns([], rows), rows)
        spec, positions, data = self._state
        data = pd.DataFrame({name: _variable(rows.table, name, self._formula) for name in data.columns})
        try:
            with warnings.catch_warnings(action="error", category=DataMismatchWarning):
                matrix = _compute(spec, positions, data)
        except (DataMismatchWarning, FormulaicError, TypeError, ValueError) as error:
            raise InputError(f"{self._formula!r} could not be computed as it was in the fit: {error}") from None
        _check_finite(self.design.names, matrix, rows.table, "the model")
        other = FormulaEvaluator(self._formula, replace(self.design, matrix=matrix[rows.order]), rows)
        other._state = spec, positions, data.iloc[rows.order]
        return other

    def at(self, part: slice = slice(None), /, **columns: Floats) -> DesignMatrix:
        """For some of the arranged rows, with other values of some columns. What cannot be computed is NaN."""
        if not self.involves(*columns):
            return replace(self.design, matrix=self.design.matrix[part])
        spec, positions, data = self._state
        places = np.resize(np.arange(len(data))[part], len(next(iter(columns.values()))))
        changed = {alias: values for name, values in columns.items() for alias in self._rows.table.aliases(name)}
        return replace(self.design, matrix=_compute(spec, positions, data.iloc[places].assign(**changed)))

    def slopes(self, name: str, values: Floats, part: slice = slice(None)) -> Floats:
        """Each term's derivative in one column, at these values of it.

        Formulas are arbitrary NumPy code, so this is a five-point difference, good to about 1e-12.
        """
        if not self.involves(name):
            return np.zeros((len(values), len(self.design)))
        step = 1e-3 * np.where(values == 0, np.abs(values).mean() or 1, np.abs(values))
        shifted = self.at(part, **{name: (values + np.outer([-2, -1, 1, 2], step)).ravel()}).matrix
        far_down, down, up, far_up = shifted.reshape(4, len(values), -1)
        return (8 * (up - down) - (far_up - far_down)) / (12 * step[:, None])

    @functools.cached_property
    def _state(self) -> tuple[formulaic.ModelSpec, list[int], pd.DataFrame]:
        """What formulaic learnt, the design's places among its columns, and the arranged data that it reads."""
        _, spec, data = _materialise(self._formula, self._rows.table, "A formula")
        names = [
            _spelling(spec.column_names[k], term, self._formula)
            for term, places in spec.term_indices.items()
            for k in places
        ]
        return spec, [names.index(name) for name in self.design.names], data.iloc[self._rows.order]


def _compute(spec: formulaic.ModelSpec, positions: list[int], data: pd.DataFrame) -> Floats:
    with np.errstate(all="ignore"):
        matrix = spec.get_model_matrix(data.reset_index(drop=True), context=FUNCTIONS)
    return np.asarray(matrix, dtype=np.float64)[:, positions]


def _check_finite(names: Sequence[str], matrix: Floats, table: Table, argument: str) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        table.refuse(~np.isfinite(column), name, f"Change that term of {argument}, or correct the row.", column)


def _materialise(formula: str, table: Table, argument: str) -> tuple[Floats, formulaic.ModelSpec, pd.DataFrame]:
    """The matrix in the user's row order, the recipe that made it, and the columns that it read."""
    parsed = parse(formula, argument)
    wanted = sorted({name for term in parsed for factor in term.factors for name in _mentions(factor)})
    data = pd.DataFrame(
        {name: _variable(table, name, formula) for name in wanted if name in table}, pd.RangeIndex(len(table))
    )
    try:
        with np.errstate(all="ignore"):
            result = parsed.get_model_matrix(data, context=FUNCTIONS, na_action="ignore", output="numpy")
        return np.asarray(result, dtype=np.float64), result.model_spec, data
    except (FormulaicError, TypeError, ValueError) as error:
        for name in wanted:
            if name not in table and re.search(rf"(NameError|KeyError).*['`]{re.escape(name)}['`]", str(error)):
                raise InputError(
                    f"{argument}={formula!r} uses {name!r}, which is not a column of the {table.label}. "
                    f"{suggest(name, table.frame.columns)}"
                ) from None
        raise InputError(f"{argument}={formula!r} could not be computed from the {table.label}: {error}") from None


def _mentions(factor: formulaic.parser.types.Factor) -> set[str]:
    """The names in a factor that could be columns. Formulaic's own list misses those inside ``center()``."""
    if factor.eval_method.value == "lookup":
        return {factor.expr}
    quoted = r"""`([^`]*)`|\bQ\(\s*['"](.*?)['"]\s*\)|'[^']*'|"[^"]*\""""
    bare = r"(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))"  # not an attribute, a call or a keyword argument
    return {name for match in re.findall(f"{quoted}|{bare}", factor.expr) for name in match if name}


def _variable(table: Table, name: str, formula: str) -> pd.Series:
    """A column as numbers or as categories. Text that holds numbers must not turn into dummies unasked."""
    column = table.column(name).reset_index(drop=True)
    written = rf"(?<![\w.])`?{re.escape(name)}\b`?"
    if re.search(rf"""{written}\s*([=!]=\s*['"]|\.isin\(\W*['"]|\.str\.)|['"]\s*[=!]=\s*{written}""", formula):
        numbers = column.map(lambda value: not isinstance(value, str)).to_numpy(bool)
        table.refuse(numbers, name, f"{formula!r} compares it with text, which it can never equal. Drop the quotes.")
        return column
    if re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", formula) or isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories() if isinstance(column.dtype, pd.CategoricalDtype) else column
    if pd.api.types.is_numeric_dtype(column) or column.map(str).str.fullmatch(r"\W*\d[\d\W]*([eE][-+]?\d+)?").any():
        try:
            return pd.Series(table.numbers(name))
        except InputError as error:
            raise InputError(f"{error} If the column holds labels, write C({name}).") from None
    return column


def _spelling(column: str, term: formulaic.parser.types.Term, formula: str) -> str:
    """Undo formulaic's respacing of the expressions in a column's name."""
    if term.degree == 0:
        return INTERCEPT
    for factor in term.factors:
        written = re.search(r"\s*".join(map(re.escape, "".join(factor.expr.split()))), formula)
        column = column.replace(factor.expr, written.group()) if written else column
    return column
