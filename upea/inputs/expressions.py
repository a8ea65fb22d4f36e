"""Boolean expressions, parsed and never evaluated as code."""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput

from upea.errors import InputError, excerpt
from upea.synthesis.flatten import MAX_NESTING
from upea.synthesis.oracles import Formula

MAX_EXPRESSION_LENGTH = 200_000

_GRAMMAR = r"""
?any: parity (_OR parity)*
?parity: every (_XOR every)*
?every: unary (_AND unary)*
?unary: _NOT unary -> negation | "(" any ")" | TRUE -> true | FALSE -> false | NAME -> name
_OR.2: /\|\|?|∨|or\b/i
_XOR.2: /\^|⊕|xor\b/i
_AND.2: /&&?|∧|and\b/i
_NOT.2: /[~!¬]|not\b/i
TRUE.2: /(1|true)\b/i
FALSE.2: /(0|false)\b/i
NAME: /[^\W\d]\w*(\[\d+\])?/
%ignore /\s+/
"""


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, start="any", parser="lalr", lexer="basic")


def parse_expression(text: str, names: Sequence[str] | None = None) -> tuple[Formula, list[str]]:
    """Return a formula and its variables, which are `names` or else in order of appearance."""
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(f"an expression is limited to {MAX_EXPRESSION_LENGTH:,} characters")
    text = re.sub(r"(?:[~!¬]\s*){2}", "", text)
    try:
        tokens = list(_parser().lex(text))
        _check_brackets(tokens)
        tree = _parser().parse(text)
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        rest = excerpt(text[error.pos_in_stream :], 20)
        where = "it ends too soon" if ended else f"stuck at {rest}"
        raise InputError(
            f"cannot parse the expression {excerpt(text)}: {where}. "
            "Use names, brackets, 0, 1, and the operators ~ & ^ |"
        ) from None
    used = list(dict.fromkeys(str(token) for token in tokens if token.type == "NAME"))
    names = used if names is None else list(names)
    if len(set(names)) < len(names):
        raise InputError("variables lists a name twice")
    if unknown := set(used) - set(names):
        raise InputError(f"the expression uses {excerpt(min(unknown))}, which variables lacks")
    try:
        return _Builder(names).transform(tree), names
    except RecursionError:
        raise InputError(f"the expression is nested more than {MAX_NESTING} deep") from None


def _check_brackets(tokens: list[Token]) -> None:
    """Refuse deep nesting, and mixes like `a | b and c`, which Python and logic read apart."""
    styles: list[set[str]] = [set()]
    for token in tokens:
        if token == "(":
            styles.append(set())
        elif token == ")" and len(styles) > 1:
            styles.pop()
        elif token.lower() in ("and", "or", "not", "&&", "||"):
            styles[-1].add("loose")
        elif token in ("&", "|", "^"):
            styles[-1].add("tight")
        if len(styles) > MAX_NESTING:
            raise InputError(f"the expression is nested more than {MAX_NESTING} deep")
        if len(styles[-1]) > 1:
            raise InputError(
                "the expression mixes & | ^ with and, or, not, && or ||, whose precedence is "
                "ambiguous: use one style, or add brackets"
            )


class _Builder(Transformer[Token, Formula]):
    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self._index = {name: index for index, name in enumerate(names)}

    def __default__(self, data: str, children: list[Any], meta: object) -> Formula:
        if data == "name":
            return Formula("variable", variable=self._index[children[0]])
        if data == "negation":
            negated: Formula = ~children[0]
            return negated
        if data in ("true", "false"):
            return Formula("and", negated=data == "false")
        return Formula({"any": "or", "parity": "xor", "every": "and"}[data], tuple(children))
