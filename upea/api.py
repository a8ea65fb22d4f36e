"""One call from a problem to its estimate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from typing_extensions import Unpack

from upea.analysis import conclude
from upea.errors import ExecutionError, InputError
from upea.experiment import Experiment
from upea.files import PathLike
from upea.inputs.hamiltonians import Hamiltonian
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.oracles import Oracle
from upea.inputs.states import State
from upea.inputs.unitaries import Unitary
from upea.options import Options, Switch
from upea.problems.amplitude import AmplitudeProblem, Good
from upea.problems.base import Problem
from upea.problems.counting import CountProblem
from upea.problems.energy import EnergyProblem
from upea.problems.evolution_options import Evolution
from upea.problems.phase import PhaseProblem
from upea.records.record import Record
from upea.reports.estimate import Estimate


def estimate_phase(
    unitary: Unitary,
    state: State | None = None,
    *,
    power: Callable[[int], Unitary] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate φ in U|ψ⟩ = exp(2πiφ)|ψ⟩, in turns.

    `unitary` is a circuit, gate, matrix, `Operator` or path. `state` is a circuit, label, vector
    or path, and all zeros by default. `power(k)` may supply U^k, in place of repeating U.
    """
    return _estimate(PhaseProblem(unitary, state, power=power), options)


def count(
    oracle: Oracle,
    *,
    variables: int | Sequence[str] | None = None,
    flag_qubit: int | None = None,
    textbook: bool = False,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate how many inputs an oracle marks.

    `oracle` is a Boolean expression, a path, a circuit, a marked set or a predicate on integers.
    `variables` is their number or their names. `flag_qubit` is the output of a bit-flip oracle.
    """
    problem = CountProblem(oracle, variables=variables, flag_qubit=flag_qubit, textbook=textbook)
    return _estimate(problem, options)


def estimate_amplitude(
    preparation: State,
    objective_qubits: int | Sequence[int] | None = None,
    *,
    good: Good | None = None,
    scale: float = 1.0,
    shift: float = 0.0,
    textbook: bool = False,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate `shift + scale * p`, where p is the chance that the objective qubits read `good`.

    By default all must read 1. `preparation` may also be qiskit-algorithms' `EstimationProblem`.
    """
    problem = AmplitudeProblem(
        preparation, objective_qubits, good=good, scale=scale, shift=shift, textbook=textbook
    )
    return _estimate(problem, options)


def estimate_energy(
    hamiltonian: Hamiltonian,
    state: State | None = None,
    *,
    active_space: ActiveSpace | None = None,
    energy_range: tuple[float, float] | None = None,
    evolution: Evolution = "auto",
    order: int | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    taper: Switch = "auto",
    extrapolate: Switch = "auto",
    **options: Unpack[Options],
) -> Estimate:
    """Estimate the energy levels that `state` overlaps. `value` is the heaviest; see `lowest` too.

    `hamiltonian` is an operator, a matrix, Pauli terms as a dict, a list or a text, a molecule's
    integrals, or a path.
    `EnergyProblem` describes the other arguments.
    """
    problem = EnergyProblem(
        hamiltonian,
        state,
        active_space=active_space,
        energy_range=energy_range,
        evolution=evolution,
        order=order,
        steps=steps,
        tolerance=tolerance,
        taper=taper,
        extrapolate=extrapolate,
    )
    return _estimate(problem, options)


def collect(
    path: PathLike,
    *,
    timeout: float | None = None,
    retry_failed: bool = False,
    give_up: bool = False,
    backends_file: PathLike | None = None,
    max_qpu_seconds: int | None = None,
    service: object = None,
    account: str | None = None,
) -> Estimate:
    """Finish a run on IBM's service from its record, in any process, and return its estimate.

    What is ready is fetched first. Then jobs not yet submitted are submitted, unless `give_up`,
    and failed ones again if `retry_failed`, under `max_qpu_seconds` or the cap that backends.yaml
    has now. After `timeout` seconds this raises `ExecutionError`, and can be called again.
    To log in otherwise than the run did, give a `service` (or one of its backends), or the name
    of a saved `account`.
    """
    if service is not None and account is not None:
        raise InputError("give service or account, not both")
    if retry_failed and give_up:
        raise InputError("give retry_failed or give_up, not both")
    if max_qpu_seconds is not None and (type(max_qpu_seconds) is not int or max_qpu_seconds < 1):
        raise InputError("max_qpu_seconds must be a whole number of seconds, 1 or more")
    record, path = Record.load(path), Path(path).expanduser()
    last = record.runs[-1].remote
    if any(
        job.status in ("planned", "submitting", "submitted")
        for job in record.jobs[: len(record.jobs) - len(last.jobs if last else ())]
    ):
        raise InputError(f"{path} pools runs that still await their jobs: collect each by itself")
    statuses = {job.status for job in (last.jobs if last else ())} - {"done"}
    if statuses:
        from upea.execution.ibm import journal

        wishes = journal.Wishes(
            timeout, retry_failed, give_up, backends_file, max_qpu_seconds, service, account
        )
        try:
            record = journal.advance(path, wishes=wishes)
        except (InputError, ExecutionError):
            # With nothing left to wait for, the service was only asked about a copy's retries.
            if retry_failed or statuses - {"failed", "abandoned"}:
                raise
            record = Record.load(path)
    return conclude(record)


def _estimate(problem: Problem, options: Options) -> Estimate:
    return conclude(Experiment(problem, **options).run())
