"""Dicts and lists in text, written as JSON or as Python prints them. Nothing is executed."""

import ast
import json
import re
from collections import Counter
from typing import Any

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, parse_json

# A practical limit: Python's parser needs far more time and memory than the JSON parser.
MAX_PRINTED_BYTES = 4 * MEBIBYTE
# Type names in printed values: `np.int64(3)` or `tensor(3, requires_grad=True)`, with the value
# in group 1, and the name in front of `Counter({...})` and the like.
_WRAPPER = re.compile(
    r"\b(?:(?:np|numpy)\.\w+|tensor|array)\(([^(),]*)(?:,\s*\w+=\w+)*\)"
    r"|\b(?:Counter|Counts|OrderedDict)(?=\()"
)
# The start of a line up to the opening of a dict or of a list of lists, dicts or strings. It may
# include a label such as `counts = `.
_OPENING = re.compile(
    r"^[ \t]*(?:\w+ ?[=:] ?)?(?=\{|\[\s*[\[{(\"']|\[\s*\Z|(?:Counter|Counts)\()", re.M
)


def literal_part(text: str) -> str | None:
    """Return a text from the start of its dict or list onwards, or None if it has neither.

    Comments, code fences, a title and a label such as `counts =` are removed. The line breaks
    are kept, so that line numbers in messages still match the file.
    """
    text = re.sub(r"(?m)^[ \t]*(```|~~~|#|//).*", "", text)
    opening = _OPENING.search(text)
    if opening is None:
        return None
    # A line above that starts with a number is data, so the text is a table or a sum.
    if re.search(r"(?m)^[ \t]*[-+(.0-9]", text[: opening.start()]):
        return None
    return "\n" * text.count("\n", 0, opening.end()) + text[opening.end() :]


def parse_literal(text: str) -> Any:
    """Parse JSON, or a dict or a list as Python prints it. A repeated key is refused."""
    try:
        return parse_json(text)
    except json.JSONDecodeError as error:
        complaint = (
            f"the text is neither JSON nor a printed dict (line {error.lineno}: {error.msg})"
        )
    if len(text) > MAX_PRINTED_BYTES:
        raise InputError(
            f"{complaint}. A printed dict is limited to {MAX_PRINTED_BYTES // MEBIBYTE} MiB: "
            "save the data as valid JSON"
        )
    text = _WRAPPER.sub(r"\1", re.sub(r"(?m)(^|\s)//.*$", "", text))
    try:
        tree = ast.parse(f"(\n{text}\n)", mode="eval")
        _refuse_repeated_keys(tree)
        return ast.literal_eval(tree)
    except InputError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InputError(f"{complaint}. Check its brackets, quotes and commas") from None


def _refuse_repeated_keys(tree: ast.AST) -> None:
    """Raise if any dict in the tree repeats a key, of which Python would keep only the last."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Dict):
            keys = Counter(ast.literal_eval(key) for key in node.keys if key)
            if len(keys) < len(node.keys):
                repeated = excerpt(keys.most_common(1)[0][0])
                raise InputError(f"the key {repeated} appears twice: remove or rename one")
