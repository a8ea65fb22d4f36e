"""The files of a study."""

from __future__ import annotations

from pathlib import Path

from upea.errors import InputError
from upea.files import PathLike


def make_directory(path: PathLike) -> Path:
    """Return a directory, made if need be."""
    directory = Path(path).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory {path}: {error.strerror}") from None
    return directory
