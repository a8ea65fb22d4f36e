"""Reading, decoding and writing files.

Reads are limited in size. Writes are atomic, so a crash leaves either the old content or the new,
and a lock file keeps two processes or threads from writing the same file at once.
"""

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
# A practical limit, which keeps a wrongly chosen file from filling the memory.
MAX_INPUT_BYTES = 64 * MEBIBYTE

_COMMENT_LINE = re.compile(r"^[ \t]*(//|#).*", re.MULTILINE)
# The encodings that a file may have. The UTF-16 and UTF-32 entries need a byte order mark (BOM).
# cp1256 stands in for every other code page, since it defines all 256 bytes and agrees with cp1252
# on dashes, quotes and the no-break space. Shift-JIS, GBK and the like are left out on purpose:
# they read a cp1252 dash and the letter after it as one character, which loses a minus sign.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "cp1256"]
# UTF-16 without a BOM, by the position of the zero byte in its first character. It cannot be in the
# list above, because almost any even number of bytes is valid UTF-16. The big-endian BOM of UTF-32
# also starts with a zero byte.
_ENCODINGS_BY_ZERO_BYTE = {0: ["utf_16_be", "utf_32"], 1: ["utf_16_le"]}
# Full-width characters lie this far above their ASCII forms in Unicode.
_FULL_WIDTH_OFFSET = 0xFEE0
# Characters that word processors and web pages put into text, with their plain replacements.
_PLAIN_CHARACTERS = (
    dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")  # no-break, thin and ideographic spaces
    | dict.fromkeys("\u2212\u2013", "-")  # the minus sign and the en dash
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u2018\u2019", "'")
    | dict.fromkeys("\ufeff\u200b\x1a", "")  # a BOM, a zero-width space, DOS's end of file
    | {chr(ord(plain) + _FULL_WIDTH_OFFSET): plain for plain in "+,-./0123456789"}
    | {"\r": "\n"}
)
# How long to wait for another writer's lock: enough for it to finish saving a file, but far less
# than a run that holds its file throughout.
_LOCK_TIMEOUT_SECONDS = 1.0
# Pauses between attempts to rename a new file. On Windows, a virus scanner or an indexer may hold
# such a file open for a moment.
_RETRY_PAUSES_SECONDS = (0.02, 0.1, 0.4, 1.0)
# Most file systems allow 255 bytes in a name. This limit leaves room for a prefix and a suffix.
_MAX_NAME_BYTES = 200

# The process id, thread id and target file of each lock that is held.
_held_locks: set[tuple[int, int, Path]] = set()


def read_bytes(path: PathLike, limit: int = MAX_INPUT_BYTES) -> bytes:
    """Return a file's content, refusing one of more than `limit` bytes."""
    try:
        with Path(path).expanduser().open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            content = bytearray()
            # A pipe reports no size, so the limit is also checked while reading. A single
            # read(limit) would allocate `limit` bytes even for a small file.
            while not too_large:
                piece = file.read(MEBIBYTE)
                if not piece:
                    break
                content += piece
                too_large = len(content) > limit
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(
            f"cannot read {excerpt(path, 200)}: {reason}. Check the path and its permissions"
        ) from None
    if too_large:
        raise InputError(
            f"{path} is larger than the limit of {limit // MEBIBYTE} MiB. Check that it is "
            "the right file, or make it smaller"
        )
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
    text = plain_text(text)
    if not text.strip():
        raise InputError(f"{source} is empty. Check that the content was saved or passed in")
    return text


def plain_text(text: str) -> str:
    """Return the text with ASCII in place of typographic spaces, quotes, signs and line ends."""
    text = text.replace("\r\n", "\n")
    # On a large text that is not all ASCII, this loop is many times faster than str.translate.
    for typographic, plain in _PLAIN_CHARACTERS.items():
        text = text.replace(typographic, plain)
    return text


def read_text(path: PathLike, limit: int = MAX_INPUT_BYTES) -> str:
    """Return the decoded text of a file."""
    return decode(read_bytes(path, limit), path)


