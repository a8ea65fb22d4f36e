"""The commands that measure a device's errors, run Shor's algorithm, and run studies.

The docstring of each command is its help page.
"""

import math
import re
from pathlib import Path
from typing import Any

import click

import upea
from upea.cli import flags
from upea.cli.launching import launch, run
from upea.errors import InputError

_NO_FOLDER = "Missing option '--out': give a folder for the results."


@flags.command()
@click.argument("operation")
@click.option(
    "--qubits",
    required=True,
    type=flags.comma_list,
    metavar="Q,...",
    help="The physical qubits that the operation acts on.",
)
@click.option(
    "--between",
    nargs=2,
    metavar="A B",
    help="Two eigenstates of the operation, as labels such as 10 and 11 or as files. The result "
    "is the phase that B gains relative to A. On one qubit they can be left out.",
)
@flags.running
def angle(operation: str, qubits: list[int], between: Any, **options: Any) -> None:
    """Measure the rotation angle of a device's gate or delay.

    OPERATION is the name of a native gate such as sx, a delay such as 1us, or a file with a
    circuit of native gates and delays. The result is in radians.
    """
    from qiskit.circuit import Delay

    duration = re.fullmatch(r"(\d+\.?\d*) ?(ns|us|ms)", operation.replace("µ", "u"))
    measured = Delay(float(duration[1]), duration[2]) if duration else operation
    run(upea.AngleProblem(measured, qubits, between=between), **options)


@flags.command()
@click.option("--backend", required=True, help=flags.BACKEND_HELP)
@click.option(
    "--qubits",
    type=flags.comma_list,
    metavar="Q,...",
    help="The qubits to measure, along with the couplers between them. Default: the whole chip.",
)
@click.option(
    "--quantities",
    type=flags.comma_list,
    metavar="NAME,...",
    help="What to measure: any of detuning, zz, sx, cz and cz_local. Default: all of them.",
)
@click.option(
    "--earlier",
    metavar="RECORD",
    help="An earlier survey of this device, saved with --out. Its measured decays set how often "
    "each gate or delay is repeated.",
)
@click.option("--shots", type=int, help="The number of shots for each quantity. Default: 4096.")
@click.option(
    "--seed", type=int, help="Seed the random offsets and the simulator, to make a run repeatable."
)
@flags.noise_scale
@click.option("--confidence", type=float, help="The intervals' confidence level. Default: 0.95.")
@flags.backends_file
@flags.saving
@flags.dry_run
@flags.remote
@flags.output
@flags.survey_output
def characterize(
    backend: str,
    qubits: list[int] | None,
    quantities: Any,
    dry_run: bool,
    ask_service: bool,
    no_wait: bool,
    **options: Any,
) -> None:
    """Measure the coherent errors of a chip's qubits and couplers.

    This survey gives each qubit's frequency error (detuning) and the error in the angle of its sx
    pulse (sx). For each coupler it gives the static ZZ interaction (zz), the error in the CZ
    gate's conditional phase (cz), and the phases that this gate adds to each qubit (cz_local).
    """
    from upea.cli.output import OutputOptions

    output_options = OutputOptions.pop_from(options)
    survey = upea.Survey(backend, qubits, quantities=quantities, **flags.given(options))
    if output_options.save_model is not None:
        survey._check_twin_is_possible()
    launch(survey, output_options, dry_run=dry_run, ask_service=ask_service, no_wait=no_wait)


@click.command()
@click.argument("earlier")
@click.argument("later")
@click.option("--table", metavar="FILE", help="Save the changes as a table (.csv or .json).")
@flags.overwrite
@flags.output
def compare(earlier: str, later: str, **options: Any) -> None:
    """Show what changed between two surveys of a device.

    EARLIER and LATER are records that `upea characterize` saved with --out. Each change is the
    value in LATER minus that in EARLIER. The plot is a map of the changes.
    """
    from upea.cli import output

    output_options = output.OutputOptions.pop_from(options)
    reports: list[Any] = []
    for path in (earlier, later):
        record = upea.Record.load(path)
        if record.runs[0].chip is None:
            raise InputError(
                f"{path} holds an estimate and not a survey: give two records that `upea "
                "characterize` saved with --out"
            )
        reports.append(upea.analyze(record))
    before, after = reports
    output.show(after._changes_since(before), output_options)


