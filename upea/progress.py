"""Progress bars and notices, which go to stderr so that stdout holds only results."""

import multiprocessing
import sys
import time
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import TypeVar

Item = TypeVar("Item")

# Work that ends sooner than this shows no progress bar.
QUIET_SECONDS = 1.0

# Without a terminal a notice replaces the bar. The same notice is not printed twice in a row.
_last_notice: list[str] = []


def notify(message: str) -> None:
    """Tell the user something, keeping stdout free for results."""
    print(message, file=sys.stderr, flush=True)


def track(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """Yield `items`, and show a bar once the work has proved to be long."""
    if multiprocessing.current_process().name != "MainProcess":
        yield from items  # a worker would draw over its parent's bar
        return
    start = time.monotonic()
    remaining = iter(items)
    done = 0
    for item in remaining:
        yield item
        done += 1
        if done < total and time.monotonic() - start > QUIET_SECONDS:
            break
    else:
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    visible = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
    if not visible and description not in _last_notice:
        _last_notice[:] = [description]
        notify(f"{description}...")
    bar = Progress(console=console, transient=True, disable=not visible, redirect_stdout=False)
    with bar:
        task = bar.add_task(escape(description), total=total, completed=done)
        for item in remaining:
            yield item
            bar.advance(task)