def parse_json(text: str) -> Any:
    """Parse JSON, ignoring lines that start with `//` or `#`.

    A repeated key is refused, since the `json` module would silently keep only its last value.
    """

    def dict_with_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"the key {excerpt(key)} appears twice: remove or rename one")
        return mapping

    try:
        return json.loads(_COMMENT_LINE.sub("", text), object_pairs_hook=dict_with_unique_keys)
    except RecursionError:
        raise InputError(
            "the JSON is nested too deeply to be read. Check that it is the right file"
        ) from None


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Return the expanded path, or raise if it cannot be written. Call this before long work."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a directory. Give the name of a file")
    if path.exists() and not overwrite:
        raise InputError(
            f"{path} already exists: choose another name, or replace the file with overwrite=True "
            "(--overwrite on the command line)"
        )
    # The permission bits are checked too, because os.access lets an administrator write anything.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise InputError(f"cannot write {path}: it is read-only. Change its mode, or use a copy")
    folder = Path(os.path.realpath(path)).parent if path.is_symlink() else path.parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(
            f"cannot write {path}: {folder} is not a writable directory. Create it, or "
            "choose another"
        )
    return path


@contextlib.contextmanager
def write_lock(path: PathLike, *, overwrite: bool = True) -> Iterator[Path]:
    """Lock a file against writes by other upea processes and threads, and yield its real path.

    The lock is re-entrant: a thread that already holds it may enter again.
    """
    # Resolving makes a write go to the target of a symbolic link, and not replace the link.
    target = check_writable(path, overwrite=overwrite).resolve()
    holder = (os.getpid(), threading.get_ident(), target)
    if holder in _held_locks:
        yield target
        return
    import filelock  # imported late: it loads asyncio, which slows a run that writes nothing

    lock = filelock.FileLock(_hidden_sibling(target, "lock"), timeout=_LOCK_TIMEOUT_SECONDS)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ExecutionError(f"Another process is writing {path}: wait for it to end.") from None
    except OSError as error:
        raise InputError(
            f"cannot create a lock file beside {path}: {error.strerror}. Choose a "
            "directory that you can write to"
        ) from None
    _held_locks.add(holder)
    try:
        check_writable(path, overwrite=overwrite)  # the previous holder may have created the file
        yield target
    finally:
        _held_locks.remove(holder)
        # The lock file is deleted before the release, so that no waiter locks a stale file.
        with contextlib.suppress(OSError):
            _hidden_sibling(target, "lock").unlink()
        lock.release()


def write_atomically(path: PathLike, content: str | bytes, *, overwrite: bool = True) -> None:
    """Write a file so that a crash leaves either the old content or the new.

    The content goes to a temporary file, which then replaces the target. An existing file keeps
    its permissions.
    """
    with write_lock(path, overwrite=overwrite) as target:
        temporary = _hidden_sibling(target, "tmp")
        try:
            temporary.unlink(missing_ok=True)  # a killed writer may have left one behind
            with temporary.open("xb") as file:
                if target.exists():
                    with contextlib.suppress(OSError):  # some file systems have no modes
                        temporary.chmod(stat.S_IMODE(target.stat().st_mode))
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            _replace_with_retries(temporary, target)
        except OSError as error:
            raise InputError(
                f"cannot write {target}: {error.strerror}. Check the free space and "
                "the permissions, or choose another path"
            ) from None
        finally:
            temporary.unlink(missing_ok=True)


def _hidden_sibling(target: Path, suffix: str) -> Path:
    """Return the path `.NAME.suffix` in the folder of `target`. A long NAME is hashed."""
    name = os.fsencode(target.name)
    short = target.name if len(name) < _MAX_NAME_BYTES else hashlib.sha256(name).hexdigest()
    return target.with_name(f".{short}.{suffix}")


def _replace_with_retries(source: Path, target: Path) -> None:
    for pause in _RETRY_PAUSES_SECONDS:
        with contextlib.suppress(OSError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def make_directory(path: PathLike) -> Path:
    """Create a directory and its parents if they do not exist, and return its path."""
    directory = Path(path).expanduser()
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the directory {path}: {error.strerror}. Choose another path"
        ) from None
    return directory
