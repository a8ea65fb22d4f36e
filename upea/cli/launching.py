"""Turn problems and the flags of `flags.running` into an experiment or a scan, and run it.

Some of those flags are options of `upea.Experiment`, and are passed on to it. The others, such as
--dry-run, --export and --compare, exist only on the command line and are carried out here. A scan
runs several problems in one submission: those of several files, or of one table's label column.

Plain PEA is textbook phase estimation, without upea's random offsets. It needs a register of
counting qubits. The alternative to a register is a ladder: a series of circuits that apply the
operator a growing number of times. A record holds a run's settings and measured counts.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import upea
from upea.cli import flags
from upea.errors import excerpt

if TYPE_CHECKING:
    from upea.cli.output import OutputOptions
    from upea.cli.scans import Sources
    from upea.launch import Launch
    from upea.problems.base import Problem
    from upea.records.record import Record
    from upea.reports.results import Estimate

# The flags that a scan refuses.
_SINGLE_PROBLEM_FLAGS = ("export", "compare")


def run(
    problem: Problem,
    *,
    auto_ladder: bool,
    export: str | None,
    compare: bool,
    dry_run: bool,
    ask_service: bool,
    no_wait: bool,
    t_count: bool,
    **options: Any,
) -> None:
    """Plan an experiment for the problem, and preview, submit or run it as the flags say.

    The keyword arguments are the values of the flags of the same names.
    """
    from upea.cli.output import OutputOptions

    output_options = OutputOptions.pop_from(options)
    if no_wait and compare:
        raise click.UsageError(
            "--no-wait exits before there is a result to compare: leave out --compare"
        )
    if compare and options["method"] == "pea":
        raise click.UsageError("--compare already runs both upea and pea: leave out --method")
    if output_options.table is not None:
        raise click.UsageError(
            "--table needs a scan, and this is a single problem: give several files, or use --json "
            "to get the numbers"
        )
    options = _experiment_options(options, auto_ladder=auto_ladder)
    experiment = upea.Experiment(problem, **options)
    if compare and problem.needs_ladder:
        raise click.UsageError(
            f"{problem.needs_ladder} has no plain PEA (textbook phase estimation) to compare "
            "with, since it works only without counting qubits: leave out --compare"
        )
    if compare and experiment.is_remote:
        raise click.UsageError(
            "--compare would spend QPU time on a second job on IBM's service: leave it out, and "
            "if you want that job, run the command again with --method pea"
        )
    if export is not None:
        upea.export(
            experiment.plan.programs[-1].circuit, export, overwrite=output_options.overwrite
        )

    def run_plain_pea(record: Record) -> Mapping[str, Estimate]:
        from upea.studies.methods import plain_pea

        return plain_pea(problem, record, options)

    launch(
        experiment,
        output_options,
        dry_run=dry_run,
        ask_service=ask_service,
        no_wait=no_wait,
        t_count=t_count,
        run_comparison=run_plain_pea if compare else None,
    )


def _experiment_options(flag_values: dict[str, Any], *, auto_ladder: bool) -> dict[str, Any]:
    """Return the flags that the user gave as options of `upea.Experiment`."""
    options = flags.given(flag_values)
    if auto_ladder and "ladder" in options:
        raise click.UsageError(
            "--ladder, --no-ladder and --auto-ladder exclude each other: give only one of them"
        )
    if auto_ladder:
        options["ladder"] = "auto"
    return options


def launch(
    experiment: Launch,
    output_options: OutputOptions,
    *,
    dry_run: bool,
    ask_service: bool,
    no_wait: bool,
    t_count: bool = False,
    run_comparison: Callable[[Record], Mapping[str, Estimate]] | None = None,
) -> None:
    """Preview, submit or run an experiment, a scan or a survey of a device, and print the outcome.

    Each of `dry_run`, `ask_service` and `t_count` asks for a preview, which runs nothing.
    `no_wait` submits the jobs to IBM's service and prints how to collect them. Otherwise the
    experiment runs, and `run_comparison` gets its record and returns other methods' estimates.
    """
    from upea.analysis import conclude
    from upea.cli import output

    if no_wait and (output_options.plot or output_options.table or output_options.save_model):
        raise click.UsageError(
            "--no-wait exits before there is a result to plot or save: give --plot, --table or "
            "--save-model to `upea collect` instead"
        )
    with output.printing_warnings():
        if dry_run or ask_service or t_count:
            preview = experiment.preview(ask_service=ask_service, t_count=t_count)
            output.show(preview, output.OutputOptions(as_json=output_options.as_json))
        elif no_wait:
            path = experiment.submit()
            if output_options.as_json:
                job_ids = [job.id for job in upea.Record.load(path).jobs]
                output.print_json({"record": str(path), "job_ids": job_ids})
            else:
                print(f"Submitted. For the result: upea collect {path}")
        else:
            record = experiment.run()
            result = conclude(record)
            compared = run_comparison(record) if run_comparison else None
            output.show(result, output_options, compared)


def run_files(files: Sequence[str], build: Callable[[Any], Problem], **options: Any) -> None:
    """Run the problem that `build` makes of one file's path, or those of several as a scan."""
    if len(files) == 1:
        run(build(Path(files[0])), **options)
        return
    from upea.cli.scans import Sources, labels_of
    from upea.records.schema import Origin

    paths = dict(zip(labels_of(files), map(Path, files), strict=True))
    _run_scan(Sources(paths, Origin(files=tuple(files))), build, **options)


