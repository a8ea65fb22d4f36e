"""Results go to stdout, and all else to stderr."""

from __future__ import annotations

import contextlib
import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from upea.errors import UpeaWarning
from upea.progress import notify
from upea.reports.estimate import Estimate
from upea.reports.text import printable, summary_rows, table

if TYPE_CHECKING:
    from upea.reports.preview import Preview


def complain(kind: str, text: str) -> None:
    """Print a warning or an error."""
    notify(f"{kind}: " + "\n".join(map(printable, text.split("\n"))))


@contextlib.contextmanager
def early_warnings() -> Iterator[None]:
    """Print warnings as they come, without Python's file and line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UpeaWarning)
        warnings.showwarning = lambda message, *_: complain("warning", str(message))
        yield


def print_json(content: Mapping[str, Any]) -> None:
    """Print one object."""
    print(json.dumps(content, indent=1))


def check_plot(path: str | None) -> None:
    """Refuse a plot's path before the run, not after."""
    if path is not None:
        from upea.reports.plots import check_image_path

        check_image_path(path)


def show(
    estimate: Estimate,
    as_json: bool,
    plot: str | None,
    rivals: Mapping[str, Estimate] | None = None,
) -> None:
    """Print an estimate, with those of other methods beside it, and save its plot."""
    if as_json:
        others = {name: rival.to_dict() for name, rival in (rivals or {}).items()}
        print_json(estimate.to_dict() | ({"compared": others} if others else {}))
    else:
        print(table(summary_rows(estimate)))
        if rivals:
            values = {**rivals, "UPEA": estimate}
            print("\n" + table([(name, f"{each.value:.6g}") for name, each in values.items()]))
    for text in estimate.warnings:
        complain("warning", text)
    if plot is not None:
        from upea.reports.plots import offscreen_axes, save_figure

        figure, (ax,) = offscreen_axes()
        estimate.plot(ax)
        save_figure(figure, plot)


def show_preview(preview: Preview, as_json: bool) -> None:
    """Print what a run would take."""
    if as_json:
        print_json(asdict(preview) | {"cost": preview.cost.model_dump()})
    else:
        print(table(preview.rows()))
    for text in preview.warnings:
        complain("warning", text)
