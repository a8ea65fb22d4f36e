"""Results go to stdout, and all else to stderr."""

import contextlib
import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from upea.errors import InputError, UpeaWarning
from upea.files import check_writable
from upea.progress import notify
from upea.reports.results import Estimate
from upea.reports.text import printable, rounded, table, with_error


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


def with_interval(found: Any) -> str:
    """Return an estimate or a level on one line."""
    low, high = (rounded(end, found.stderr) for end in found.interval)
    return f"{with_error(found.value, found.stderr)}, interval {low} to {high}"


class Wanted(NamedTuple):
    """How a result is to be shown, and the files to be made of it."""

    as_json: bool
    plot: str | None = None
    table: str | None = None
    save_model: tuple[str, str] | None = None
    overwrite: bool = False

    @classmethod
    def taken_from(cls, options: dict[str, Any]) -> Self:
        """Take out these flags, and refuse a bad path before the run, not after."""
        given = {name: options.pop(name, None) for name in cls._fields[:-1]}
        wanted = cls(**given, overwrite=bool(options.get("overwrite")))
        if wanted.plot is not None:
            from upea.reports.plots import check_image_path

            check_image_path(wanted.plot)
        if wanted.table is not None:
            if Path(wanted.table).suffix.lower() not in (".csv", ".json"):
                raise InputError("--table takes a name that ends with .csv or .json")
            check_writable(wanted.table, overwrite=wanted.overwrite)
        if wanted.save_model is not None:
            check_writable(wanted.save_model[0], overwrite=True)
        return wanted


def show(result: Any, wanted: Wanted, rivals: Mapping[str, Estimate] | None = None) -> None:
    """Print a result, with those of other methods beside it, and save its files."""
    if wanted.as_json:
        others = {name: rival.to_dict() for name, rival in (rivals or {}).items()}
        print_json(result.to_dict() | ({"compared": others} if others else {}))
    else:
        print(table(result.summary()))
        if rivals:
            values = {**rivals, "UPEA": result}
            print("\n" + table([(name, f"{each.value:.6g}") for name, each in values.items()]))
    for text in result.warnings:
        complain("warning", text)
    if isinstance(result, Estimate) and (wanted.table or wanted.save_model):
        raise InputError("--table and --save-model are for the record of a survey")
    if wanted.table is not None:
        result.save_table(wanted.table, overwrite=wanted.overwrite)
    if wanted.save_model is not None:
        result.save_model(*wanted.save_model, overwrite=wanted.overwrite)
    if wanted.plot is not None:
        from upea.reports.plots import offscreen_axes, save_figure

        figure, (ax,) = offscreen_axes()
        if isinstance(result, Estimate):
            figure.set_size_inches(*((11, 5.6) if result._copies else figure.get_size_inches()))
        else:
            ax.remove()
        result.plot(ax if isinstance(result, Estimate) else figure)
        save_figure(figure, wanted.plot)


def show_series(files: Sequence[str], results: Sequence[Any], wanted: Wanted) -> None:
    """Print the lowest level of each file, or its dry run, and draw their curve."""
    named, lines = list(zip(files, results, strict=True)), []
    for file, result in named:
        if isinstance(result, Estimate):
            lines.append((file, with_interval(min(result.components, key=lambda each: each.value))))
        else:
            lines += [("file", file), *result.summary()]
    if wanted.as_json:
        print_json({"runs": [{"file": file, **result.to_dict()} for file, result in named]})
    else:
        print(table(lines))
    for file, text in ((file, text) for file, result in named for text in result.warnings):
        complain("warning", f"{file}: {text}")
    if wanted.plot is not None and isinstance(results[0], Estimate):
        from upea.reports.fits import draw_curve
        from upea.reports.plots import offscreen_axes, save_figure

        figure, (ax,) = offscreen_axes()
        draw_curve([Path(file).stem for file in files], results, ax)
        save_figure(figure, wanted.plot)
