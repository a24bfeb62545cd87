"""Formulas to matrices, through formulaic, with columns named as the user spelled them."""

import functools
import re
import warnings
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from pcdemand.data.ids import positions, respell
from pcdemand.data.markets import MarketTable
from pcdemand.data.table import Table
from pcdemand.errors import InputError, suggest
from pcdemand.model.factors import FUNCTIONS, mentioned_names
from pcdemand.model.formula_size import check_columns, check_expansion
from pcdemand.model.formula_variables import is_label, read_variable
from pcdemand.model.frozen_formula import FrozenFormula, freeze
from pcdemand.runtime.arrays import Floats, Integers

INTERCEPT = "1"
STEP = 1e-3  # of a numerical derivative, relative to the value
STEP_BESIDE_A_JUMP = 1e-8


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
        matrix = self.matrix.take(kept, axis=1)
        return DesignMatrix(tuple(self.names[k] for k in kept), matrix, tuple(self.variables[k] for k in kept))

    def without_intercept(self) -> "DesignMatrix":
        return self.select(name != INTERCEPT for name in self.names)

    def varying(self) -> "DesignMatrix":
        """The columns that are not constant."""
        return self.select((self.matrix != self.matrix[:1]).sum(axis=0) > 0)

    def without(self, other: "DesignMatrix") -> "DesignMatrix":
        """The columns whose names are not among those of ``other``."""
        known = set(map(_squeeze, other.names))
        return self.select(_squeeze(name) not in known for name in self.names)

    def join(self, other: "DesignMatrix") -> "DesignMatrix":
        """These columns, and those of ``other`` with new names."""
        new = other.without(self)
        matrix = np.hstack([self.matrix, new.matrix])
        return DesignMatrix(self.names + new.names, matrix, self.variables + new.variables)


def _squeeze(name: str) -> str:
    return "".join(str(name).split())


