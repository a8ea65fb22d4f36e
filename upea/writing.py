"""The one way in which files are written: by one writer at a time, and whole or not at all."""

from __future__ import annotations

import contextlib
import hashlib
import os
import stat
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

from upea.errors import ExecutionError, InputError
from upea.files import PathLike

# Longer than another writer takes to save, and far shorter than it takes to run.
_PATIENCE_SECONDS = 1.0
# On Windows, a virus scanner or an indexer holds a new file for a moment.
_PAUSES_BEFORE_RETRYING = (0.02, 0.1, 0.4, 1.0)
_MAX_NAME_BYTES = 200

_held: set[tuple[int, int, Path]] = set()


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
