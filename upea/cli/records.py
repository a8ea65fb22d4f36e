"""The commands that work on existing files: analyze, collect, backends and examples.

A record is the JSON file of a run: its settings and measured counts, and for a run on IBM's
service the state of its jobs. The docstring of each command is its help page.
"""

from __future__ import annotations

import operator
import shutil
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import upea
from upea.cli import flags
from upea.errors import InputError

if TYPE_CHECKING:
    from upea.reports.results import Estimate

_PACKAGE_FOLDER = Path(__file__).parent.parent


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option(
    "--bits",
    type=int,
    help="The number of bits in an outcome. Give it if the outcomes are hex or integers.",
)
@click.option("--reverse", is_flag=True, help="Read the bits of each outcome in reverse order.")
@click.option(
    "--run",
    type=int,
    help="Which run to analyse, counted from 0, if the file holds several. Default: list them all.",
)
@click.option(
    "--register",
    type=flags.number_or_text,
    help="Which classical register holds the phase, if there are several: its name, or its "
    "position, where 0 is the rightmost.",
)
@click.option(
    "--noiseless",
    is_flag=True,
    help="Assume that the counts were measured without noise. Default: allow for noise.",
)
@flags.analysis
@click.option(
    "--out",
    metavar="RECORD",
    help="Save the data of all the files together as one record, in this JSON file.",
)
@flags.overwrite
@flags.output
@flags.survey_output
def analyze(
    files: list[str],
    bits: int | None,
    reverse: bool,
    run: int | None,
    register: int | str | None,
    out: str | None,
    **options: Any,
) -> None:
    """Estimate a value from outcomes that were measured earlier.

    FILE is a record that upea saved with --out, or data from another program: the counts of a
    phase estimation circuit, the outcomes at several powers of Grover's operator, or Hadamard
    tests. Several files of the same problem are combined into one estimate. The record of a scan
    or of a survey gives its table again.

    For a circuit with random offsets, give a table with the columns offset, outcome and count. If
    it is quantum counting, add the column variables, with the number of the oracle's variables.
    """
    from upea.cli import output
    from upea.inputs.outcomes import pick_run, read_records

    output_options = output.OutputOptions.pop_from(options, inputs=[*files, out])
    del options["overwrite"]  # what remains are the options of `upea.analyze`
    records_by_file = [
        read_records(file, bits=bits, reverse=reverse, register=register) for file in files
    ]
    is_one_file_of_several_runs = len(files) == 1 and len(records_by_file[0]) != 1
    needs_one_estimate = run is not None or output_options.plot or out
    if is_one_file_of_several_runs and not needs_one_estimate:
        estimates = [upea.analyze(record, **options) for record in records_by_file[0]]
        output_options.check_applies_to(estimates[0])
        _list_runs(estimates, as_json=output_options.as_json)
        return
    pooled = reduce(operator.add, (pick_run(records, run) for records in records_by_file))
    estimate = upea.analyze(pooled, **options)
    output_options.check_applies_to(estimate)
    if out is not None:
        estimate.record.save(out, overwrite=output_options.overwrite)
    output.show(estimate, output_options)


def _list_runs(estimates: list[Estimate], *, as_json: bool) -> None:
    """Print the estimate of each run in a file, and each warning once, with the runs it is for."""
    from upea.cli import output
    from upea.formatting import interval_name, table, with_interval

    numbered = list(enumerate(estimates))
    if as_json:
        output.print_json({"runs": [estimate.to_dict() for estimate in estimates]})
    else:
        lines = [
            (f"run {run}", with_interval(estimate.value, estimate.stderr, estimate.interval))
            for run, estimate in numbered
        ]
        print(table(lines))
        name = interval_name(estimates[0].confidence)
        output.print_diagnostic("shown", f"each value ± one standard error, with its {name}")
    distinct_warnings = dict.fromkeys(text for estimate in estimates for text in estimate.warnings)
    for text in distinct_warnings:
        runs = ", ".join(str(run) for run, estimate in numbered if text in estimate.warnings)
        output.print_diagnostic(f"warning (run {runs})", text)


@click.command()
@click.argument("record")
@click.option(
    "--timeout",
    type=click.FloatRange(0),
    help="Stop waiting after this many seconds. You can collect the same record again later.",
)
@click.option("--retry-failed", is_flag=True, help="Submit failed and cancelled jobs again.")
@click.option(
    "--give-up",
    is_flag=True,
    help="Submit no more jobs, and estimate from those that were already submitted.",
)
@click.option(
    "--max-qpu-seconds",
    type=click.IntRange(1),
    help="A new limit on the run's QPU time, in place of the one in backends.yaml.",
)
@click.option("--account", help="The name of the saved IBM account to log in with.")
@flags.backends_file
@flags.overwrite
@flags.output
@flags.survey_output
def collect(record: str, **options: Any) -> None:
    """Fetch the result of a run on IBM's service.

    RECORD is the JSON file that was saved when the run was submitted, for example with --no-wait.
    Any of its jobs that were never submitted are submitted now.
    """
    from upea.cli import output

    output_options = output.OutputOptions.pop_from(options, inputs=[record])
    del options["overwrite"]  # what remains are the options of `upea.collect`
    with output.printing_warnings():
        output.show(upea.collect(record, **options), output_options)


@click.command()
@flags.backends_file
@flags.as_json
def backends(backends_file: str | None, as_json: bool) -> None:
    """List the simulators and devices that --backend accepts."""
    from upea.cli.output import print_json
    from upea.execution.catalog import list_backends
    from upea.formatting import table

    entries = list_backends(backends_file)
    if as_json:
        print_json({name: entry.model_dump() for name, entry in entries.items()})
    else:
        rows = [(name, f"{entry.kind:<5}  {entry.description}") for name, entry in entries.items()]
        print(table(rows))


@click.command()
@click.argument("folder", default="circuits")
def examples(folder: str) -> None:
    """Copy the example files that the manual uses.

    They go to FOLDER, which by default is "circuits". No existing file is replaced.
    """
    source = _PACKAGE_FOLDER / "circuits"
    if not source.is_dir():  # in a git checkout, the examples lie beside the package
        source = _PACKAGE_FOLDER.parent / "circuits"
    copied = 0
    try:
        for file in source.rglob("*.*"):
            target = Path(folder).expanduser() / file.relative_to(source)
            if not target.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)
                copied += 1
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Give a folder that you can write to"
        ) from None
    print(f"Copied {copied} files to {folder}.")
