"""A formula with the fitted table's constants held, so that it means the same for other rows.

The coefficient on ``I(prices - prices.mean())`` was estimated with one particular mean. If that mean were taken again
from a table with higher prices, the rise would cancel, and nobody would buy less. Formulaic remembers what its own
transforms learnt, such as the mean in ``center()``, but not what other code did. So each part of each factor is
evaluated on the fitted table, and is one of three kinds:

- A *constant* has no value for each row, as ``prices.mean()``, ``np.std(x)`` and ``len(x)``. Its value is held.
- A *row-wise* part gives a row the same value in any table, as ``log(x)``. It is computed afresh.
- A *cross-row* part gives each row a value that depends on other rows, as ``x.rank()``, ``x.shift()`` and a mean by
  group. It has no meaning for other data, so its values are kept for the fitted rows, and a change to the columns
  that it reads is refused. It is recognised by coming out differently for a sample of the rows.
"""

import ast
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from pcdemand.model.factors import names_in, syntax_tree, value_of
from pcdemand.runtime.arrays import Integers

SAMPLED_ROWS = 1000
#: The parts of these may use variables of their own, and so cannot be evaluated alone.
SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


class CrossRow(NamedTuple):
    """A part of a formula whose value in one row depends on other rows."""

    code: str
    columns: frozenset[str]  #: those that it reads


class FrozenFormula(NamedTuple):
    """A formula in which names stand for the constants and the cross-row parts."""

    formula: formulaic.Formula
    data: pd.DataFrame  #: the fitted columns, and one more for each cross-row part
    constants: dict[str, Any]
    cross_rows: dict[str, CrossRow]  #: by the name of its column in ``data``


def freeze(parsed: formulaic.Formula, data: pd.DataFrame) -> FrozenFormula:
    """A formula that gives the same matrix for ``data``, and in which no row's value depends on another row."""
    freezer = _Freezer(data)
    factors = dict.fromkeys(factor for term in parsed for factor in term.factors)
    frozen = {factor: freezer.factor(factor) for factor in factors}
    terms = [Term([frozen[factor] for factor in term.factors]) for term in parsed]
    formula = formulaic.Formula(terms, _ordering="none")
    return FrozenFormula(formula, freezer.data, freezer.constants, freezer.cross_rows)


class _Freezer(ast.NodeTransformer):
    def __init__(self, data: pd.DataFrame) -> None:
        self.data = data.copy()
        self.constants: dict[str, Any] = {}
        self.cross_rows: dict[str, CrossRow] = {}
        self._columns = frozenset(data.columns)
        # Rows out of order, some twice and some left out; and one row alone.
        shuffled = np.random.default_rng(0).integers(len(data), size=min(len(data), SAMPLED_ROWS) + 1)
        self._samples = [shuffled, np.array([len(data) - 1])]

    def factor(self, factor: Factor) -> Factor:
        if factor.eval_method.value != "python":
            return factor
        n_held = len(self.constants) + len(self.cross_rows)
        tree = self.visit(syntax_tree(factor))
        if len(self.constants) + len(self.cross_rows) == n_held:
            return factor
        return Factor(ast.unparse(tree), eval_method="python")

    def visit(self, node: ast.AST) -> Any:
        """Hold the outermost constants, and then the innermost cross-row parts."""
        if isinstance(node, ast.Name | SCOPES):
            return self._hold_if_cross_row(node, ast.unparse(node)) if isinstance(node, ast.ListComp) else node
        if not isinstance(node, ast.expr):
            return self.generic_visit(node)
        code = ast.unparse(node)
        if not names_in(code) & self._columns:
            return node
        value = value_of(node, self.data, self.constants)
        if self._is_constant(value):
            name = f"_constant_{len(self.constants)}"
            self.constants[name] = value
            return ast.Name(name)
        self.generic_visit(node)
        return self._hold_if_cross_row(node, code)

    def _is_constant(self, value: Any) -> bool:
        if isinstance(value, pd.Series | pd.Index | np.ndarray):
            return value.ndim == 0 or len(value) != len(self.data)
        return value is not None and pd.api.types.is_scalar(value)

    def _hold_if_cross_row(self, node: ast.expr, code: str) -> ast.expr:
        state: dict[str, Any] = {}
        value = value_of(node, self.data, self.constants, state)
        if not self._has_a_value_for_each_row(value):
            return node
        if all(self._agrees_on(rows, node, np.asarray(value), state) for rows in self._samples):
            return node
        # One column of the data for each column of the value.
        names = []
        for column in [value] if np.ndim(value) == 1 else np.asarray(value).T:
            name = f"_cross_row_{len(self.cross_rows)}"
            self.cross_rows[name] = CrossRow(code, frozenset(names_in(code) & self._columns))
            self.data[name] = column
            names.append(name)
        held = names[0] if np.ndim(value) == 1 else f"np.column_stack([{', '.join(names)}])"
        return ast.parse(held, mode="eval").body

    def _has_a_value_for_each_row(self, value: Any) -> bool:
        if isinstance(value, list):
            return len(value) == len(self.data) and all(map(pd.api.types.is_scalar, value))
        return isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and np.shape(value)[:1] == (len(self.data),)

    def _agrees_on(self, rows: Integers, node: ast.expr, whole: np.ndarray, state: dict[str, Any]) -> bool:
        """Whether some rows, as a table of their own, get the values that they have in the whole table."""
        sample = self.data.iloc[rows].reset_index(drop=True)
        found = np.asarray(value_of(node, sample, self.constants, state))
        expected = whole[rows]
        if found.shape != expected.shape:
            return False
        if found.dtype.kind in "biuf" and expected.dtype.kind in "biuf":
            return np.allclose(found, expected, rtol=1e-10, atol=1e-14, equal_nan=True)
        return np.array_equal(found.astype(str), expected.astype(str))
