"""The commands that run a problem."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

import upea
from upea.cli import flags
from upea.cli.launching import run, run_series


@flags.command()
@click.argument("file")
@flags.state
@flags.running
def phase(file: str, state: str | None, **options: Any) -> None:
    """Estimate the phase of a unitary.

    FILE holds OpenQASM 2 or 3, QPY, or a matrix as .npy or text.
    """
    run(upea.PhaseProblem(Path(file), state), **options)


@flags.command()
@click.argument("file", required=False)
@click.option("--expr", help='A Boolean expression, such as "a & (b | c)".')
@click.option("--variables", type=flags.number_or_text, help="Their number, or names as a,b,c.")
@click.option("--flag-qubit", type=int, help="The output qubit of a bit-flip oracle.")
@flags.textbook
@flags.running
def count(file: str | None, expr: str | None, textbook: bool, **options: Any) -> None:
    """Count the inputs that satisfy a formula.

    FILE holds DIMACS CNF, an expression, or an oracle circuit.
    """
    if (file is None) == (expr is None):
        raise click.UsageError("give either FILE or --expr")
    shape = {name: options.pop(name) for name in ("variables", "flag_qubit")}
    oracle = Path(file) if file else expr or ""
    run(upea.CountProblem(oracle, textbook=textbook, **shape), **options)


@flags.command()
@click.argument("file")
@click.option("--objective", required=True, multiple=True, help="The qubits to read, as 0 or 0,2.")
@click.option("--good", multiple=True, help="A good outcome, as bits. Default: all ones.")
@click.option("--scale", type=float, default=1.0, help="Report shift + scale * probability.")
@click.option("--shift", type=float, default=0.0)
@flags.textbook
@flags.running
def amplitude(file: str, objective: list[str], good: list[str], **options: Any) -> None:
    """Estimate the probability of an outcome.

    FILE holds the circuit, or the vector, of the state.
    """
    qubits: Any = flags.numbers(" ".join(objective))
    shape = {name: options.pop(name) for name in ("scale", "shift", "textbook")}
    run(upea.AmplitudeProblem(Path(file), qubits, good=good or None, **shape), **options)


@flags.command()
@click.argument("file")
@click.option("--state", required=True, help="A label such as 0011, a dict of them, or a file.")
@flags.running
def expect(file: str, state: str, **options: Any) -> None:
    """Estimate the mean of an observable in a state.

    FILE holds Pauli terms, a matrix, or a molecule's integrals.
    """
    run(upea.ExpectationProblem(Path(file), state), **options)


@flags.command()
@click.argument("file")
@click.option("--state", required=True, help="A label such as 0011, a dict of them, or a file.")
@click.option("--other", required=True, help="The second state, whose level is the upper one.")
@flags.active_space
@flags.running
def gap(file: str, state: str, other: str, active_space: Any, **options: Any) -> None:
    """Estimate the gap between the heaviest levels of two states.

    FILE holds the Hamiltonian, as for `upea energy`.
    """
    run(upea.GapProblem(Path(file), state, other, active_space=active_space), **options)


@flags.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@flags.state
@flags.active_space
@click.option("--energy-range", type=float, nargs=2, help="A range that holds the state's levels.")
@click.option("--evolution", type=click.Choice(["auto", "exact", "trotter"]), default="auto")
@click.option("--order", type=int, help="Of the product formula: 1, 2 (default), 4 or 6.")
@click.option("--steps", type=int, help="Trotter steps in each U.")
@click.option("--tolerance", type=float, help="Choose the steps for this Trotter error.")
@flags.switch("--taper/--no-taper", "Drop the qubits that symmetries fix. Default: under noise.")
@flags.switch("--extrapolate/--no-extrapolate", "Fit Trotter step 0. Default: on a noisy ladder.")
@flags.switch("--reference/--no-reference", "Use no controlled evolution. Default: where better.")
@flags.running
def energy(files: list[str], state: str | None, **options: Any) -> None:
    """Estimate the energy levels of a Hamiltonian.

    FILE holds FCIDUMP integrals, a matrix, or Pauli terms as text, CSV or JSON. Several files
    give one table, and with --plot a curve.
    """
    from upea.evolution.options import EvolutionOptions

    names = ("active_space", "energy_range", *(each.name for each in fields(EvolutionOptions)))
    shape = flags.given({name: options.pop(name) for name in names})
    problems = [upea.EnergyProblem(Path(file), state, **shape) for file in files]
    if len(files) == 1:
        run(problems[0], **options)
    else:
        run_series(files, problems, **options)
