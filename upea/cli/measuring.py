"""The commands that measure a device's own gates."""

from __future__ import annotations

import re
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
def angle(
    operation: str, qubits: list[int], between: tuple[str, str] | None, **options: Any
) -> None:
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
@click.option(
    "--quantities",
    type=flags.numbers,
    metavar="NAME,...",
    help="Of detuning, zz, sx, cz and cz_local.",
)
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
    launch(
        upea.Survey(backend, qubits, quantities=quantities, **flags.given(options)), wanted, **how
    )


COMMANDS = (angle, characterize)
