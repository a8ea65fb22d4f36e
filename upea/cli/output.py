"""Print the results of commands, and save their plots and tables.

Results go to stdout. Warnings, errors and progress go to stderr, so that stdout can be piped.

A result is an `Estimate`, the estimates of a scan of several problems, the report of a survey (the
device errors that `upea characterize` measures), the changes between two surveys, the preview of a
dry run, or an order or factors from Shor's algorithm. Each has `summary()`, `to_dict()` and
`warnings`. A level is one eigenvalue that an estimate found.
"""

import contextlib
import json
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from upea.errors import ExecutionError, InputError, UpeaWarning
from upea.files import check_writable
from upea.formatting import printable, significant, table
from upea.progress import notify
from upea.reports.check import CheckReport
from upea.reports.orders import Order
from upea.reports.results import Estimate
from upea.reports.scans import ScanResult

_COMPARISON = "Textbook phase estimation (PEA) with the same number of shots, beside this result:"


def print_diagnostic(label: str, text: str) -> None:
    """Print "label: text" to stderr, with no control characters other than line breaks."""
    lines = [printable(line) for line in text.split("\n")]
    notify(f"{label}: " + "\n".join(lines))


@contextlib.contextmanager
def printing_warnings() -> Iterator[None]:
    """Within this context, print Python warnings at once, without their file and line number."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UpeaWarning)
        warnings.showwarning = lambda message, *_: print_diagnostic("warning", str(message))
        yield


def print_json(content: Mapping[str, Any]) -> None:
    """Print the content to stdout as one JSON object."""
    print(json.dumps(content, indent=1))


class OutputOptions(NamedTuple):
    """The values of --json, --plot, --table, --save-model and --overwrite."""

    as_json: bool
    plot: str | None = None
    table: str | None = None
    save_model: tuple[str, str] | None = None
    overwrite: bool = False

    @classmethod
    def pop_from(cls, options: dict[str, Any], inputs: Iterable[str | None] = ()) -> Self:
        """Remove the output flags from a command's `options`, check their paths and return them.

        The paths are checked this early so that a bad one is refused before any shots are spent.
        `overwrite` stays in `options`, because it also applies to the record that a run saves.
        `inputs` are the command's other files, which the table must not replace.
        """
        output_options = cls(
            as_json=options.pop("as_json", False),
            plot=options.pop("plot", None),
            table=options.pop("table", None),
            save_model=options.pop("save_model", None),
            overwrite=bool(options.get("overwrite")),
        )
        output_options._check_table_spares([*inputs, options.get("out"), options.get("extend")])
        output_options._check_paths()
        return output_options

    def check_applies_to(self, result: Any) -> None:
        """Raise `InputError` if files were asked for that this kind of result cannot give."""
        if isinstance(result, Order) and (self.table or self.save_model or self.plot):
            raise InputError(
                "this is the record of order finding, which has no plot, table or device model: "
                "leave out --plot, --table and --save-model"
            )
        if isinstance(result, CheckReport) and (self.save_model or self.plot):
            raise InputError(
                "this record holds a check of a device, which has no plot or device model: leave "
                "out --plot and --save-model"
            )
        if isinstance(result, Estimate) and (self.table or self.save_model):
            raise InputError(
                "--table needs the record of a scan or a survey, and --save-model that of a "
                "survey, but this data gives one estimate: leave them out, or use --json to get "
                "the numbers"
            )
        if isinstance(result, ScanResult) and self.save_model:
            raise InputError(
                "--save-model needs the record of a survey from `upea characterize`, but this is "
                "the record of a scan: leave it out"
            )

    def _check_table_spares(self, files: Iterable[str | None]) -> None:
        """Raise `InputError` if the table would be written over one of these files."""
        if self.table is None:
            return
        target = os.path.realpath(Path(self.table).expanduser())
        for file in filter(None, set(files)):
            if os.path.realpath(Path(file).expanduser()) == target:
                raise InputError(
                    f"--table would replace {file}, which this command also reads or writes: give "
                    "the table another name"
                )

    def _check_paths(self) -> None:
        """Raise `InputError` if a file has an unsupported extension, or cannot take its output."""
        if self.plot is not None:
            from upea.reports.plots import check_image_path

            check_image_path(self.plot)
        if self.table is not None:
            if Path(self.table).suffix.lower() not in (".csv", ".json"):
                raise InputError(
                    "--table can write only CSV and JSON: give a file name that ends with .csv "
                    "or .json"
                )
            check_writable(self.table, overwrite=self.overwrite)
        if self.save_model is not None:
            from upea.reports.backends_file import check_can_add

            check_can_add(*self.save_model, overwrite=self.overwrite)


def show(
    result: Any, output_options: OutputOptions, compared: Mapping[str, Estimate] | None = None
) -> None:
    """Print a result and its warnings, and save the files that `output_options` asks for.

    `compared` holds the estimates of other methods by their labels, to print below the result.
    """
    if output_options.as_json:
        content = result.to_dict()
        if compared:
            content["compared"] = {label: other.to_dict() for label, other in compared.items()}
        print_json(content)
    elif isinstance(result, ScanResult):
        # Stdout has exactly one line for each problem, so that a script can read it.
        lines = result.summary()
        print(table(lines[: len(result)]))
        for label, text in lines[len(result) :]:
            print_diagnostic(label, text)
    else:
        print(table(result.summary()))
        if compared:
            estimates = {**compared, "UPEA": result}
            spread = result.record.quantity.value_per_turn
            rows = [(label, significant(each.value, spread)) for label, each in estimates.items()]
            print(f"\n{_COMPARISON}\n{table(rows)}")
    for text in result.warnings:
        print_diagnostic("warning", text)
    _save_files(result, output_options)
    if isinstance(result, CheckReport) and not result.passed:
        raise ExecutionError("the check did not pass. Its report says why, and what to do")


def _save_files(result: Any, output_options: OutputOptions) -> None:
    """Save those of the result's table, device model and plot that were asked for."""
    output_options.check_applies_to(result)
    if output_options.table is not None:
        result.save_table(output_options.table, overwrite=output_options.overwrite)
    if output_options.save_model is not None:
        with printing_warnings():
            result.save_model(*output_options.save_model, overwrite=output_options.overwrite)
    if output_options.plot is not None:
        _save_plot(result, output_options.plot)


def _save_plot(result: Any, path: str) -> None:
    """Save the plot of an estimate, of a scan, or of the report of a survey."""
    from upea.reports.fits import draw
    from upea.reports.plots import offscreen_axes, save_figure

    figure, (ax,) = offscreen_axes()
    if isinstance(result, Estimate):
        draw(result, ax, resize=True)
    elif isinstance(result, ScanResult):
        result.plot(ax)
    else:
        # A survey's report adds axes of its own to the figure, one map for each quantity.
        ax.remove()
        result.plot(figure)
    save_figure(figure, path)
