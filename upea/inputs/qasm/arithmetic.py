"""The constant expressions of OpenQASM 3."""

import math
import operator
from collections import ChainMap
from collections.abc import Callable
from typing import Any, cast

from openqasm3 import ast

from upea.errors import InputError, excerpt

Scope = ChainMap[str, Any]

CONSTANTS = {"pi": math.pi, "π": math.pi, "tau": math.tau, "τ": math.tau}
CONSTANTS |= {"euler": math.e, "ℇ": math.e}
WHOLE_DIVISION = (
    "The file divides two integers with a remainder, as in 1/2. That was read as a fraction, where "
    "the OpenQASM 3 specification drops the remainder: write 1.0/2 to be sure."
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "floor")},
    **{f"{a}{x}": getattr(math, f"a{x}") for x in ("sin", "cos", "tan") for a in ("a", "arc")},
    **{"ln": math.log, "ceiling": math.ceil, "abs": abs, "mod": math.fmod, "pow": math.pow},
}
_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "%": math.fmod,
    "**": math.pow,
}


def evaluate(node: Any, scope: Scope, notes: list[str]) -> float:
    """Return an expression's value. It is an `int` if the specification makes it one."""
    if isinstance(node, ast.IntegerLiteral | ast.FloatLiteral):
        return cast(float, node.value)
    if isinstance(node, ast.Identifier):
        if not isinstance(value := scope.get(node.name), int | float):
            raise InputError(f"{excerpt(node.name)} has no value")
        return value
    if isinstance(node, ast.UnaryExpression) and node.op.name == "-":
        return -evaluate(node.expression, scope, notes)
    if isinstance(node, ast.Cast):
        return converted(evaluate(node.argument, scope, notes), node.type)
    if isinstance(node, ast.FunctionCall) and node.name.name in _FUNCTIONS:
        arguments = [evaluate(each, scope, notes) for each in node.arguments]
        return cast(float, _FUNCTIONS[node.name.name](*arguments))
    if isinstance(node, ast.BinaryExpression):
        if node.op.name not in _OPERATORS:
            raise InputError(f"{node.op.name} is no arithmetic operator. A power is written **")
        left, right = (evaluate(side, scope, notes) for side in (node.lhs, node.rhs))
        result = float(_OPERATORS[node.op.name](left, right))
        if isinstance(left, int) and isinstance(right, int):
            if result.is_integer():
                return int(result)
            if node.op.name == "/" and WHOLE_DIVISION not in notes:
                notes.append(WHOLE_DIVISION)
        return result
    raise InputError("an angle must be made of numbers, constants and the standard functions")


def converted(value: float, kind: Any) -> float:
    """Return a value as a variable of that type holds it."""
    if isinstance(kind, ast.IntType | ast.UintType):
        return int(value)
    return value % math.tau if isinstance(kind, ast.AngleType) else float(value)
