"""Evaluation of OpenQASM 3 expressions, such as angles and indices, from their syntax trees."""

import math
import operator
from collections import ChainMap
from collections.abc import Callable
from typing import Any, cast

from openqasm3 import ast

from upea.errors import InputError, excerpt

# What each name stands for (a number, a qubit or a list of qubits), innermost block first.
Scope = ChainMap[str, Any]

CONSTANTS = {
    "pi": math.pi,
    "π": math.pi,
    "tau": math.tau,
    "τ": math.tau,
    "euler": math.e,
    "ℇ": math.e,
}
WHOLE_DIVISION = (
    "The file divides two integers with a remainder, as in 1/2. That was read as a fraction, where "
    "the OpenQASM 3 specification drops the remainder: write 1.0/2 to be sure."
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sin": math.sin,
    "cos": math.cos,
    "tan": math.tan,
    "asin": math.asin,
    "acos": math.acos,
    "atan": math.atan,
    "arcsin": math.asin,
    "arccos": math.acos,
    "arctan": math.atan,
    "exp": math.exp,
    "log": math.log,
    "ln": math.log,
    "sqrt": math.sqrt,
    "floor": math.floor,
    "ceiling": math.ceil,
    "abs": abs,
    "mod": math.fmod,
    "pow": math.pow,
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
    """Return the value of the expression `node`, looking its names up in `scope`.

    Arithmetic on integers gives an `int` if the result is whole. A division such as 1/2 gives a
    fraction, unlike in the specification, and appends a warning to `notes`.
    """
    if isinstance(node, ast.IntegerLiteral | ast.FloatLiteral):
        return cast(float, node.value)
    if isinstance(node, ast.Identifier):
        value = scope.get(node.name)
        if not isinstance(value, int | float):
            raise InputError(f"{excerpt(node.name)} has no value: declare it as a constant first")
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
            raise InputError(f"{node.op.name} is not an arithmetic operator. A power is written **")
        left, right = (evaluate(side, scope, notes) for side in (node.lhs, node.rhs))
        result = float(_OPERATORS[node.op.name](left, right))
        if isinstance(left, int) and isinstance(right, int):
            if result.is_integer():
                return int(result)
            if node.op.name == "/" and WHOLE_DIVISION not in notes:
                notes.append(WHOLE_DIVISION)
        return result
    raise InputError("an angle must be made of numbers, constants and the standard functions")


def converted(value: float, declared_type: Any) -> float:
    """Return a value cast to an OpenQASM type: integers truncate, and angles wrap modulo 2π."""
    if isinstance(declared_type, ast.IntType | ast.UintType):
        return int(value)
    return value % math.tau if isinstance(declared_type, ast.AngleType) else float(value)
