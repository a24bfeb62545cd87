"""The factors of a formula, as Python expressions in a table's columns.

Formulaic splits ``x:log(z) + w`` into *terms*, here ``x:log(z)`` and ``w``, and each term into *factors*, here ``x``,
``log(z)`` and ``w``. It hands each factor to Python's ``eval``. This module evaluates the parts of a factor one by one,
in the same way, so that they can be examined.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS, basis_spline, stateful_transform
from formulaic.utils.code import sanitize_variable_names
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval


@stateful_transform
def _basis_spline(x: Any, *arguments: Any, _state: dict[str, Any], **settings: Any) -> Any:
    """Formulaic's ``bs``, except that once its knots are placed the end pieces extend beyond them, as in R.

    Otherwise there would be no derivative at the lowest and highest values, and no price could rise.
    """
    if "knots" in _state:
        settings.setdefault("extrapolation", "extend")
    return basis_spline(x, *arguments, _state=_state, **settings)


#: What a formula may call, besides formulaic's own transforms.
FUNCTIONS: dict[str, Any] = {
    "abs": np.abs,
    "bs": _basis_spline,
    "log1p": np.log1p,
    "maximum": np.maximum,
    "minimum": np.minimum,
    "sqrt": np.sqrt,
    "where": np.where,
}


def is_column_name(factor: Factor) -> bool:
    """Whether a factor is just the name of a column."""
    return factor.eval_method.value == "lookup"


def mentioned_names(factor: Factor) -> set[str]:
    """The names in a factor that could be columns. Formulaic's own list misses those inside ``center()``."""
    if is_column_name(factor):
        return {factor.expr}
    return names_in(factor.expr)


def names_in(code: str) -> set[str]:
    """The names in an expression that could be columns: bare, in backticks, or in ``Q("...")``."""
    quoted = r"""`([^`]*)`|\bQ\(\s*['"](.*?)['"]\s*\)|'[^']*'|"[^"]*\""""
    bare = r"(?<![\w.])([^\W\d]\w*)\b(?!\s*(?:\(|=[^=]))"  # not an attribute, a call or a keyword argument
    return {name for match in re.findall(f"{quoted}|{bare}", code) for name in match if name}


def syntax_tree(factor: Factor) -> ast.expr:
    """A factor's expression. A name that was in backticks keeps them, so ``ast.unparse`` gives a factor back."""
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in aliases:
            node.id = f"`{aliases[node.id]}`"
    return tree


def value_of(
    node: ast.expr, data: pd.DataFrame, constants: Mapping[str, Any], state: dict[str, Any] | None = None
) -> Any:
    """The value of part of a factor, or None if it has none by itself.

    Transforms such as ``center()`` write what they learn from the data into ``state``, and use what is there already.
    """
    names = LayeredMapping(LayeredMapping(dict(data.items()), name="data"), constants, FUNCTIONS, TRANSFORMS)
    try:
        with np.errstate(all="ignore"):
            value = stateful_eval(ast.unparse(node), names, None, state, None)
    except Exception:  # a formula is any code; formulaic reports the error when it computes the whole factor
        return None
    return getattr(value, "__wrapped__", value)
