"""Add an entry to a user's backends.yaml, and leave every other byte of the file as it is.

The file has one top-level key, `backends:`, which maps each backend's name to its entry. Dumping
the parsed file again would change its spacing and line ends, even with a library that keeps its
comments. So the parser only locates the entries, and the new one is spliced into the file's text.
The result is written only if upea reads from it exactly the old entries and the new one.

The *raw* text is the file's own. The *plain* text is what upea reads, with ASCII in place of
typographic characters and with no byte order mark. An *index* is a position in the plain text.
"""

import contextlib
import math
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from upea.errors import InputError, excerpt
from upea.files import (
    MEBIBYTE,
    PathLike,
    check_writable,
    decode,
    plain_text,
    read_bytes,
    write_atomically,
    write_lock,
)
from upea.inputs.config import FENCE_OR_TRAILING_SPACE, parse_yaml

# The encodings that `decode` accepts. Each of these keeps a byte order mark as a character.
_ENCODINGS = ("utf_8", "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be", "cp1252", "cp1256")
_LINE_END = re.compile(r"\r\n|\r|\n")
_CHARACTER = re.compile(r"\r\n|.", re.DOTALL)
_WORD = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_COMMENT = re.compile(r"#.*")
# The indentation of a file's first entry, and of the keys within a new entry.
_DEFAULT_INDENT = 2


class _Edit(NamedTuple):
    """A replacement of the plain text between two indices."""

    start: int
    stop: int
    text: str


class _Span(NamedTuple):
    """Where an entry lies: the index and the column of its name, and the index of its end."""

    start: int
    column: int
    stop: int


def add_entry(path: PathLike, name: str, entry: dict[str, Any], *, overwrite: bool) -> None:
    """Add `entry` to the file under `name`, and create the file if it is missing or empty.

    An existing entry of that name is replaced only if `overwrite` is true. The file is locked
    meanwhile.
    """
    with write_lock(path) as target:
        write_atomically(target, _with_entry(target, name, entry, overwrite))


def check_can_add(path: PathLike, name: str, *, overwrite: bool) -> None:
    """Raise the `InputError` that `add_entry` would raise, if any. This writes nothing."""
    _with_entry(check_writable(path, overwrite=True), name, {"kind": "fake"}, overwrite)


def _with_entry(path: Path, name: str, entry: dict[str, Any], overwrite: bool) -> bytes:
    """Return the file's new content, or raise `InputError` if the entry cannot be added safely."""
    if not isinstance(name, str) or not name.strip():
        raise InputError("the model needs a name. Give a non-empty string, such as 'my_device'")
    parse_yaml(_dumped(name, {}, is_flow=False), f"the name {excerpt(name)}")
    raw, encoding = _raw_text(path)
    first_line_end = _LINE_END.search(raw)
    line_end = first_line_end[0] if first_line_end else "\n"
    if not _COMMENT.sub("", plain_text(raw)).strip():
        raw = _edited(raw, _appended(plain_text(raw), "backends:"), line_end)
    plain = plain_text(raw)
    content = parse_yaml(plain, path)
    if isinstance(content, dict) and content.keys() == {"backends"}:
        entries = content["backends"] or {}
        if isinstance(entries, dict):
            old_name = next((x for x in entries if plain_text(str(x)) == plain_text(name)), None)
            if old_name is not None and not overwrite:
                raise InputError(
                    f"{path} already has an entry named {excerpt(name)}. Choose another name, or "
                    "replace the entry with overwrite=True (--overwrite)"
                )
            entries.pop(old_name, None)
            for edit in _possible_edits(plain, name, entry):
                with contextlib.suppress(InputError):
                    new = _edited(raw, edit, line_end).encode(encoding)
                    is_readable = len(new) <= MEBIBYTE
                    expected = {"backends": entries | {name: entry}}
                    if is_readable and parse_yaml(decode(new, path), path) == expected:
                        return new
    raise InputError(
        f"cannot add the model to {path} and keep the rest as it is. The file must have the single "
        "key `backends:`, must stay under 1 MiB, and no other entry may refer to one that is "
        "replaced. Correct the file, or save to a new one"
    )


def _raw_text(path: Path) -> tuple[str, str]:
    """Return a file's raw text, and an encoding that turns the text into the same bytes again."""
    content = read_bytes(path, MEBIBYTE) if path.exists() else b""
    if not plain_text(content.decode(errors="replace")).strip():
        return content.decode(), "utf_8"
    plain = decode(content, path)
    for encoding in _ENCODINGS:
        with contextlib.suppress(UnicodeError):
            raw = content.decode(encoding)
            if plain_text(raw) == plain and raw.encode(encoding) == content:
                return raw, encoding
    raise InputError(f"cannot keep the encoding of {path}. Save that file again as UTF-8")


