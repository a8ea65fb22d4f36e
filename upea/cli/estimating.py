"""The commands that run a problem."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import upea
from upea.cli import flags

if TYPE_CHECKING:
    from upea.cli.output import Wanted
    from upea.launch import Launch
    from upea.problems.base import Problem
    from upea.records.record import Record


@click.command()
@click.argument("file")
@flags.state
@flags.running
def phase(file: str, state: str | None, **options: Any) -> None:
    """Estimate the phase of a unitary.

    FILE holds OpenQASM 2 or 3, QPY, or a matrix as .npy or text.
    """
    run(upea.PhaseProblem(Path(file), state), **options)


@click.command()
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
    run(
        upea.CountProblem(Path(file) if file else expr or "", textbook=textbook, **shape), **options
    )


@click.command()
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
    qubits: Any = [
        flags.number_or_text(q) for text in objective for q in text.replace(",", " ").split()
    ]
    shape = {name: options.pop(name) for name in ("scale", "shift", "textbook")}
    run(upea.AmplitudeProblem(Path(file), qubits, good=good or None, **shape), **options)


@click.command()
@click.argument("file")
@flags.state
@click.option(
    "--active-space", type=int, nargs=2, help="A molecule's active electrons and orbitals."
)
@click.option("--energy-range", type=float, nargs=2, help="A range that holds the state's levels.")
@click.option("--evolution", type=click.Choice(["auto", "exact", "trotter"]), default="auto")
@click.option("--order", type=int, help="Of the product formula: 1, 2 (default), 4 or 6.")
@click.option("--steps", type=int, help="Trotter steps in each U.")
@click.option("--tolerance", type=float, help="Choose the steps for this Trotter error.")
@flags.switch("--taper/--no-taper", "Drop the qubits that symmetries fix. Default: under noise.")
@flags.switch("--extrapolate/--no-extrapolate", "Fit Trotter step 0. Default: on a noisy ladder.")
@flags.running
def energy(file: str, state: str | None, **options: Any) -> None:
    """Estimate the energy levels of a Hamiltonian.

    FILE holds FCIDUMP integrals, a matrix, or Pauli terms as text, CSV or JSON.
    """
    names = ("active_space", "energy_range", "evolution", "order", "steps", "tolerance")
    shape = flags.given({name: options.pop(name) for name in (*names, "taper", "extrapolate")})
    run(upea.EnergyProblem(Path(file), state, **shape), **options)


def run(
    problem: Problem, *, auto_ladder: bool, export: str | None, compare: bool, **options: Any
) -> None:
    """Carry out the flags that every kind of problem takes."""
    from upea.cli.output import Wanted

    wanted = Wanted.taken_from(options)
    how = {name: options.pop(name) for name in ("dry_run", "ask_service", "no_wait")}
    if how["no_wait"] and compare:
        raise click.UsageError("--no-wait gives no result to plot or compare: collect it first")
    if compare and options["method"] == "pea":
        raise click.UsageError("--compare runs both methods: leave out --method")
    if auto_ladder and options["ladder"] is not None:
        raise click.UsageError("give only one of --ladder, --no-ladder and --auto-ladder")
    options = flags.given(options) | ({"ladder": "auto"} if auto_ladder else {})
    experiment = upea.Experiment(problem, **options)
    if compare and (experiment.is_remote or problem.needs_ladder):
        raise click.UsageError(
            f"{problem.needs_ladder} has no plain PEA to compare with"
            if problem.needs_ladder
            else "--compare would spend a second job: run --method pea by itself"
        )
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
    rivals: Callable[[Record], Any] | None = None,
) -> None:
    """Preview, submit or run."""
    from upea.analysis import conclude
    from upea.cli import output

    if no_wait and (wanted.plot or wanted.table or wanted.save_model):
        raise click.UsageError("--no-wait gives no result to plot or compare: collect it first")
    with output.early_warnings():
        if dry_run or ask_service:
            output.show_preview(planned.preview(ask_service=ask_service), wanted.as_json)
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


COMMANDS = (phase, count, amplitude, energy)