def find(name: str, names: Sequence[str]) -> int | None:
    """The position of a name, ignoring spaces."""
    squeezed = _squeeze(name)
    return next((k for k, known in enumerate(names) if _squeeze(known) == squeezed), None)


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
        parsed = _parse(formula, argument)
    except (FormulaicError, SyntaxError, AttributeError) as error:  # the last for mismatched brackets
        raise InputError(f"{argument}={formula!r} is not a formula: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"{argument}={formula!r} has several parts. Give only the terms, without '~' or '|'.")
    return parsed


@functools.lru_cache(256)
def _parse(formula: str, argument: str) -> formulaic.Formula:
    check_expansion(formula, argument)
    return formulaic.Formula(formula, _ordering="none")


def from_columns(names: Collection[str], rows: MarketTable) -> DesignMatrix:
    """Numeric columns as they stand."""
    matrix = np.column_stack([np.empty((len(rows), 0)), *map(rows.numbers, names)])
    return DesignMatrix(tuple(names), matrix, tuple(frozenset([name]) for name in names))


def evaluate(formula: str | None, rows: MarketTable, argument: str) -> DesignMatrix:
    """The columns of a formula. As in R and PyBLP it has an intercept unless it starts with ``0 +``."""
    if formula is None or not len(parse(formula, argument)):
        return from_columns([], rows)
    design, _ = _materialise(formula, rows.table, argument)
    _check_finite(design, rows.table, argument)
    return replace(design, matrix=design.matrix[rows.order])


class _Fitted(NamedTuple):
    """What it takes to compute a design for other rows as it was computed for the fitted ones."""

    frozen: FrozenFormula
    spec: formulaic.ModelSpec  #: of the frozen formula, with what formulaic's transforms learnt
    columns: list[int]  #: the design's, among the formula's
    labels: frozenset[str]  #: the variables that are read as labels and not as numbers


class FormulaEvaluator:
    """Recomputes a design for other values of its variables, with the constants and categories of the fitted table."""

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
        data = self._read(rows)
        try:
            with warnings.catch_warnings(action="error", category=DataMismatchWarning):
                matrix = self._compute(data)
        except DataMismatchWarning as mismatch:
            self._refuse_new_categories(data, rows.table)
            raise InputError(
                f"{self._formula!r} gives a category that the fit has no coefficient for. Keep to the fitted "
                f"categories. {str(mismatch).partition('. They')[0]}."
            ) from None
        _check_finite(replace(self.design, matrix=matrix), rows.table, "the model")
        other = FormulaEvaluator(self._formula, replace(self.design, matrix=matrix[rows.order]), rows)
        other._fitted = self._fitted
        other._data = data.iloc[rows.order]
        return other

    def at(self, part: slice = slice(None), /, **columns: Floats) -> DesignMatrix:
        """For some of the arranged rows, with other values of some columns. What cannot be computed is NaN."""
        if not self.involves(*columns):
            return replace(self.design, matrix=self.design.matrix[part])
        return replace(self.design, matrix=self._with_values(self._places(part), columns))

    def slopes(self, name: str, values: Floats, part: slice = slice(None)) -> Floats:
        """Each term's derivative in one column, at these values of it.

        Formulas are arbitrary NumPy code, so this is a five-point difference, good to about 1e-12. Within a step of a
        jump, as ``prices > 2`` has at 2, that would be enormous. There the slope is taken on the side without the jump.
        """
        if not self.involves(name):
            return np.zeros((len(values), len(self.design)))
        places = self._places(part)
        size = np.where(values == 0, np.abs(values).mean() or 1, np.abs(values))

        def shifted(rows: Integers, steps: list[float]) -> Floats:
            moved = values[rows] + np.outer(steps, size[rows])
            matrix = self._with_values(np.tile(places[rows], len(steps)), {name: moved.ravel()})
            return matrix.reshape(len(steps), len(rows), -1)

        far_down, down, up, far_up = shifted(np.arange(len(values)), [-2 * STEP, -STEP, STEP, 2 * STEP])
        near = up - down
        far = far_up - far_down
        slopes = (8 * near - far) / (12 * STEP * size[:, None])
        # A smooth term changes twice as much over twice the distance.
        rounding = 1e-12 * np.abs(up)
        jumps = np.abs(far - 2 * near) > 0.01 * np.abs(far) + rounding
        rows = np.flatnonzero(jumps.any(axis=1))
        if rows.size:
            below, here, above = shifted(rows, [-STEP_BESIDE_A_JUMP, 0, STEP_BESIDE_A_JUMP])
            smaller = np.where(np.abs(here - below) < np.abs(above - here), here - below, above - here)
            slopes[rows] = np.where(jumps[rows], smaller / (STEP_BESIDE_A_JUMP * size[rows, None]), slopes[rows])
        return slopes

    @functools.cached_property
    def _fitted(self) -> _Fitted:
        whole, data = _materialise(self._formula, self._rows.table, "A formula")
        frozen = freeze(parse(self._formula, "A formula"), data)
        with np.errstate(all="ignore"):
            matrix = frozen.formula.get_model_matrix(
                frozen.data, context=FUNCTIONS | frozen.constants, na_action="ignore", output="numpy"
            )
        position = {name: k for k, name in enumerate(whole.names)}
        return _Fitted(
            frozen=frozen,
            spec=matrix.model_spec,
            columns=[position[name] for name in self.design.names],
            labels=frozenset(name for name in data.columns if is_label(data[name], name, self._formula)),
        )

    @functools.cached_property
    def _data(self) -> pd.DataFrame:
        """The arranged columns that the frozen formula reads."""
        return self._fitted.frozen.data.iloc[self._rows.order]

    def _places(self, part: slice) -> Integers:
        return np.arange(*part.indices(len(self._rows)))

    def _with_values(self, places: Integers, columns: dict[str, Floats]) -> Floats:
        """The matrix for these arranged rows, with other values of some columns."""
        changed = {alias: values for name, values in columns.items() for alias in self._rows.table.aliases(name)}
        for cross_row in self._fitted.frozen.cross_rows.values():
            if cross_row.columns & changed.keys():
                raise self._cross_row_error(cross_row.code)
        if categories := sorted(self._fitted.labels & changed.keys()):
            raise InputError(
                f"{self._formula!r} takes {categories[0]!r} as categories, so it cannot change by a little. Use it as "
                "a number, or ask for a counterfactual."
            )
        return self._compute(self._data.iloc[places].assign(**changed))

    def _compute(self, data: pd.DataFrame) -> Floats:
        fitted = self._fitted
        context = FUNCTIONS | fitted.frozen.constants
        try:
            with np.errstate(all="ignore"):
                matrix = fitted.spec.get_model_matrix(data.reset_index(drop=True), context=context)
            return np.asarray(matrix, dtype=np.float64)[:, fitted.columns]
        except (FormulaicError, TypeError, ValueError) as error:
            raise InputError(f"{self._formula!r} could not be computed as it was in the fit: {error}") from None

    def _read(self, rows: MarketTable) -> pd.DataFrame:
        """Another table's variables, in the user's row order, stored and spelt as the fitted table's are."""
        frozen = self._fitted.frozen
        data = pd.DataFrame(index=pd.RangeIndex(len(rows.table)))
        for name in frozen.data.columns.difference(list(frozen.cross_rows)):
            if name in self._fitted.labels:
                data[name] = _spelt_as(rows.table.column(name).reset_index(drop=True), frozen.data[name])
            else:
                data[name] = rows.table.numbers(name)
        for name, cross_row in frozen.cross_rows.items():
            for column in cross_row.columns:
                if not np.array_equal(data[column].iloc[rows.order], self._data[column]):
                    raise self._cross_row_error(cross_row.code)
            data[name] = self._data[name].iloc[np.argsort(rows.order)].reset_index(drop=True)
        return data

    def _cross_row_error(self, code: str) -> InputError:
        return InputError(
            f"In {self._formula!r}, a row's value of {code!r} depends on other rows, so it cannot be computed for "
            "other data as it was in the fit. Make it a column of the table, and fit again."
        )

    def _refuse_new_categories(self, data: pd.DataFrame, table: Table) -> None:
        remedy = f"{self._formula!r} has no coefficient for that category. Use one of the fitted ones."
        for name in sorted(self._fitted.labels):
            known = _distinct(self._fitted.frozen.data[name])
            table.refuse(positions(data[name], known) < 0, name, remedy)


def _distinct(labels: pd.Series) -> pd.Index:
    return pd.Index(labels.unique().tolist(), tupleize_cols=False)


def _spelt_as(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Labels in the fitted spelling, and if those were categories, in the fitted order."""
    labels = respell(column, _distinct(fitted))
    if isinstance(fitted.dtype, pd.CategoricalDtype) and labels.isin(fitted.cat.categories).all():
        return labels.astype(fitted.dtype)
    return labels


def _check_finite(design: DesignMatrix, table: Table, argument: str) -> None:
    """The design's rows are in the user's order."""
    for name, column, variables in zip(design.names, design.matrix.T, design.variables, strict=True):
        bad = ~np.isfinite(column)
        if bad.any():
            row = int(bad.argmax())
            causes = [f"There {given!r} is {table.column(given).iloc[row]}. " for given in sorted(variables)]
            remedy = f"{''.join(causes)}Change that term of {argument}, or correct the row."
            table.refuse(bad, name, remedy, column)


def _materialise(formula: str, table: Table, argument: str) -> tuple[DesignMatrix, pd.DataFrame]:
    """A formula's columns in the user's row order, and the table's columns that it read."""
    parsed = parse(formula, argument)
    wanted = sorted({name for term in parsed for name in _term_names(term)})
    variables = {name: read_variable(table, name, formula) for name in wanted if name in table}
    data = pd.DataFrame(variables, pd.RangeIndex(len(table)))
    check_columns(parsed, data, f"{argument}={formula!r}")
    try:
        with np.errstate(all="ignore"):
            result = parsed.get_model_matrix(data, context=FUNCTIONS, na_action="ignore", output="numpy")
        matrix = np.asarray(result, dtype=np.float64)
    except (FormulaicError, TypeError, ValueError) as error:
        for name in wanted:
            if name not in table and re.search(rf"(NameError|KeyError).*['`]{re.escape(name)}['`]", str(error)):
                raise InputError(
                    f"{argument}={formula!r} uses {name!r}, which is not a column of the {table.label}. "
                    f"{suggest(name, table.frame.columns)}"
                ) from None
        raise InputError(f"{argument}={formula!r} could not be computed from the {table.label}: {error}") from None

    spec = result.model_spec
    column_names = spec.column_names
    names = []
    sources = []
    for term, columns in spec.term_indices.items():
        names += [_spelling(column_names[k], term, formula) for k in columns]
        sources += [frozenset(_term_names(term) & variables.keys())] * len(columns)
    return DesignMatrix(tuple(names), matrix, tuple(sources)), data


def _term_names(term: Term) -> set[str]:
    return {name for factor in term.factors for name in mentioned_names(factor)}


def _spelling(column: str, term: Term, formula: str) -> str:
    """Undo formulaic's respacing of the expressions in a column's name."""
    if term.degree == 0:
        return INTERCEPT
    for factor in term.factors:
        written = re.search(r"\s*".join(map(re.escape, _squeeze(factor.expr))), formula)
        if written:
            column = column.replace(factor.expr, written.group())
    return column