def _edited(raw: str, edit: _Edit, line_end: str) -> str:
    """Return the raw text after an edit of its plain text. New lines end with `line_end`."""
    # The position in the raw text of each plain character. Some raw characters have no plain one.
    positions = [each.start() for each in _CHARACTER.finditer(raw) if plain_text(each[0])]
    positions.append(len(raw))
    text = edit.text.replace("\n", line_end)
    return raw[: positions[edit.start]] + text + raw[positions[edit.stop] :]


def _possible_edits(plain: str, name: str, entry: dict[str, Any]) -> Iterator[_Edit]:
    """Yield edits that may put the entry into a file's text, the least intrusive first."""
    # Blanking the ignored parts, where the reader deletes them, keeps every index as it is.
    blanked = FENCE_OR_TRAILING_SPACE.sub(lambda match: " " * len(match[0]), plain)
    events: list[Any] = list(yaml.parse(blanked, yaml.SafeLoader))
    # The stream, the document and the top-level mapping start, and the key `backends` follows.
    _, _, top_level, _, opening, *rest = events
    spans, closing = _entry_spans(rest) if _is_collection_start(opening) else ({}, opening)
    is_flow = bool(top_level.flow_style or (spans and opening.flow_style))
    column = next((span.column for span in spans.values()), _DEFAULT_INDENT)
    text = _dumped(name, entry, is_flow=is_flow)
    indented = text if is_flow else textwrap.indent(text, " " * column)

    if old := spans.get(plain_text(name)):
        stop = len(plain[: old.stop].rstrip())  # a block of text includes its last line break
        yield _Edit(old.start, stop, indented.lstrip())
    elif spans:
        last_end = len(plain[: max(span.stop for span in spans.values())].rstrip())
        if is_flow:
            yield _Edit(last_end, last_end, f", {text}")
            return
        yield _appended(plain, indented)
        # The file's last lines may close the document, as "..." does.
        line_end = (plain + "\n").index("\n", last_end)
        yield _Edit(line_end, line_end, f"\n{indented}")
    else:  # there is no entry yet: the value of `backends` is missing, null or {}
        start, stop = opening.start_mark.index, closing.end_mark.index
        if not is_flow:
            line_end = (plain + "\n").index("\n", stop)
            if start == stop:
                yield _appended(plain, indented)
                yield _Edit(line_end, line_end, f"\n{indented}")
            elif not plain[stop:line_end].strip():
                yield _Edit(len(plain[:start].rstrip(" ")), line_end, f"\n{indented}")
        yield _Edit(start, stop, f"{{{_dumped(name, entry, is_flow=True)}}}")


def _appended(plain: str, lines: str) -> _Edit:
    """Return the edit that adds lines to the end of a text."""
    separator = "\n" if plain and not plain.endswith("\n") else ""
    return _Edit(len(plain), len(plain), f"{separator}{lines}\n")


def _entry_spans(events: list[Any]) -> tuple[dict[str, _Span], Any]:
    """Return each entry's span by its plain name, and the event that ends the mapping of entries.

    `events` are the parser's, from just after the start of that mapping.
    """
    spans: dict[str, _Span] = {}
    depth, name, awaits_name = 0, "", True
    for event in events:
        is_end = isinstance(event, yaml.CollectionEndEvent)
        if is_end and not depth:
            break
        depth += _is_collection_start(event) - is_end
        if awaits_name:
            name, mark = plain_text(getattr(event, "value", "")), event.start_mark
            spans[name] = _Span(mark.index, mark.column, mark.index)
        elif event.end_mark.index > event.start_mark.index:
            # An indented block ends with an empty event at the next token, past any comments.
            spans[name] = spans[name]._replace(stop=event.end_mark.index)
        awaits_name = not awaits_name and not depth
    return spans, event


def _is_collection_start(event: Any) -> bool:
    return isinstance(event, yaml.CollectionStartEvent)


def _dumped(name: str, entry: dict[str, Any], *, is_flow: bool) -> str:
    """Return `name: entry` as indented lines, or as one line with braces if `is_flow`.

    Any name but a simple word is quoted, with escapes for characters other than ASCII. So every
    encoding can hold it, and reading neither changes it nor takes it for a number.
    """
    is_word = _WORD.fullmatch(name) and yaml.safe_load(name) == name
    key = name if is_word else yaml.safe_dump(name, default_style='"', width=math.inf).strip()
    if is_flow:
        line = yaml.safe_dump(entry, default_flow_style=True, sort_keys=False, width=math.inf)
        return f"{key}: {line.strip()}"
    lines = yaml.safe_dump(entry, default_flow_style=None, sort_keys=False).rstrip()
    return f"{key}:\n{textwrap.indent(lines, ' ' * _DEFAULT_INDENT)}"
