"""Refusing a formula that would be too large, before formulaic starts to expand it or to fill its columns."""

import ast
import math
import numbers
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor

from pcdemand.model.factors import is_column_name, syntax_tree, value_of
from pcdemand.runtime import size_limits

#: The transforms that make as many columns as their ``degree`` or ``df`` says.
BASES = ("bs", "cc", "cr", "cs", "poly")
MOST_DEGREE = 100
MOST_PRODUCTS_OF_TERMS = 50_000
COPIES = 4  # of a design matrix, while it is made, arranged and checked


def check_expansion(formula: str, argument: str) -> None:
    """Refuse a formula such as ``(a + b + c + d)**40``. Formulaic would form all ``4**40`` products of its terms."""
    _count_terms(DefaultFormulaParser().get_ast(formula), f"{argument}={formula!r}")


def _count_terms(node: Any, place: str) -> int:
    """The number of terms that part of a formula expands to, before repeats are removed."""
    if not isinstance(node, ASTNode):
        return 1
    count = 0
    while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):  # a loop, since a sum may be very long
        node, *added = node.args
        count += sum(_count_terms(term, place) for term in added)
    if not isinstance(node, ASTNode):
        return count + 1

    remedy = "Write out the interactions that you need. For the power of a number, write I(x**2)."
    counts = [_count_terms(operand, place) for operand in node.args]
    if node.operator.symbol in ("**", "^"):
        exponent = str(node.args[1])
        power = int(exponent) if exponent.isdecimal() else 1
        size_limits.check_limit(power, MOST_DEGREE, f"{place} has a power of {power:,}", remedy)
        expanded = counts[0] ** power
    elif node.operator.symbol == ":":
        expanded = math.prod(counts)
    elif node.operator.symbol == "*":
        expanded = math.prod(counts) + sum(counts)
    else:
        expanded = sum(counts)
    size_limits.check_limit(
        expanded, MOST_PRODUCTS_OF_TERMS, f"{place} expands to {expanded:,} products of terms", remedy
    )
    return count + expanded


def check_columns(parsed: formulaic.Formula, data: pd.DataFrame, place: str) -> None:
    """Refuse a formula whose matrix would be too wide, or would not fit in memory, as the dummies of a row id are."""
    factors = {factor for term in parsed for factor in term.factors}
    factor_widths = {factor: _width(factor, data, place) for factor in factors}
    widths = {term: math.prod(factor_widths[factor] for factor in term.factors) for term in parsed}
    n_columns = sum(widths.values())
    widest = max(widths, key=widths.__getitem__)
    remedy = "Use fewer terms."
    if widths[widest] > 1:
        remedy = (
            f"The term {str(widest)!r} makes {widths[widest]:,} of them. Check that it is not an id of each row, and "
            "give fixed effects with many levels to absorb=[...]."
        )
    size_limits.check_limit(n_columns, size_limits.MOST_COLUMNS, f"{place} makes about {n_columns:,} columns", remedy)
    size_limits.check_memory(
        COPIES * size_limits.FLOAT_BYTES * len(data) * n_columns,
        f"{place} makes about {n_columns:,} columns of {len(data):,} rows, which",
        remedy,
    )


def _width(factor: Factor, data: pd.DataFrame, place: str) -> int:
    """The most columns that a factor makes: one for numbers, one for each category, or the size of a basis."""
    if is_column_name(factor):
        return _count_categories(data.get(factor.expr))
    if factor.eval_method.value == "literal":
        return 1
    tree = syntax_tree(factor)
    sizes = [_basis_size(node, data, place) for node in ast.walk(tree) if _calls(node, *BASES)]
    if sizes:
        return max(sizes)
    if isinstance(tree, ast.Call) and _calls(tree, "C") and tree.args:
        labels = value_of(tree.args[0], data, {})
        return pd.Series(labels).nunique() if np.ndim(labels) == 1 else 1
    return _count_categories(value_of(tree, data, {}))


def _calls(node: ast.AST, *functions: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in functions


def _basis_size(call: Any, data: pd.DataFrame, place: str) -> int:
    """The largest ``df`` or ``degree`` in a call of ``poly`` or of a spline."""
    nodes = [*call.args[1:2], *(keyword.value for keyword in call.keywords if keyword.arg in ("df", "degree"))]
    settings = [value_of(node, data, {}) for node in nodes]
    size = max((int(setting) for setting in settings if isinstance(setting, numbers.Integral)), default=1)
    size_limits.check_limit(size, MOST_DEGREE, f"{place} asks {call.func.id} for {size:,} columns", "Ask for fewer.")
    return size


def _count_categories(values: Any) -> int:
    """The number of distinct labels, or 1 for numbers."""
    if isinstance(values, pd.Series | np.ndarray) and values.ndim == 1 and values.dtype.kind in "OUS":
        return pd.Series(values).astype(str).nunique()
    return 1
