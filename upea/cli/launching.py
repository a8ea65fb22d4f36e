"""Carry out the flags that the running commands share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

import upea
from upea.cli import flags

if TYPE_CHECKING:
    from upea.cli.output import Wanted
    from upea.launch import Launch
    from upea.problems.base import Problem
    from upea.records.record import Record

_FOR_ONE_FILE = ("out", "extend", "export", "compare", "no_wait", "ask_service", "t_count")


def run(
    problem: Problem, *, auto_ladder: bool, export: str | None, compare: bool, **options: Any
) -> None:
    """Carry out the flags that every kind of problem takes."""
    from upea.cli.output import Wanted

    wanted = Wanted.taken_from(options)
    how = {name: options.pop(name) for name in ("dry_run", "ask_service", "no_wait", "t_count")}
    if how["no_wait"] and compare:
        raise click.UsageError("--no-wait gives no result to plot or compare: collect it first")
    if compare and options["method"] == "pea":
        raise click.UsageError("--compare runs both methods: leave out --method")
    if auto_ladder and options["ladder"] is not None:
        raise click.UsageError("give only one of --ladder, --no-ladder and --auto-ladder")
    options = flags.given(options) | ({"ladder": "auto"} if auto_ladder else {})
    experiment = upea.Experiment(problem, **options)
    if compare and problem.needs_ladder:
        raise click.UsageError(f"{problem.needs_ladder} has no plain PEA to compare with")
    if compare and experiment.is_remote:
        raise click.UsageError("--compare would spend a second job: run --method pea by itself")
    if export is not None:
        upea.export(experiment.plan.programs[-1].circuit, export, overwrite=wanted.overwrite)

    def rivals(record: Record) -> Any:
        from upea.studies.methods import plain_pea

        return plain_pea(problem, record, options)

    launch(experiment, wanted, rivals=rivals if compare else None, **how)


def launch(
    planned: Launch,
    wanted: Wanted,
    *,
    dry_run: bool,
    ask_service: bool,
    no_wait: bool,
    t_count: bool = False,
    rivals: Callable[[Record], Any] | None = None,
) -> None:
    """Preview, submit or run."""
    from upea.analysis import conclude
    from upea.cli import output

    if no_wait and (wanted.plot or wanted.table or wanted.save_model):
        raise click.UsageError("--no-wait gives no result to plot or compare: collect it first")
    with output.early_warnings():
        if dry_run or ask_service or t_count:
            preview = planned.preview(ask_service=ask_service, t_count=t_count)
            output.show(preview, output.Wanted(wanted.as_json))
        elif no_wait:
            path = planned.submit()
            if wanted.as_json:
                ids = [job.id for job in upea.Record.load(path).jobs]
                output.print_json({"record": str(path), "job_ids": ids})
            else:
                print(f"Submitted. For the result: upea collect {path}")
        else:
            record = planned.run()
            output.show(conclude(record), wanted, rivals and rivals(record))


def run_series(
    files: Sequence[str],
    problems: Sequence[Problem],
    *,
    auto_ladder: bool,
    dry_run: bool,
    **options: Any,
) -> None:
    """Run a problem for each file, and give one table and one curve."""
    from upea.analysis import conclude
    from upea.cli import output

    wanted = output.Wanted.taken_from(options)
    if given := [name for name in _FOR_ONE_FILE if options.pop(name)]:
        raise click.UsageError(f"--{given[0].replace('_', '-')} takes one file at a time")
    options = flags.given(options) | ({"ladder": "auto"} if auto_ladder else {})
    first = options.pop("seed", None)
    # All are planned before any runs, and each has random numbers of its own.
    planned = [
        upea.Experiment(x, seed=None if first is None else first + n, **options)
        for n, x in enumerate(problems)
    ]
    with output.early_warnings():
        results = [each.preview() if dry_run else conclude(each.run()) for each in planned]
    output.show_series(files, results, wanted)
