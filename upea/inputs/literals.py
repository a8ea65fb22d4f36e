"""JSON, and values as Python prints them. Nothing is executed."""

import ast
import json
import re
from collections import Counter
from typing import Any

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, parse_json

MAX_PRINTED_BYTES = 4 * MEBIBYTE
_WRAPPER = re.compile(
    r"\b(?:(?:np|numpy)\.\w+|tensor|array)\(([^(),]*)(?:,\s*\w+=\w+)*\)"
    r"|\b(?:Counter|Counts|OrderedDict)(?=\()"
)
_OPENING = re.compile(
    r"^[ \t]*(?:\w+ ?[=:] ?)?(?=\{|\[\s*[\[{(\"']|\[\s*\Z|(?:Counter|Counts)\()", re.M
)


def literal_part(text: str) -> str | None:
    """Return the dict or list in a text, without a title, a name or a code fence; or None."""
    text = re.sub(r"(?m)^[ \t]*(```|~~~|#|//).*", "", text)
    opening = _OPENING.search(text)
    if opening is None or re.search(r"(?m)^[ \t]*[-+(.0-9]", text[: opening.start()]):
        return None
    return "\n" * text.count("\n", 0, opening.end()) + text[opening.end() :]


def parse_literal(text: str) -> Any:
    """Parse JSON, or a dict or a list as Python prints it."""
    try:
        return parse_json(text)
    except json.JSONDecodeError as error:
        complaint = f"neither JSON nor a printed dict (line {error.lineno}: {error.msg})"
    if len(text) > MAX_PRINTED_BYTES:
        raise InputError(f"{complaint}; a printed dict is limited to 4 MiB")
    text = _WRAPPER.sub(r"\1", re.sub(r"(?m)(^|\s)//.*$", "", text))
    try:
        tree = ast.parse(f"(\n{text}\n)", mode="eval")
        for node in ast.walk(tree):
            if isinstance(node, ast.Dict):
                keys = Counter(ast.literal_eval(key) for key in node.keys if key)
                if len(keys) < len(node.keys):
                    raise InputError(f"the key {excerpt(keys.most_common(1)[0][0])} appears twice")
        return ast.literal_eval(tree)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(complaint) from None
