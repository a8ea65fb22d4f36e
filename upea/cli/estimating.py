"""The commands that estimate a phase, a count, a probability, a mean, an energy or a gap.

Each builds a problem from its own arguments, and passes the flags that all of them share to
`launching`, which runs several files as a scan. The docstring of each command is its help page.
"""

from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import click

import upea
from upea.cli import flags
from upea.cli.launching import run, run_files, run_hamiltonians


@flags.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@flags.state
@flags.table
@flags.running
def phase(files: list[str], state: str | None, **options: Any) -> None:
    """Estimate the phase of an eigenvalue of a unitary.

    FILE holds the unitary, as a circuit (OpenQASM 2 or 3, or QPY) or as a matrix (.npy or text).
    Give its eigenstate with --state. The result is the φ in the eigenvalue exp(2πiφ), from 0 to 1.

    Several files run as one scan, which gives a line for each.
    """
    run_files(files, lambda unitary: upea.PhaseProblem(unitary, state), **options)


@flags.command()
@click.argument("file", required=False)
@click.option("--expr", help='A Boolean expression, such as "a & (b | c)", in place of FILE.')
@click.option(
    "--variables",
    type=flags.number_or_text,
    help="The number of input variables, or their names, such as a,b,c.",
)
@click.option(
    "--flag-qubit",
    type=int,
    help="The qubit that an oracle circuit flips for a satisfying input. Leave it out for an "
    "oracle that flips the sign instead.",
)
@flags.textbook
@flags.running
def count(
    file: str | None,
    expr: str | None,
    variables: Any,
    flag_qubit: int | None,
    textbook: bool,
    **options: Any,
) -> None:
    """Estimate how many inputs satisfy a Boolean formula.

    FILE holds a formula in DIMACS CNF format, a Boolean expression, or an oracle circuit.
    """
    if (file is None) == (expr is None):
        raise click.UsageError("exactly one formula is needed: give either FILE or --expr")
    oracle = Path(file) if file else expr or ""
    problem = upea.CountProblem(
        oracle, variables=variables, flag_qubit=flag_qubit, textbook=textbook
    )
    run(problem, **options)


@flags.command()
@click.argument("file")
@click.option(
    "--objective", required=True, multiple=True, help="The qubits to measure, such as 0 or 0,2."
)
@click.option(
    "--good",
    multiple=True,
    help="The outcome of those qubits whose probability you want, such as 01. Repeat the flag to "
    "add up several outcomes. Default: all ones.",
)
@click.option(
    "--scale", type=float, default=1.0, help="Report shift + scale * probability. Default: 1."
)
@click.option("--shift", type=float, default=0.0, help="The shift in that formula. Default: 0.")
@flags.textbook
@flags.running
def amplitude(
    file: str,
    objective: list[str],
    good: list[str],
    scale: float,
    shift: float,
    textbook: bool,
    **options: Any,
) -> None:
    """Estimate the probability of a measurement outcome.

    FILE holds the state to measure, as a circuit that prepares it or as a vector of amplitudes.
    """
    qubits: Any = flags.comma_list(" ".join(objective))
    problem = upea.AmplitudeProblem(
        Path(file), qubits, good=good or None, scale=scale, shift=shift, textbook=textbook
    )
    run(problem, **options)


@flags.command()
@click.argument("file")
@click.option("--state", required=True, help=f"The state: {flags.STATE_FORMATS}.")
@flags.running
def expect(file: str, state: str, **options: Any) -> None:
    """Estimate the expectation value of an observable in a state.

    FILE holds the observable, as a sum of Pauli terms, a matrix, or a molecule's integrals. Or
    it holds a function of the outcomes: a table with the columns state and value, a JSON dict from
    bit strings to values, or a list with one value for each basis state.
    """
    run(upea.ExpectationProblem(Path(file), state), **options)


@flags.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--state", help=f"A state near the lower level: {flags.STATE_FORMATS}.")
@click.option("--other", help="A state near the upper level, in the same formats.")
@click.option(
    "--singlet-triplet",
    is_flag=True,
    help="For a molecule, measure the lowest triplet's energy minus the lowest singlet's.",
)
@flags.active_space
@flags.label_column
@flags.table
@flags.running
def gap(
    files: list[str],
    state: str | None,
    other: str | None,
    singlet_triplet: bool,
    active_space: Any,
    **options: Any,
) -> None:
    """Estimate the gap between two energy levels of a Hamiltonian.

    FILE holds the Hamiltonian, as for `upea energy`. With no states, the result is the gap between
    its two lowest levels. Otherwise it is the energy of the eigenstate that overlaps most with
    --other, minus that of the eigenstate that overlaps most with --state.

    Several files, or a table with a column that tells several Hamiltonians apart, run as one scan.
    """
    build = partial(
        upea.GapProblem,
        state=state,
        other=other,
        active_space=active_space,
        singlet_triplet=singlet_triplet,
    )
    run_hamiltonians(files, build, **options)


@flags.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@flags.state
@flags.active_space
@click.option(
    "--energy-range",
    type=float,
    nargs=2,
    metavar="LOW HIGH",
    help="A range that contains every energy level present in the initial state. A narrower "
    "range gives a smaller error.",
)
@click.option(
    "--evolution",
    type=click.Choice(["auto", "exact", "trotter", "qubitization"]),
    default="auto",
    help="How to build the time evolution U = exp(-iHt): exactly, or from Trotter steps. "
    "Qubitization runs a quantum walk in its place, which has no Trotter error. Default: auto.",
)
@click.option("--order", type=int, help="The Trotter formula's order: 1, 2, 4 or 6. Default: 2.")
@click.option("--steps", type=int, help="The number of Trotter steps in each application of U.")
@click.option(
    "--tolerance",
    type=float,
    help="The Trotter error to allow in the energy. upea then chooses the number of steps.",
)
@flags.switch(
    "--taper/--no-taper",
    "Use the Hamiltonian's symmetries to remove qubits. Default: on for a noisy backend.",
)
@flags.switch(
    "--extrapolate/--no-extrapolate",
    "Run several Trotter step sizes, and extrapolate the energy to a step size of 0. Default: on "
    "for a ladder (see --ladder) on a noisy backend.",
)
@flags.switch(
    "--reference/--no-reference",
    "Measure the energy relative to a reference state whose energy is known, so that U needs no "
    "control qubit. Default: on where it is predicted to be more accurate.",
)
@flags.label_column
@flags.table
@flags.running
def energy(files: list[str], state: str | None, **options: Any) -> None:
    """Estimate the energy levels of a Hamiltonian.

    FILE holds the Hamiltonian, as a molecule's integrals (FCIDUMP), a matrix, or a sum of Pauli
    terms in text, CSV or JSON. Only levels that overlap with the initial state can be found.
    With --state auto, upea searches for a state near the ground state.

    Several files, or a table with a column that tells several Hamiltonians apart, run as one scan.
    The result is then the lowest level found for each, and --plot draws those levels as a curve.
    """
    from upea.evolution.options import EvolutionOptions

    # These flags are arguments of the problem. The remaining ones are options of the run.
    names = ("active_space", "energy_range", *(each.name for each in fields(EvolutionOptions)))
    problem_options = flags.given({name: options.pop(name) for name in names})
    run_hamiltonians(files, partial(upea.EnergyProblem, state=state, **problem_options), **options)
