"""Smooth arithmetic in named numbers, written as text."""

import ast
import operator
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import Any

from pcdemand.errors import InputError, is_number, suggest

OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
FUNCTIONS = ("exp", "log", "sqrt")

#: Takes the values by name, and the array library to compute with.
Expression = Callable[[Mapping[str, Any], ModuleType], Any]


def parse_expression(text: str, names: Collection[str], argument: str) -> Expression:
    """A function that computes the text, without ``eval``.

    Every operation allowed here is analytic, so a complex step gives an exact derivative.
    """

    def build(node: ast.expr) -> Expression:
        match node:
            case ast.Constant(value) if is_number(value):
                return lambda values, _: float(value)  # type: ignore[arg-type]
            case ast.Name(name) if name in names:
                return lambda values, _: values[name]
            case ast.Name(name):
                raise InputError(f"{argument} is {text!r}, and {name!r} is not defined. {suggest(name, names)}")
            case ast.BinOp(left, sign, right) if type(sign) in OPERATORS:
                first = build(left)
                second = build(right)
                return lambda *given: OPERATORS[type(sign)](first(*given), second(*given))
            case ast.UnaryOp(unary, operand) if type(unary) in OPERATORS:
                inner = build(operand)
                return lambda *given: OPERATORS[type(unary)](inner(*given))
            case ast.Call(ast.Name(function), [operand], []) if function in FUNCTIONS:
                inner = build(operand)
                return lambda values, library: getattr(library, function)(inner(values, library))
        raise InputError(
            f"{argument} is {text!r}, and {ast.unparse(node)!r} is not allowed in it. Use names, numbers, "
            f"+, -, *, /, ** and {', '.join(FUNCTIONS)}."
        )

    try:
        return build(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, AttributeError):
        raise InputError(f"{argument} is {text!r}. Give an expression as text, such as 'a / b - 1'.") from None