def run_hamiltonians(
    files: Sequence[str],
    build: Callable[[Any], Problem],
    *,
    label_column: str | None,
    **options: Any,
) -> None:
    """Do as `run_files` does, but run a lone table that holds several Hamiltonians as a scan."""
    from upea.cli.output import print_diagnostic
    from upea.inputs.hamiltonians import Parsed, read_each

    if len(files) > 1:
        if label_column is not None:
            raise click.UsageError(
                "--label-column takes one file: join the tables, or run the command once for each"
            )
        run_files(files, build, **options)
        return
    content = read_each(Path(files[0]), label_column)
    if isinstance(content, Parsed):
        run(build(content), **options)
        return
    from upea.cli.scans import Sources
    from upea.formatting import counted
    from upea.records.schema import Origin

    # A mistyped label takes a term from its Hamiltonian, which the numbers of terms give away.
    count, fewest, most = len(content.members), min(content.sizes), max(content.sizes)
    terms = counted(most, "term") if fewest == most else f"{fewest} to {most} terms"
    print_diagnostic(
        "note",
        f"The column {excerpt(content.heading)} splits {files[0]} into "
        f"{counted(count, 'Hamiltonian')} of {terms}.",
    )
    origin = Origin(files=(files[0],) * count, column=content.heading)
    _run_scan(Sources(content.members, origin), build, **options)


def _run_scan(
    sources: Sources,
    build: Callable[[Any], Problem],
    *,
    auto_ladder: bool,
    dry_run: bool,
    ask_service: bool,
    no_wait: bool,
    t_count: bool,
    **options: Any,
) -> None:
    """Build and plan every problem, and only then preview, submit or run them all."""
    from upea.cli.output import OutputOptions
    from upea.cli.scans import FileScan

    output_options = OutputOptions.pop_from(options, inputs=sources.origin.files)
    for name in _SINGLE_PROBLEM_FLAGS:
        if options.pop(name):
            raise click.UsageError(
                f"--{name} takes one problem at a time: leave it out, or run the command once for "
                "each problem"
            )
    options = _experiment_options(options, auto_ladder=auto_ladder)
    launch(
        FileScan(sources.problems(build), sources.origin, **options),
        output_options,
        dry_run=dry_run,
        ask_service=ask_service,
        no_wait=no_wait,
        t_count=t_count,
    )
