"""The one place where files are decoded, and written: by one writer, and whole or not at all."""

import contextlib
import hashlib
import json
import os
import re
import stat
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from upea.errors import ExecutionError, InputError, excerpt

PathLike = str | os.PathLike[str]

MEBIBYTE = 2**20
COMMENT_LINE = re.compile(r"^[ \t]*(//|#).*", re.MULTILINE)
MAX_INPUT_BYTES = 64 * MEBIBYTE

# The encodings that a file may have. The UTF-16 and UTF-32 entries need a byte order mark (BOM).
# cp1256 stands in for every other code page, since it defines all 256 bytes and agrees with cp1252
# on dashes, quotes and the no-break space. Shift-JIS, GBK and the like are left out on purpose:
# they read a cp1252 dash and the letter after it as one character, which loses a minus sign.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "cp1256"]
# UTF-16 without a BOM, by the position of the zero byte in its first character. It cannot be in the
# list above, because almost any even number of bytes is valid UTF-16. The big-endian BOM of UTF-32
# also starts with a zero byte.
_ENCODINGS_BY_ZERO_BYTE = {0: ["utf_16_be", "utf_32"], 1: ["utf_16_le"]}
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\ufeff\u200b\x1a", "")
    | {chr(code): chr(code - 0xFEE0) for code in range(0xFF0B, 0xFF1A)}  # full-width digits
    | {"\r": "\n"}
)
# Longer than another writer takes to save, and far shorter than it takes to run.
_PATIENCE_SECONDS = 1.0
# On Windows, a virus scanner or an indexer holds a new file for a moment.
_PAUSES_BEFORE_RETRYING = (0.02, 0.1, 0.4, 1.0)
_MAX_NAME_BYTES = 200

_held: set[tuple[int, int, Path]] = set()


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
    """Return a file's text, with ASCII in place of typographic spaces, signs and line ends.

    `source` names the file in messages. Our formats are ASCII outside comments, so a comment in a
    code page other than cp1252 is harmless, although its letters come out wrong.
    """
    from charset_normalizer import from_bytes  # imported late: not every run reads a file

    # A sample size of 0 turns off the guessing from letter statistics, which misreads short files
    # of numbers. What is left is exact: a BOM decides, then valid UTF-8, then the first code page
    # that defines every byte.
    match = from_bytes(
        content,
        steps=1,
        chunk_size=0,
        cp_isolation=_ENCODINGS_BY_ZERO_BYTE.get(content.find(0, 0, 2), _ENCODINGS),
        preemptive_behaviour=False,  # a comment such as "coding: cp1252" may be out of date
    ).best()
    text = str(match)
    if match is None or "\0" in text:
        raise InputError(
            f"{source} is a binary file or damaged text, where text was expected. Check the path, "
            "or save the file again as UTF-8"
        )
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


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Fail now, before any work is done, if `path` could not be written afterwards."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a directory")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists: choose another name, or ask to overwrite it")
    # The mode is asked too, since an administrator may write any file.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise InputError(f"cannot write {path}: it is read-only. Change its mode, or use a copy")
    folder = Path(os.path.realpath(path)).parent if path.is_symlink() else path.parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"cannot write {path}: {folder} is not a writable directory")
    return path


@contextlib.contextmanager
def sole_access(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Keep every other process and thread from writing a file, and yield its real path."""
    target = check_writable(path, overwrite=overwrite).resolve()  # a link stays a link
    if (holder := (os.getpid(), threading.get_ident(), target)) in _held:
        yield target
        return
    import filelock  # which loads asyncio, too slow for a run that writes nothing

    lock = filelock.FileLock(_beside(target, "lock"), timeout=_PATIENCE_SECONDS)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ExecutionError(f"Another process is writing {path}: wait for it to end.") from None
    except OSError as error:
        raise InputError(f"cannot write beside {path}: {error.strerror}") from None
    _held.add(holder)
    try:
        check_writable(path, overwrite=overwrite)  # the last holder may have made it
        yield target
    finally:
        _held.remove(holder)
        with contextlib.suppress(OSError):  # while it is held, so that no waiter locks a stale one
            _beside(target, "lock").unlink()
        lock.release()


def write_atomically(path: PathLike, content: str | bytes, *, overwrite: bool = True) -> None:
    """Write a file so that a crash leaves either the old content or the new. It keeps its mode."""
    with sole_access(path, overwrite=overwrite) as target:
        temporary = _beside(target, "tmp")
        try:
            temporary.unlink(missing_ok=True)  # what a killed writer left
            with temporary.open("xb") as file:
                if target.exists():
                    with contextlib.suppress(OSError):  # some file systems have no modes
                        temporary.chmod(stat.S_IMODE(target.stat().st_mode))
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            _replace(temporary, target)
        except OSError as error:
            raise InputError(f"cannot write {target}: {error.strerror}") from None
        finally:
            temporary.unlink(missing_ok=True)


def _beside(target: Path, suffix: str) -> Path:
    name = os.fsencode(target.name)
    short = target.name if len(name) < _MAX_NAME_BYTES else hashlib.sha256(name).hexdigest()
    return target.with_name(f".{short}.{suffix}")


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES_BEFORE_RETRYING:
        with contextlib.suppress(OSError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def make_directory(path: PathLike) -> Path:
    """Return a directory, made if need be."""
    directory = Path(path).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the directory {path}: {error.strerror}") from None
    return directory
