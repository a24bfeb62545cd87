"""What a formula from a spec file may contain: columns, numbers, operators and a list of mathematical functions.

Formulaic hands each factor to Python's ``eval``. Parsing evaluates nothing, so the factors are checked in between.
"""

import ast
import math
from collections.abc import Sequence
from typing import NoReturn

from formulaic.utils.code import sanitize_variable_names

from pcdemand.data.markets import MarketData, Markets
from pcdemand.data.table import Table
from pcdemand.errors import InputError, is_number, suggest
from pcdemand.model.factors import is_column_name
from pcdemand.model.formulas import parse
from pcdemand.model.micro_moments import ANY, OUTSIDE, Average, averages_of
from pcdemand.model.model import Model

#: With their numbers of arguments. Any more would be NumPy's ``out``, which overwrites a column.
SHARED = dict.fromkeys(("abs", "exp", "exp2", "log", "log10", "log1p", "log2", "sqrt"), 1)
SHARED |= {"maximum": 2, "minimum": 2, "where": 3}
NUMPY_ONLY = ("arcsinh", "arctan", "ceil", "cos", "expm1", "floor", "sign", "sin", "square", "tan", "tanh")
FUNCTIONS = {"I": 1, **SHARED} | {f"np.{name}": SHARED.get(name, 1) for name in (*SHARED, *NUMPY_ONLY)}
#: These take a column and then settings.
TRANSFORMS = ("C", "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize")
#: Settings that are counts or switches, those that are values of the column, and those that are words.
COUNTS = ("center", "ddof", "degree", "df", "include_intercept", "raw", "rescale", "scale")
PLACES = ("knots", "lower_bound", "upper_bound")
WORDS = {"constraints": ("center",), "extrapolation": ("clip", "extend", "raise", "zero")}
SETTINGS = (*COUNTS, *PLACES, *WORDS)
LARGEST_SETTING = 100
ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def _check_formula(formula: str, table: Table, argument: str) -> None:
    """Refuse a formula that does anything but compute with the table's columns."""
    _check_factors(formula, _SyntaxChecker(formula, table, argument))


def _check_expression(expression: str, table: Table, argument: str) -> None:
    """The same for an expression, which must be whole by itself and is computed as a formula's one term."""
    checker = _SyntaxChecker(expression, table, argument)
    if not expression.strip().isprintable():
        checker.refuse("a line break or a tab", "Write it on one line.")
    checker.check(expression)
    _check_factors(f"0 + I(1.0 * ({expression}))", checker)


def _check_factors(formula: str, checker: "_SyntaxChecker") -> None:
    for term in parse(formula, checker.argument):
        for factor in term.factors:
            if is_column_name(factor):
                checker.column(factor.expr)
            else:
                checker.check(factor.expr)


