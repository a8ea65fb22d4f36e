"""The commands that read records and backends.yaml, or copy the example files."""

import operator
import shutil
from functools import reduce
from pathlib import Path
from typing import Any

import click

import upea
from upea.cli import flags
from upea.errors import InputError

_PACKAGE = Path(__file__).parent.parent


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--bits", type=int, help="The register's size, for hex or integer outcomes.")
@click.option("--reverse", is_flag=True, help="Read the outcomes' bits the other way round.")
@click.option("--run", type=int, help="Which of a file's runs, from 0. Default: list them all.")
@click.option("--register", type=flags.number_or_text, help="The phase's one: 0 is rightmost.")
@click.option("--noiseless", is_flag=True, help="The data had no noise. Default: allow for some.")
@flags.analysis
@click.option("--out", metavar="RECORD", help="Save the record, pooled if there are several.")
@flags.switch("--overwrite", "Replace an existing file.")
@flags.output
@flags.report
def analyze(files: list[str], bits: int | None, reverse: bool, **options: Any) -> None:
    """Analyse a record, or anyone's counts, Grover data or Hadamard tests.

    Several files of one problem are pooled.
    """
    from upea.cli import output
    from upea.inputs.outcomes import pick_run, read_records
    from upea.reports.text import table

    wanted = output.Wanted.taken_from(options)
    run, register = options.pop("run"), options.pop("register")
    out, overwrite = options.pop("out"), bool(options.pop("overwrite"))
    found = [read_records(file, bits=bits, reverse=reverse, register=register) for file in files]
    if len(files) > 1 or len(found[0]) == 1 or run is not None or wanted.plot or out:
        pooled = reduce(operator.add, (pick_run(records, run) for records in found))
        estimate = upea.analyze(pooled, **options)
        if out is not None:
            estimate.record.save(out, overwrite=overwrite)
        output.show(estimate, wanted)
        return
    estimates = [upea.analyze(record, **options) for record in found[0]]
    if wanted.as_json:
        output.print_json({"runs": [estimate.to_dict() for estimate in estimates]})
    else:
        print(table([(f"run {n}", output.with_interval(each)) for n, each in enumerate(estimates)]))
    for text in dict.fromkeys(text for estimate in estimates for text in estimate.warnings):
        runs = ", ".join(str(n) for n, each in enumerate(estimates) if text in each.warnings)
        output.complain(f"warning (run {runs})", text)


@click.command()
@click.argument("record")
@click.option("--timeout", type=click.FloatRange(0), help="Stop waiting after so many seconds.")
@click.option("--retry-failed", is_flag=True, help="Submit failed and cancelled jobs again.")
@click.option("--give-up", is_flag=True, help="Do without the jobs that are not yet submitted.")
@click.option("--max-qpu-seconds", type=click.IntRange(1), help="A new cap for the run.")
@click.option("--account", help="The name of the saved account to log in with.")
@flags.backends_file
@flags.output
@flags.report
def collect(record: str, **options: Any) -> None:
    """Finish a run on IBM's service from its record."""
    from upea.cli import output

    wanted = output.Wanted.taken_from(options)
    with output.early_warnings():
        output.show(upea.collect(record, **options), wanted)


@click.command()
@flags.backends_file
@flags.as_json
def backends(backends_file: str | None, as_json: bool) -> None:
    """List the named backends."""
    from upea.cli.output import print_json
    from upea.execution.catalog import list_backends
    from upea.reports.text import table

    entries = list_backends(backends_file)
    if as_json:
        print_json({name: entry.model_dump() for name, entry in entries.items()})
    else:
        print(table([(name, f"{e.kind:<5}  {e.description}") for name, e in entries.items()]))


@click.command()
@click.argument("folder", default="circuits")
def examples(folder: str) -> None:
    """Copy the manual's example files to a folder. Files that are there already are kept."""
    source = _PACKAGE / "circuits"
    source = source if source.is_dir() else _PACKAGE.parent / "circuits"  # in a checkout
    copied = 0
    try:
        for file in source.rglob("*.*"):
            target = Path(folder).expanduser() / file.relative_to(source)
            if not target.exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)
                copied += 1
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    print(f"Copied {copied} files to {folder}.")
