"""The command that copies the manual's example files."""

from __future__ import annotations

import shutil
from pathlib import Path

import click

from upea.errors import InputError

_PACKAGE = Path(__file__).parent.parent


@click.command()
@click.argument("folder", default="circuits")
def examples(folder: str) -> None:
    """Copy the manual's example files to a folder. Files that are there already are kept."""
    source = _PACKAGE / "circuits"
    source = source if source.is_dir() else _PACKAGE.parent / "circuits"  # in a checkout
    copied = 0
    try:
        for file in source.rglob("*.*"):
            target = Path(folder).expanduser() / file.relative_to(source)
            if not target.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)
                copied += 1
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    print(f"Copied {copied} files to {folder}.")


COMMANDS = (examples,)