@click.command()
@click.argument("base", type=int)
@click.argument("modulus", type=int)
@flags.shor
@flags.saving
def order(base: int, modulus: int, dry_run: bool, t_count: bool, **options: Any) -> None:
    """Find the order of BASE modulo MODULUS with Shor's algorithm.

    The order is the smallest r > 0 for which BASE^r is 1 modulo MODULUS.
    """
    from upea.cli import output

    output_options = output.OutputOptions.pop_from(options)
    options = flags.given(options)
    with output.printing_warnings():
        if dry_run or t_count:
            preview = upea.preview_order(base, modulus, t_count=t_count, **options)
            output.show(preview, output_options)
        else:
            output.show(upea.find_order(base, modulus, **options), output_options)


@click.command()
@click.argument("number", type=int)
@flags.shor
def factor(number: int, dry_run: bool, t_count: bool, **options: Any) -> None:
    """Find the prime factors of NUMBER with Shor's algorithm."""
    from upea.cli import output

    output_options = output.OutputOptions.pop_from(options)
    options = flags.given(options)
    with output.printing_warnings():
        if (dry_run or t_count) and (number < 2 or _odd_part(number) == 1):
            # A power of 2 needs no circuit, so its factors are all that there is to show.
            output.show(upea.factor(number, **options), output_options)
        elif dry_run or t_count:
            # Factors of 2 are removed classically, so the quantum work is order finding modulo
            # the odd part. The dry run uses the base 2, which has an order modulo any odd number.
            preview = upea.preview_order(2, _odd_part(number), t_count=t_count, **options)
            output.show(preview, output_options)
        else:
            output.show(upea.factor(number, **options), output_options)


def _odd_part(number: int) -> int:
    """Return a positive number with all its factors of 2 divided out."""
    largest_power_of_two = number & -number
    return number // largest_power_of_two


