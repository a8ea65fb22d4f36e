"""The commands built on estimates: of a device, of Shor's algorithm, and of studies."""

import math
import re
from functools import partial
from typing import Any

import click

import upea
from upea.cli import flags
from upea.cli.launching import launch, run


@flags.command()
@click.argument("operation")
@click.option("--qubits", required=True, type=flags.numbers, metavar="Q,...", help="Where it acts.")
@click.option("--between", nargs=2, metavar="A B", help="Two eigenstates, as labels or files.")
@flags.running
def angle(operation: str, qubits: list[int], between: Any, **options: Any) -> None:
    """Measure the angle of a device's own operation.

    OPERATION is a gate's name, a wait such as 1us, or a file of native gates and delays.
    """
    from qiskit.circuit import Delay

    wait = re.fullmatch(r"(\d+\.?\d*) ?(ns|us|ms)", operation.replace("µ", "u"))
    given = Delay(float(wait[1]), wait[2]) if wait else operation
    run(upea.AngleProblem(given, qubits, between=between), **options)


@flags.command()
@click.option("--backend", required=True, help="A name from `upea backends`.")
@click.option("--qubits", type=flags.numbers, metavar="Q,...", help="Default: the whole chip.")
@click.option("--quantities", type=flags.numbers, help="Of detuning,zz,sx,cz,cz_local.")
@click.option("--shots", type=int, help="For each quantity. Default: 4096.")
@click.option("--seed", type=int, help="Fixes offsets and simulation.")
@click.option("--noise-scale", type=float, help="Multiply the backend's noise.")
@click.option("--confidence", type=float, help="Of the intervals. Default: 0.95.")
@flags.backends_file
@flags.saving
@flags.dry_run
@flags.remote
@flags.output
@flags.report
def characterize(backend: str, qubits: list[int] | None, quantities: Any, **options: Any) -> None:
    """Measure detunings, ZZ, pulse angles and CZ phases across a chip."""
    from upea.cli.output import Wanted

    wanted = Wanted.taken_from(options)
    how = {name: options.pop(name) for name in ("dry_run", "ask_service", "no_wait")}
    survey = upea.Survey(backend, qubits, quantities=quantities, **flags.given(options))
    launch(survey, wanted, **how)


@click.command()
@click.argument("base", type=int)
@click.argument("modulus", type=int)
@flags.shor
@flags.saving
def order(base: int, modulus: int, **options: Any) -> None:
    """Find the order of BASE modulo MODULUS."""
    _run(upea.find_order, (base, modulus), (base, modulus), **options)


@click.command()
@click.argument("number", type=int)
@flags.shor
def factor(number: int, **options: Any) -> None:
    """Find the prime factors of NUMBER."""
    odd = abs(number) // (number & -number or 1)
    # Every base costs the same, so a dry run takes the first that has an order.
    base = next(each for each in range(2, odd + 4) if math.gcd(each, odd) == 1 or not odd)
    _run(upea.factor, (number,), (base, odd), **options)


def _run(
    function: Any, arguments: tuple[int, ...], previewed: tuple[int, int], **options: Any
) -> None:
    from upea.cli import output

    wanted, t_count = output.Wanted.taken_from(options), options.pop("t_count")
    if options.pop("dry_run") or t_count:
        function, arguments = partial(upea.preview_order, t_count=t_count), previewed
    with output.early_warnings():
        output.show(function(*arguments, **flags.given(options)), wanted)


@click.command()
@click.option("--out", required=True, metavar="DIR", help="Where the figures and tables go.")
@click.option("--trials", type=int, default=2**16, show_default=True, help="For each point.")
@click.option("--seed", type=int, default=0, show_default=True)
def paper(out: str, trials: int, seed: int) -> None:
    """Redraw the paper's figures, and test its claims."""
    for claim in upea.studies.reproduce_paper(out, trials=trials, seed=seed).claims.itertuples():
        print(f"{claim.verdict!s:<5}  {claim.claim!s}\n       {claim.measured!s}")


@click.command()
@click.argument("study")
@click.option("--out", required=True, metavar="DIR", help="Where trials and the table go.")
@click.option("--workers", type=int, help="Local processes. Default: one a core.")
@click.option("--dask", metavar="ADDRESS", help="Run on this Dask scheduler instead.")
def sweep(study: str, out: str, workers: int | None, dask: str | None) -> None:
    """Compare methods under noise, as a YAML file describes. Run it again to resume."""
    from upea.reports.text import printable

    arguments = upea.studies.read_study(study)
    table = upea.studies.sweep(**arguments, out=out, workers=workers, dask=dask)
    shown = table.loc[:, :"coverage"].filter(regex=r"(?<!_se)$")
    shown = shown.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
    print(shown.to_string(index=False, float_format="{:.3g}".format))
