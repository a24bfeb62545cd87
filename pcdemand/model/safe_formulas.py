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
from pcdemand.model.formulas import parse
from pcdemand.model.micro_moments import ANY, OUTSIDE
from pcdemand.model.model import Model

#: With their numbers of arguments. Any more would be NumPy's ``out``, which overwrites a column.
SHARED = dict.fromkeys(("abs", "exp", "exp2", "log", "log10", "log1p", "log2", "sqrt"), 1)
SHARED |= {"maximum": 2, "minimum": 2, "where": 3}
NUMPY_ONLY = ("arcsinh", "arctan", "ceil", "cos", "expm1", "floor", "sign", "sin", "square", "tan", "tanh")
FUNCTIONS = {"I": 1, **SHARED} | {f"np.{name}": SHARED.get(name, 1) for name in (*SHARED, *NUMPY_ONLY)}
#: These take a column and then settings.
TRANSFORMS = ("C", "bs", "center", "cr", "poly", "scale", "standardize")
SETTINGS = ("center", "ddof", "degree", "df", "include_intercept", "raw", "scale")
LARGEST_SETTING = 100
ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr)
COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def vet_formula(formula: str, table: Table, argument: str) -> None:
    """Refuse a formula that does anything but compute with the table's columns."""
    _vet_factors(formula, _Vetter(formula, table, argument))


def vet_expression(expression: str, table: Table, argument: str) -> None:
    """The same for an expression, which must be whole by itself and is computed as a formula's one term."""
    vetter = _Vetter(expression, table, argument)
    if not expression.strip().isprintable():
        vetter.refuse("a line break or a tab", "Write it on one line.")
    vetter.check(expression)
    _vet_factors(f"0 + I(1.0 * ({expression}))", vetter)


def _vet_factors(formula: str, vetter: "_Vetter") -> None:
    for term in parse(formula, vetter.argument):
        for factor in term.factors:
            if factor.eval_method.value == "lookup":
                vetter.column(factor.expr)
            else:
                vetter.check(factor.expr)


class _Vetter:
    def __init__(self, text: str, table: Table, argument: str) -> None:
        self.text = text
        self.table = table
        self.argument = argument
        self.quoted: dict[str, str] = {}  # the names that stand in for those in backticks

    def refuse(self, what: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.argument} is {self.text!r}, and a spec file does not allow {what} in it. {remedy}")

    def check(self, code: str) -> None:
        try:
            self._value(ast.parse(sanitize_variable_names(code, {}, self.quoted), mode="eval").body, False)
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
        for keyword in keywords:
            if keyword.arg not in SETTINGS:
                self.refuse(repr(ast.unparse(keyword)), suggest(keyword.arg, SETTINGS))
        for setting in (*arguments[1:], *(keyword.value for keyword in keywords)):
            match setting:
                case ast.Constant(value) if isinstance(value, int | float) and value <= LARGEST_SETTING:
                    pass
                case ast.Call(ast.Attribute(ast.Name("contr"), "treatment"), [ast.Constant() as base], []) if (
                    name == "C" and (is_number(base.value) or self._is_label(base, True))
                ):
                    pass
                case _:
                    self.refuse(
                        f"{ast.unparse(setting)!r} as a setting of {name}",
                        f"Give a number up to {LARGEST_SETTING}, True or False; or for C, contr.treatment(base).",
                    )
        return arguments[:1]

    def _is_label(self, node: ast.expr, transformed: bool) -> bool:
        if not (isinstance(node, ast.Constant) and isinstance(node.value, str)):
            return False
        # Formulaic pastes the text of a transform into code of its own, between quotes.
        if not node.value.isprintable() or set(node.value) & set("\\\"`'" if transformed else '\\"`'):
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


def _has_column(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return any(map(_has_column, node.args))
    return isinstance(node, ast.Name) or any(map(_has_column, ast.iter_child_nodes(node)))


def check_safe_formulas(model: Model, markets: Markets, *estimators: object) -> None:
    """Check all the text that a fit would evaluate, so that a file from someone else runs no code of theirs."""
    data = MarketData.of(markets)
    products = data.products.table
    formulas = [(name, getattr(model, name)) for name in ("linear", "random", "instruments", "costs")]
    for functions in (getattr(estimator, "instrument_functions", None) for estimator in estimators):
        if isinstance(functions, str) and functions not in ("boxes", "kernels"):
            formulas.append(("instrument_functions", functions))
    for argument, formula in formulas:
        if formula is not None:
            vet_formula(formula, products, argument)
    if data.agents is None:
        for argument in filter(lambda name: getattr(model, name), ("demographics", "spreads", "micro_moments")):
            raise InputError(f'The model has {argument}, but there are no agents. Add agents = "FILE" to [data].')
        return
    agents = data.agents.table
    for argument in ("demographics", "spreads"):
        for term, formula in getattr(model, argument).items():
            vet_formula(formula, agents, f"{argument}[{term!r}]")
    for average in (average for moment in model.micro_moments for average in moment._averages.values()):
        tables = {"demographic": agents, "given": agents, "chosen": products, "characteristic": products}
        for argument, table in tables.items():
            expression = getattr(average, argument)
            if expression is not None and not (table is products and expression in (OUTSIDE, ANY)):
                vet_expression(expression, table, f"A micro moment's {argument}")
