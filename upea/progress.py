"""Progress bars and notices, which go to stderr so that stdout holds only results."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from queue import SimpleQueue
from typing import Any, Self, TypeVar

Item = TypeVar("Item")

# Work that ends sooner than this shows no progress bar.
QUIET_SECONDS = 1.0

# Without a terminal a notice replaces the bar. The same notice is not printed twice in a row.
_last_notice: list[str] = []


def notify(message: str) -> None:
    """Tell the user something, keeping stdout free for results."""
    print(
        f"{message}\n", end="", file=sys.stderr, flush=True
    )  # one write, since threads notify too


def track(items: Iterable[Item], description: str, total: int) -> Iterator[Item]:
    """Yield `items`, and show a bar once the work has proved to be long."""
    with Working(description, total) as work:
        for item in items:
            yield item
            work.advance()


class Working:
    """A context that shows a bar if it lasts long. Without a `total`, the bar only shows activity.

    Another thread starts the bar, so it also appears while a single long step is under way.
    """

    def __init__(self, description: str, total: int | None = None) -> None:
        self._description = description
        self._total = total
        self._done = 0
        self._bar: Any = None
        self._ended = threading.Event()
        self._showing = threading.Lock()

    def __enter__(self) -> Self:
        # A worker would draw over its parent's bar.
        if multiprocessing.current_process().name == "MainProcess":
            _watched().put((self, time.monotonic() + QUIET_SECONDS))
        return self

    def __exit__(self, *_: object) -> None:
        with self._showing:
            self._ended.set()
        if self._bar is not None:
            self._bar.stop()

    def advance(self) -> None:
        """Count one more step as done."""
        self._done += 1
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._done)

    def show_unless_ended(self, deadline: float) -> None:
        """Wait until the monotonic time `deadline`, and show the bar if the work has not ended."""
        self._ended.wait(deadline - time.monotonic())
        with self._showing:
            if not self._ended.is_set():
                self._show()

    def _show(self) -> None:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        console = Console(stderr=True)
        visible = bool(find_spec("ipywidgets")) if console.is_jupyter else console.is_terminal
        if not visible:
            if self._description not in _last_notice:
                _last_notice[:] = [self._description]
                notify(f"{self._description}...")
            return
        bar = Progress(console=console, transient=True, redirect_stdout=False)
        bar.add_task(escape(self._description), total=self._total, completed=self._done)
        bar.start()
        self._bar = bar


@cache
def _watched() -> SimpleQueue[tuple[Working, float]]:
    """Return the queue of work, with the times at which it counts as long, that one thread watches.

    A thread for each piece of work would add a twentieth to the time of a small run.
    """
    pending = SimpleQueue[tuple[Working, float]]()

    def watch() -> None:
        while True:
            work, deadline = pending.get()
            work.show_unless_ended(deadline)

    threading.Thread(target=watch, daemon=True).start()
    return pending
