"""The commands that measure a device's errors, run Shor's algorithm, and run studies.

The docstring of each command is its help page.
"""

import re
from typing import Any

import click

import upea
from upea.cli import flags
from upea.cli.launching import launch, run
from upea.errors import InputError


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
    "each gate or wait is repeated.",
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
@click.option("--out", required=True, metavar="DIR", help="The folder for the figures and tables.")
@click.option(
    "--trials",
    type=int,
    default=2**16,
    show_default=True,
    help="The number of simulated estimates behind each point of a figure.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="The seed of all the trials.")
def paper(out: str, trials: int, seed: int) -> None:
    """Reproduce the paper behind upea, and test its claims.

    The paper is "Unbiased Quantum Phase Estimation", by Xi Lu and Hongwei Lin. Its figures are
    redrawn, and each claim is printed with a verdict and with what was measured.
    """
    reproduction = upea.studies.reproduce_paper(out, trials=trials, seed=seed)
    for claim in reproduction.claims.itertuples():
        print(f"{claim.verdict!s:<5}  {claim.claim!s}\n       {claim.measured!s}")


@click.command()
@click.argument("study")
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    help="The folder for the finished trials (trials.jsonl) and the results (table.csv).",
)
@click.option("--workers", type=int, help="The number of processes. Default: one for each core.")
@click.option(
    "--dask",
    metavar="ADDRESS",
    help="Run on the Dask scheduler at this address, in place of local processes.",
)
def sweep(study: str, out: str, workers: int | None, dask: str | None) -> None:
    """Compare estimation methods over many simulated runs.

    STUDY is a YAML file that lists the problems, methods, backends and sizes to combine, such as
    circuits/study.yaml from `upea examples`. To resume an interrupted sweep, run the same command
    again.
    """
    from upea.formatting import printable

    arguments = upea.studies.read_study(study)
    table = upea.studies.sweep(**arguments, out=out, workers=workers, dask=dask)
    # To fit a terminal, leave out the costs, and the standard errors, whose names end in "_se".
    # table.csv has every column. The rms bias keeps its error, as noise alone can make it positive.
    leading_columns = table.loc[:, :"coverage"].filter(regex=r"(?<!_se)$").columns
    shown = table[[*leading_columns, "rms_bias", "rms_bias_se", "powers"]]
    shown = shown.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    print(shown.to_string(index=False, float_format="{:.3g}".format))
