"""Turn a problem and the flags of `flags.running` into an experiment, run it and show the result.

Some of those flags are options of `upea.Experiment`, and are passed on to it. The others, such as
--dry-run, --export and --compare, exist only on the command line and are carried out here.

Plain PEA is textbook phase estimation, without upea's random offsets. It needs a register of
counting qubits. The alternative to a register is a ladder: a series of circuits that apply the
operator a growing number of times. A record holds a run's settings and measured counts.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

import upea
from upea.cli import flags

if TYPE_CHECKING:
    from upea.cli.output import OutputOptions
    from upea.launch import Launch
    from upea.problems.base import Problem
    from upea.records.record import Record
    from upea.reports.results import Estimate

# The flags that `upea energy` refuses when it is given several files.
_SINGLE_FILE_FLAGS = ("out", "extend", "export", "compare", "no_wait", "ask_service", "t_count")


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
    if auto_ladder and options["ladder"] is not None:
        raise click.UsageError(
            "--ladder, --no-ladder and --auto-ladder exclude each other: give only one of them"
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
    """Preview, submit or run an experiment or a survey of a device, and print the outcome.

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


def run_series(
    files: Sequence[str],
    problems: Sequence[Problem],
    *,
    auto_ladder: bool,
    dry_run: bool,
    **options: Any,
) -> None:
    """Run or preview the problem of each file, and show all results in one table and one plot."""
    from upea.analysis import conclude
    from upea.cli import output

    output_options = output.OutputOptions.pop_from(options)
    for name in _SINGLE_FILE_FLAGS:
        if options.pop(name):
            flag = "--" + name.replace("_", "-")
            raise click.UsageError(
                f"{flag} takes one file at a time: leave it out, or run the command once for "
                "each file"
            )
    options = _experiment_options(options, auto_ladder=auto_ladder)
    first_seed = options.pop("seed", None)
    # Every experiment is created before any runs, so that bad options cost no shots. Each has a
    # seed of its own, so that the statistical errors of the results are independent.
    experiments = []
    for index, problem in enumerate(problems):
        seed = None if first_seed is None else first_seed + index
        experiments.append(upea.Experiment(problem, seed=seed, **options))
    with output.printing_warnings():
        results = [
            experiment.preview() if dry_run else conclude(experiment.run())
            for experiment in experiments
        ]
    output.show_series(files, results, output_options)