@click.command()
@click.option(
    "--out",
    metavar="DIR",
    help="The folder for the figures and tables. It is required, except for a dry run.",
)
@click.option(
    "--trials",
    type=int,
    help="The number of simulated estimates behind each point of a figure. Default: 65536.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="The seed of all the trials.")
@click.option(
    "--backend",
    help="Measure the paper's comparison of PEA and UPEA on this simulator or device. All the "
    "options below need it.",
)
@click.option("--phases", type=int, help="The number of true phases, or 0 for none. Default: 32.")
@click.option(
    "--fractions", type=int, help="The number of marked fractions, or 0 for none. Default: 16."
)
@click.option(
    "--shots",
    type=int,
    help="The shots of each method at each true value. Default: 8192, or fewer on a small chip.",
)
@click.option("--bits", type=int, help="The number of counting qubits. Default: 4.")
@flags.noise_scale
@flags.backends_file
@flags.switch("--overwrite", "Run again, even if the folder already holds a run's record.")
@flags.dry_run
@flags.remote
@flags.as_json
def paper(
    out: str | None, trials: int | None, seed: int, backend: str | None, **options: Any
) -> None:
    """Reproduce the paper behind upea, and test its claims.

    The paper is "Unbiased Quantum Phase Estimation", by Xi Lu and Hongwei Lin. Its figures are
    redrawn, and each claim is printed with a verdict and with what was measured.

    With --backend, its figures 4, 5 and 7 are measured there in one submission. To finish that run
    after an interruption or after --no-wait, give the same command again, without --no-wait.
    """
    if backend is not None:
        if trials is not None:
            raise click.UsageError("--trials is for the simulated figures: give --shots instead")
        _paper_on_device(backend, out, seed=seed, **options)
        return
    for flag in click.get_current_context().command.params:
        value = options.get(flag.name or "")
        if value is not None and value is not False:
            raise click.UsageError(f"{flag.opts[0]} is for a run on a backend: add --backend")
    if out is None:
        raise click.UsageError(_NO_FOLDER)
    reproduction = upea.studies.reproduce_paper(out, seed=seed, **flags.given({"trials": trials}))
    print(reproduction)


def _paper_on_device(
    backend: str,
    out: str | None,
    *,
    backends_file: str | None,
    overwrite: bool | None,
    dry_run: bool,
    ask_service: bool,
    no_wait: bool,
    as_json: bool,
    **design: Any,
) -> None:
    """Preview, submit, run or finish the paper's comparison, as the flags say."""
    from upea.analysis import conclude
    from upea.cli import output
    from upea.studies.paper.device import PaperOnDevice, record_in

    design, output_options = flags.given(design), output.OutputOptions(as_json)
    if dry_run or ask_service:
        study = PaperOnDevice(backend, backends_file=backends_file, **design)
        launch(study, output_options, dry_run=True, ask_service=ask_service, no_wait=False)
        return
    if out is None:
        raise click.UsageError(_NO_FOLDER)
    with output.printing_warnings():
        record = record_in(
            out, backend, backends_file, design, overwrite=bool(overwrite), wait=not no_wait
        )
        if isinstance(record, Path):
            _print_submitted([record], as_json=as_json)
            return
        report: Any = conclude(record)
    output.show(report, output_options)
    report.save(out)


def _print_submitted(paths: list[Path], *, as_json: bool = False) -> None:
    """Say how to finish a study whose jobs are in IBM's queue, or print its one record as JSON."""
    from upea.cli.output import print_json

    if as_json:
        job_ids = [job.id for job in upea.Record.load(paths[0]).jobs]
        print_json({"record": str(paths[0]), "job_ids": job_ids})
        return
    for path in paths:
        print(f"Submitted. To fetch the shots: upea collect {path}")
    print("For the finished study, give the same command again, without --no-wait.")


@click.command()
@click.argument("study")
@click.option(
    "--out",
    metavar="DIR",
    help="The folder for the finished trials (trials.jsonl) and the results (table.csv). It is "
    "required, except for a dry run.",
)
@click.option("--workers", type=int, help="The number of processes. Default: one for each core.")
@click.option(
    "--dask",
    metavar="ADDRESS",
    help="Run on the Dask scheduler at this address, in place of local processes.",
)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Show the trials that are still to run and their QPU time, without running them.",
)
@click.option("--no-wait", is_flag=True, help="Submit the trials for IBM's service, and exit.")
def sweep(study: str, out: str | None, dry_run: bool, no_wait: bool, **options: Any) -> None:
    """Compare estimation methods over many runs, on simulators or on a device.

    STUDY is a YAML file that lists the problems, methods, backends and sizes to combine, such as
    circuits/study.yaml from `upea examples`. To resume an interrupted sweep, run the same command
    again. The trials for IBM's service are one submission, and none is ever submitted twice.
    """
    from upea.cli import output
    from upea.formatting import printable

    if out is None and not dry_run:
        raise click.UsageError(_NO_FOLDER)
    arguments = upea.studies.read_study(study) | options
    with output.printing_warnings():
        table = upea.studies.sweep(**arguments, out=out, dry_run=dry_run, wait=not no_wait)
    if no_wait:
        _print_submitted(list(map(Path, table["record"])))
        return
    if dry_run:
        _print_costs(table)
        return
    # To fit a terminal, leave out the costs, and the standard errors, whose names end in "_se".
    # table.csv has every column. The rms bias keeps its error, as noise alone can make it positive.
    leading_columns = table.loc[:, :"coverage"].filter(regex=r"(?<!_se)$").columns
    shown = table[[*leading_columns, "warned", "rms_bias", "rms_bias_se", "powers"]]
    shown = shown.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    print(shown.to_string(index=False, float_format="{:.3g}".format))


def _print_costs(costs: Any) -> None:
    """Print the table of a sweep's dry run: a line for each backend, and then the warnings."""
    from upea.cli.output import print_diagnostic
    from upea.formatting import counted, table

    lines = []
    for row in costs.itertuples():
        text = f"{counted(row.trials, 'trial')} and {counted(row.shots, 'shot')} to run"
        if not math.isnan(row.qpu_seconds):
            text += f"; QPU time about {row.qpu_seconds:.1f} s, in {counted(int(row.jobs), 'job')}"
        lines.append((row.backend, text))
    print(table(lines))
    for row in costs.itertuples():
        for text in row.warnings:
            print_diagnostic("warning", f"{row.backend}: {text}")
