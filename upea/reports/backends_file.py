"""Add an entry to a user's backends.yaml, while keeping the file's comments and layout.

The file has one top-level key, `backends:`, which maps each backend's name to its entry. Loading
and dumping the whole file would lose its comments, so the new entry is spliced into the text.
"""

import textwrap
from typing import Any

import yaml

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, PathLike, read_text, write_atomically, write_lock


def add_entry(path: PathLike, name: str, entry: dict[str, Any], *, overwrite: bool) -> None:
    """Add `entry` to the file under `name`, and create the file if it is missing or empty.

    An existing entry of that name is replaced only if `overwrite` is true. The file is locked
    meanwhile. It is written only if the new text parses to exactly the old entries and the new one.
    """
    if not isinstance(name, str) or not name.strip():
        raise InputError("the model needs a name. Give a non-empty string, such as 'my_device'")
    with write_lock(path) as target:
        is_new = not target.exists() or not target.stat().st_size
        old_text = "backends:\n" if is_new else read_text(target, MEBIBYTE)
        try:
            old_entries = yaml.safe_load(old_text)["backends"] or {}
            new_text = _spliced(old_text, name, entry)
            is_intact = yaml.safe_load(new_text) == {"backends": old_entries | {name: entry}}
        except (yaml.YAMLError, TypeError, KeyError, ValueError, RecursionError):
            is_intact = False
        if not is_intact:
            raise InputError(
                f"cannot add the model to {path}. The file must be valid YAML with the single key "
                "`backends:` and the entries indented below it. Correct it, or save to a new file"
            )
        if name in old_entries and not overwrite:
            raise InputError(
                f"{path} already has an entry named {excerpt(name)}. Choose another name, or "
                "replace the entry with overwrite=True (--overwrite)"
            )
        write_atomically(target, new_text)


def _spliced(text: str, name: str, entry: dict[str, Any]) -> str:
    """Return the YAML `text` with the entry `name` replaced, or appended if there is none."""
    # The parser's node tree gives the line and the column at which each entry starts.
    root: Any = yaml.compose(text, yaml.SafeLoader)
    ((_backends_key, entries),) = root.value
    keys = [key for key, _ in entries.value or ()]
    names = [key.value for key in keys]
    lines = text.splitlines()

    # The new entry replaces lines[start:stop].
    start = stop = len(lines)
    if name in names:
        index = names.index(name)
        start = keys[index].start_mark.line
        if index + 1 < len(keys):
            stop = keys[index + 1].start_mark.line
        # Blank lines and comments at the end introduce the next entry, so they are kept.
        while stop > start and lines[stop - 1].lstrip()[:1] in ("", "#"):
            stop -= 1

    dumped = yaml.safe_dump(
        {name: entry}, default_flow_style=None, sort_keys=False, allow_unicode=True
    )
    indent = " " * (keys[0].start_mark.column if keys else 2)
    return "\n".join([*lines[:start], textwrap.indent(dumped, indent).rstrip(), *lines[stop:], ""])
