"""The one place where files are decoded."""

from __future__ import annotations

import codecs
import json
import os
import re
from collections import Counter
from pathlib import Path
from typing import Any

from upea.errors import InputError, excerpt

PathLike = str | os.PathLike[str]

MEBIBYTE = 2**20
COMMENT_LINE = re.compile(r"^[ \t]*(//|#).*", re.MULTILINE)
MAX_INPUT_BYTES = 64 * MEBIBYTE

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width digits
    | {"\r": "\n"}
)


def read_bytes(path: PathLike, limit: int = MAX_INPUT_BYTES) -> bytes:
    """Return a file's content, refusing one of more than `limit` bytes."""
    try:
        with Path(path).expanduser().open("rb") as file:
            too_large, content = os.fstat(file.fileno()).st_size > limit, bytearray()
            # In pieces: a pipe states no size, and one read would set the whole limit aside.
            while not too_large and (piece := file.read(MEBIBYTE)):
                content += piece
                too_large = len(content) > limit
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"cannot read {excerpt(path, 200)}: {reason}") from None
    if too_large:
        raise InputError(f"{path} is larger than the limit of {limit // MEBIBYTE} MiB")
    return bytes(content)


def decode(content: bytes, source: PathLike) -> str:
    """Return the text of a file as an editor shows it, with plain spaces, signs and newlines."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{source} is not valid {encoding} text") from None
        # Our formats are ASCII outside comments, so the code page cannot change a number.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{source} is a binary file, where text was expected")
    text = text.replace("\r\n", "\n").translate(_TYPOGRAPHY)
    if not text.strip():
        raise InputError(f"{source} is empty")
    return text


def read_text(path: PathLike, limit: int = MAX_INPUT_BYTES) -> str:
    """Return the decoded text of a file."""
    return decode(read_bytes(path, limit), path)


def parse_json(text: str) -> Any:
    """Parse JSON, refusing a repeated key, of which `json` would silently keep the last."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"the key {excerpt(key)} appears twice")
        return mapping

    try:
        return json.loads(COMMENT_LINE.sub("", text), object_pairs_hook=unique)
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
