"""Boolean expressions such as `a & (b | ~c)`, parsed by a grammar and never evaluated as code.

The operators are NOT, AND, XOR and OR, from the highest precedence to the lowest. Each may be
written as a symbol or as a word.
"""

import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput

from upea.errors import InputError, excerpt
from upea.synthesis.flatten import MAX_NESTING
from upea.synthesis.oracles import Formula

# A practical limit on the time that parsing takes.
MAX_EXPRESSION_LENGTH = 200_000
_TOO_DEEP = f"the expression is nested more than {MAX_NESTING} deep. Write it with fewer brackets"

_GRAMMAR = r"""
?disjunction: parity (_OR parity)*
?parity: conjunction (_XOR conjunction)*
?conjunction: unary (_AND unary)*
?unary: _NOT unary -> negation | "(" disjunction ")" | TRUE -> true | FALSE -> false | NAME -> name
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
    return Lark(_GRAMMAR, start="disjunction", parser="lalr", lexer="basic")


def parse_expression(text: str, names: Sequence[str] | None = None) -> tuple[Formula, list[str]]:
    """Return an expression's formula, and the names of its variables in the order of their bits.

    That order is `names` if given, and otherwise the order of first appearance.
    """
    if len(text) > MAX_EXPRESSION_LENGTH:
        raise InputError(
            f"an expression is limited to {MAX_EXPRESSION_LENGTH:,} characters. Shorten it, "
            "or give a DIMACS file"
        )
    # Double negations cancel. Removing them keeps a long run of them from nesting deeply.
    text = re.sub(r"(?:[~!¬]\s*){2}", "", text)
    try:
        tokens = list(_parser().lex(text))
        _check_brackets(tokens)
        tree = _parser().parse(text)
    except UnexpectedInput as error:
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        remainder = excerpt(text[error.pos_in_stream :], 20)
        where = "it ends too soon" if ended else f"the syntax is wrong at {remainder}"
        raise InputError(
            f"cannot parse the expression {excerpt(text)}: {where}. "
            "Use names, brackets, 0, 1, and the operators ~ & ^ |"
        ) from None
    used = list(dict.fromkeys(str(token) for token in tokens if token.type == "NAME"))
    names = used if names is None else list(names)
    if len(set(names)) < len(names):
        raise InputError("the option variables lists a name twice. List each name once")
    if unknown := set(used) - set(names):
        raise InputError(
            f"the expression uses {excerpt(min(unknown))}, which the option "
            "variables lacks. Add that name to it, or correct the spelling"
        )
    try:
        return _Builder(names).transform(tree), names
    except RecursionError:
        raise InputError(_TOO_DEEP) from None


def _check_brackets(tokens: list[Token]) -> None:
    """Refuse deep nesting, and a mix of bitwise and logical operators within one pair of brackets.

    Python reads `a | b and c` as `(a | b) and c`, while the usual precedence of logic gives
    `a | (b and c)`. Neither reading is safe to assume.
    """
    # For each bracket that is open, the styles of operator that have appeared directly inside it.
    styles: list[set[str]] = [set()]
    for token in tokens:
        if token == "(":
            styles.append(set())
        elif token == ")" and len(styles) > 1:
            styles.pop()
        elif token.lower() in ("and", "or", "not", "&&", "||"):
            styles[-1].add("logical")
        elif token in ("&", "|", "^"):
            styles[-1].add("bitwise")
        if len(styles) > MAX_NESTING:
            raise InputError(_TOO_DEEP)
        if len(styles[-1]) > 1:
            raise InputError(
                "the expression mixes & | ^ with and, or, not, && or ||, whose precedence is "
                "ambiguous: use one style, or add brackets"
            )


class _Builder(Transformer[Token, Formula]):
    """Turns a parse tree into a `Formula`, numbering the variables by their position in `names`."""

    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self._index = {name: index for index, name in enumerate(names)}

    def __default__(self, data: str, children: list[Any], meta: object) -> Formula:
        """Return the formula of one node. `data` is the name of the grammar rule that matched."""
        if data == "name":
            return Formula("variable", variable=self._index[children[0]])
        if data == "negation":
            negated: Formula = ~children[0]
            return negated
        if data in ("true", "false"):
            # An AND of no operands is true.
            return Formula("and", negated=data == "false")
        operator = {"disjunction": "or", "parity": "xor", "conjunction": "and"}[data]
        return Formula(operator, tuple(children))