class _SyntaxChecker:
    """Walks the syntax tree of one formula's factors, and refuses whatever is not on the lists above."""

    def __init__(self, text: str, table: Table, argument: str) -> None:
        self.text = text
        self.table = table
        self.argument = argument
        self.quoted: dict[str, str] = {}  # the names that stand in for those in backticks

    def refuse(self, what: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.argument} is {self.text!r}, and a spec file does not allow {what} in it. {remedy}")

    def check(self, code: str) -> None:
        try:
            tree = ast.parse(sanitize_variable_names(code, {}, self.quoted), mode="eval").body
            self._value(tree, transformed=False)
        except InputError:
            raise
        except (SyntaxError, ValueError, IndexError, RecursionError, MemoryError):
            raise InputError(
                f"{self.argument} is {self.text!r}, which is not an expression. Check its brackets and quotes."
            ) from None

    def column(self, name: str) -> None:
        if name not in self.table:
            raise InputError(
                f"{self.argument}={self.text!r} uses {name!r}, which is not a column of the {self.table.label}. "
                f"{suggest(name, self.table.frame.columns)}"
            )

    def _value(self, node: ast.expr, transformed: bool) -> None:
        """Check something that stands for numbers. ``transformed`` says that it is inside one of ``TRANSFORMS``."""
        parts: Sequence[ast.expr] = []
        match node:
            case ast.Name(name):
                self.column(self.quoted.get(name, name))
            case ast.Constant(value) if isinstance(value, int | float):
                pass
            case ast.UnaryOp(ast.USub() | ast.UAdd() | ast.Invert(), operand):
                parts = [operand]
            case ast.BinOp(left, sign, right) if isinstance(sign, ARITHMETIC):
                parts = [left, right]
                if isinstance(sign, ast.Pow):
                    self._power(node, left, right)
            case ast.Compare(left, [sign], [right]) if isinstance(sign, COMPARISONS):
                parts = [side for side in (left, right) if not self._is_label(side, transformed)]
            case ast.Call(function, arguments, keywords):
                name = ast.unparse(function)
                parts = self._call(name, arguments, keywords)
                transformed = transformed or name in TRANSFORMS
            case _:
                self.refuse(
                    repr(ast.unparse(node)),
                    "Use columns, numbers, arithmetic, comparisons joined by & or |, and mathematical functions.",
                )
        for part in parts:
            self._value(part, transformed)

    def _call(self, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> list[ast.expr]:
        """The arguments that stand for numbers."""
        if name in FUNCTIONS:
            if keywords or len(arguments) != FUNCTIONS[name]:
                self.refuse(f"these arguments of {name}", f"Give it {FUNCTIONS[name]}, without names.")
            return arguments
        if name not in TRANSFORMS:
            self.refuse(f"the function {name!r}", suggest(name, [*TRANSFORMS, *FUNCTIONS]))
        for setting in arguments[1:]:
            self._count(name, setting)
        for keyword in keywords:
            if keyword.arg in COUNTS:
                self._count(name, keyword.value)
            elif keyword.arg in PLACES:
                self._places(name, keyword)
            elif keyword.arg in WORDS:
                words = WORDS[keyword.arg]
                if not (isinstance(keyword.value, ast.Constant) and keyword.value.value in words):
                    self.refuse(repr(ast.unparse(keyword)), f"Choose from {', '.join(map(repr, words))}.")
            else:
                self.refuse(repr(ast.unparse(keyword)), suggest(keyword.arg, SETTINGS))
        return arguments[:1]

    def _count(self, transform: str, setting: ast.expr) -> None:
        """Check a setting that is a small number or a switch, or the base category of ``C``."""
        match setting:
            case ast.Constant(value) if isinstance(value, int | float) and value <= LARGEST_SETTING:
                return
            case ast.Call(ast.Attribute(ast.Name("contr"), "treatment"), [ast.Constant() as base], []):
                if transform == "C" and (is_number(base.value) or self._is_label(base, transformed=True)):
                    return
        self.refuse(
            f"{ast.unparse(setting)!r} as a setting of {transform}",
            f"Give a number up to {LARGEST_SETTING}, True or False; or for C, contr.treatment(base).",
        )

    def _places(self, transform: str, keyword: ast.keyword) -> None:
        """Check a spline's knots or one of its bounds."""
        places = keyword.value.elts if isinstance(keyword.value, ast.List | ast.Tuple) else [keyword.value]
        if len(places) > LARGEST_SETTING or not all(map(_is_signed_number, places)):
            self.refuse(
                f"{ast.unparse(keyword)!r} as a setting of {transform}",
                f"Give a number, or for knots a list of up to {LARGEST_SETTING}.",
            )

    def _is_label(self, node: ast.expr, transformed: bool) -> bool:
        if not (isinstance(node, ast.Constant) and isinstance(node.value, str)):
            return False
        # Formulaic pastes the text of a transform into code of its own, between quotes.
        forbidden = set("\\\"`'" if transformed else '\\"`')
        if not node.value.isprintable() or forbidden.intersection(node.value):
            self.refuse(f"quotes or backslashes within the label {node.value!r}", "Make an indicator column instead.")
        return True

    def _power(self, node: ast.expr, base: ast.expr, exponent: ast.expr) -> None:
        """Python would compute ``9**9**9`` exactly, for hours."""
        if _has_column(base) or _has_column(exponent):
            return
        inner = [part for side in (base, exponent) for part in ast.walk(side)]
        numbers = [part.value for part in ast.walk(exponent) if isinstance(part, ast.Constant)]
        size = math.prod(max(abs(number), 2) for number in numbers if isinstance(number, int | float))
        if size > LARGEST_SETTING or any(isinstance(part, ast.Pow) for part in inner):
            self.refuse(f"a power of numbers as large as {ast.unparse(node)!r}", "Write out its value.")


def _is_signed_number(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        node = node.operand
    return isinstance(node, ast.Constant) and is_number(node.value)


def _has_column(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return any(map(_has_column, node.args))
    return isinstance(node, ast.Name) or any(map(_has_column, ast.iter_child_nodes(node)))


def check_safe_formulas(model: Model, markets: Markets, *estimators: object) -> None:
    """Check all the text that a fit would evaluate, so that a file from someone else runs no code of theirs."""
    data = MarketData.of(markets)
    products = data.products.table
    for argument in ("linear", "random", "instruments", "costs"):
        if (formula := getattr(model, argument)) is not None:
            _check_formula(formula, products, argument)
    for estimator in estimators:
        functions = getattr(estimator, "instrument_functions", None)
        if isinstance(functions, str) and functions not in ("boxes", "kernels"):
            _check_formula(functions, products, "instrument_functions")

    if data.agents is None:
        for argument in ("demographics", "spreads", "micro_moments"):
            if getattr(model, argument):
                raise InputError(f'The model has {argument}, but there are no agents. Add agents = "FILE" to [data].')
        return
    for argument in ("demographics", "spreads"):
        for term, formula in getattr(model, argument).items():
            _check_formula(formula, data.agents.table, f"{argument}[{term!r}]")
    for moment in model.micro_moments:
        for average in averages_of(moment).values():
            _check_average(average, products, data.agents.table)


def _check_average(average: Average, products: Table, agents: Table) -> None:
    for argument in ("demographic", "given"):
        if (expression := getattr(average, argument)) is not None:
            _check_expression(expression, agents, f"A micro moment's {argument}")
    for argument in ("chosen", "characteristic"):
        if (expression := getattr(average, argument)) not in (None, OUTSIDE, ANY):
            _check_expression(expression, products, f"A micro moment's {argument}")
