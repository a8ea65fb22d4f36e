"""Add an entry to a backends.yaml, and keep all else in it, comments too."""

from __future__ import annotations

import textwrap
from typing import Any

import yaml

from upea.errors import InputError, excerpt
from upea.files import MEBIBYTE, PathLike, read_text
from upea.writing import sole_access, write_atomically


def add_entry(path: PathLike, name: str, entry: dict[str, Any], *, overwrite: bool) -> None:
    """Write the file only if it then holds just what it did, and this entry."""
    if not isinstance(name, str) or not name.strip():
        raise InputError("the entry needs a name")
    with sole_access(path) as target:
        is_new = not target.exists() or not target.stat().st_size
        text = "backends:\n" if is_new else read_text(target, MEBIBYTE)
        try:
            old, changed = yaml.safe_load(text)["backends"] or {}, _spliced(text, name, entry)
            is_whole = yaml.safe_load(changed) == {"backends": old | {name: entry}}
        except (yaml.YAMLError, TypeError, KeyError, ValueError, RecursionError):
            is_whole = False
        if not is_whole:
            raise InputError(
                f"cannot add to {path}: it must hold `backends:`, with entries below it"
            )
        if name in old and not overwrite:
            raise InputError(
                f"{path} already has {excerpt(name)}: choose another name, or overwrite"
            )
        write_atomically(target, changed)


def _spliced(text: str, name: str, entry: dict[str, Any]) -> str:
    root: Any = yaml.compose(text, yaml.SafeLoader)
    ((_, entries),) = root.value
    lines, keys = text.splitlines(), [key for key, _ in entries.value or ()]
    starts = [*(key.start_mark.line for key in keys), len(lines)]
    number = next((n for n, key in enumerate(keys) if key.value == name), len(keys))
    start, stop = starts[number], starts[min(number + 1, len(keys))]
    while stop > start and lines[stop - 1].lstrip()[:1] in ("", "#"):  # they head the next entry
        stop -= 1
    new = yaml.safe_dump(
        {name: entry}, default_flow_style=None, sort_keys=False, allow_unicode=True
    )
    indent = " " * (keys[0].start_mark.column if keys else 2)
    return "\n".join([*lines[:start], textwrap.indent(new, indent).rstrip(), *lines[stop:], ""])
