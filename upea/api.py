"""One call from a problem to its estimate."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from numpy.typing import ArrayLike

from upea.analysis import conclude
from upea.errors import ExecutionError, InputError
from upea.evolution.options import EvolutionName
from upea.experiment import Experiment
from upea.files import PathLike
from upea.inputs.hamiltonians import Hamiltonian
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.operands import State, Unitary
from upea.inputs.oracles import Oracle
from upea.options import Options, Switch
from upea.problems.amplitude import AmplitudeProblem, Good
from upea.problems.angle import AngleProblem, NativeOperation
from upea.problems.base import Problem
from upea.problems.counting import CountProblem
from upea.problems.energy import EnergyProblem
from upea.problems.expectation import ExpectationProblem
from upea.problems.gap import GapProblem
from upea.problems.phase import PhaseProblem
from upea.records.record import Record
from upea.reports.results import Estimate
from upea.scan import Problems, Scan


def estimate_phase(
    unitary: Unitary,
    state: State | None = None,
    *,
    power: Callable[[int], Unitary] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate φ in U|ψ⟩ = exp(2πiφ)|ψ⟩, in turns.

    Args:
        unitary: A circuit, a gate, a matrix, an `Operator` or a path.
        state: A circuit, a label such as "01", a vector, a dict of labels, or a path. All zeros by
            default.
        power: A function that returns U^k, to be used in place of repeating U.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        The estimate of the heaviest level. `components` lists the others.

    Example:
        >>> quarter_turn = [[1, 0], [0, 1j]]
        >>> round(upea.estimate_phase(quarter_turn, "1", seed=1).value, 2)
        0.25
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

    Args:
        oracle: A Boolean expression, a path, a circuit, a marked set, or a predicate on integers.
        variables: Their number, or for an expression their names. In a circuit they are the first
            qubits, and the rest are work qubits.
        flag_qubit: The output qubit, if the circuit is a bit-flip oracle.
        textbook: Whether to control every Grover call, which takes twice as many.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        The estimate, whose `value` is unbiased and so need not be whole.

    Example:
        >>> upea.count("a | b", seed=1).nearest_integer
        3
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

    Args:
        preparation: A state, or an `EstimationProblem` of qiskit-algorithms.
        objective_qubits: The qubits to read. The first is the rightmost bit of an outcome.
        good: An outcome, several, or a test on the bit string. By default all qubits read 1.
        scale: What the probability is multiplied by.
        shift: What is then added.
        textbook: Whether to control every Grover call, which takes twice as many.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        The estimate.

    Example:
        >>> round(upea.estimate_amplitude([0.6, 0.8], 0, ladder=True, seed=1).value, 2)
        0.64
    """
    problem = AmplitudeProblem(
        preparation, objective_qubits, good=good, scale=scale, shift=shift, textbook=textbook
    )
    return _estimate(problem, options)


def estimate_expectation(
    observable: Hamiltonian | Callable[[str], float] | ArrayLike,
    state: State | None = None,
    *,
    probabilities: ArrayLike | Mapping[Any, float] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate the mean of an observable, or of a function of a state's outcomes.

    Args:
        observable: Anything that a Hamiltonian may be, a function of a bit string, or a value for
            each basis state: a flat list, a dict or a pandas Series by bit string, or a file.
        state: A circuit, a label such as "01", a vector, a dict of labels, or a path.
        probabilities: Those of the basis states, in place of a state: a flat list, or a dict or a
            Series by bit string.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        The estimate.

    Example:
        >>> mean = upea.estimate_expectation([0, 10], probabilities=[0.7, 0.3], seed=1)
        >>> round(mean.value, 1)
        3.0
    """
    return _estimate(ExpectationProblem(observable, state, probabilities=probabilities), options)


def estimate_energy(
    hamiltonian: Hamiltonian,
    state: State | None = None,
    *,
    active_space: ActiveSpace | None = None,
    energy_range: tuple[float, float] | None = None,
    evolution: EvolutionName = "auto",
    order: int | None = None,
    steps: int | None = None,
    tolerance: float | None = None,
    taper: Switch = "auto",
    extrapolate: Switch = "auto",
    reference: Switch = "auto",
    **options: Unpack[Options],
) -> Estimate:
    """Estimate the energy levels that a state overlaps.

    Args:
        hamiltonian: An operator, a matrix, Pauli terms as a dict, a list or a text, a molecule's
            integrals, PySCF's mean field or CASCI, or a path.
        state: A circuit, a label such as "01", a vector, a dict of labels, or a path. A molecule's
            default is Hartree-Fock's, in rotated orbitals if the file's do not serve. A given state
            refers to the file's orbitals. "auto" has the ground state sought. That, a
            matrix-product state or a solved object of PySCF's is cut to what the backend affords.
        active_space: A molecule's (electrons, orbitals).
        energy_range: The span that the state's levels lie in. By default, one that all levels must.
        evolution: "exact", "trotter" or "auto", which is exact on noiseless simulators unless one
            of the next three is given. "qubitization" runs a quantum walk, with no Trotter error.
        order: That of the product formula: 1, 2 (the default), 4 or 6.
        steps: The Trotter steps in each U.
        tolerance: The Trotter error to allow, in H's units. By default, twice the statistical
            error.
        taper: Whether to drop the qubits that symmetries fix. "auto" does on a noisy backend.
        extrapolate: Whether a ladder runs several step sizes, and fits the levels at size 0. "auto"
            does on a noisy backend.
        reference: Whether to measure against a state whose energy is known exactly, with no
            controlled evolution. "auto" does for a lattice on a noisy backend, if that should
            give less error.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        The estimate of the heaviest level. `lowest` is the lowest that was found.

    Example:
        >>> estimate = upea.estimate_energy("X + Z", "0", seed=1)
        >>> round(estimate.value, 1), round(estimate.lowest.value, 1)
        (1.4, -1.4)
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
        reference=reference,
    )
    return _estimate(problem, options)


def estimate_gap(
    hamiltonian: Hamiltonian,
    state: State | None = None,
    other: State | None = None,
    *,
    active_space: ActiveSpace | None = None,
    singlet_triplet: bool = False,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate the gap between the two lowest levels, or between the levels of two states.

    Args:
        hamiltonian: As for `estimate_energy`.
        state: As for `estimate_energy`. Leave both states out to have the two lowest levels sought.
        other: The second state. The gap is its heaviest level minus that of `state`. Last gates
            that both circuits share need no control.
        active_space: A molecule's (electrons, orbitals). The states refer to its file's orbitals.
        singlet_triplet: Whether to seek a molecule's lowest triplet and singlet instead. The gap is
            the triplet's energy minus the singlet's.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        The estimate. `components` lists the differences of further levels.

    Example:
        >>> round(upea.estimate_gap("XX + YY + ZZ", seed=1).value, 1)
        4.0
    """
    problem = GapProblem(
        hamiltonian, state, other, active_space=active_space, singlet_triplet=singlet_triplet
    )
    return _estimate(problem, options)


def estimate_angle(
    operation: NativeOperation,
    qubits: int | Sequence[int],
    *,
    between: tuple[State, State] | None = None,
    **options: Unpack[Options],
) -> Estimate:
    """Estimate the phase that a device's own operation puts between two of its eigenstates.

    Args:
        operation: A native gate, its name, or a circuit or a file of native gates and delays.
        qubits: The physical qubits that it acts on.
        between: The two eigenstates, of which the second gains the angle. On one qubit they default
            to those for which a rotation by θ gives θ, and for a wait to 0 and 1.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        The estimate, in radians from 0 to 2π.

    Example:
        >>> round(upea.estimate_angle("sx", 0, backend="over_rotation", seed=1).value, 2)
        1.59
    """
    return _estimate(AngleProblem(operation, qubits, between=between), options)


def estimate_many(problems: Problems, **options: Unpack[Options]) -> Any:
    """Estimate many problems, of any kinds, in one submission and one record.

    Args:
        problems: A list of problems, such as `EnergyProblem`, or a dict from label to problem. A
            label is text, a number, or a tuple of those.
        options: Any of `Options`. `shots` and `precision` are for each problem, and `qpu_seconds`
            is for all together. With `copies="auto"`, different problems run side by side.

    Returns:
        The estimates, indexed as the problems were, with a `table` and a `plot()`.

    Example:
        >>> curve = {h: upea.EnergyProblem(f"Z + {h} X", "1") for h in (0.25, 0.75)}
        >>> round(upea.estimate_many(curve, seed=1)[0.75].value, 2)
        -1.25
    """
    return conclude(Scan(problems, **options).run())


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
    """Finish a run on IBM's service from its record, in any process.

    What is ready is fetched first. Then the jobs that were never submitted are submitted.

    Args:
        path: The record's file, as `Experiment.submit` returned it.
        timeout: The seconds after which to raise `ExecutionError`. The call can then be made again.
        retry_failed: Whether to submit failed jobs again.
        give_up: Whether to submit nothing more.
        backends_file: The backends.yaml with today's cap on QPU time.
        max_qpu_seconds: A cap in place of that file's.
        service: A service, or one of its backends, to log in otherwise than the run did.
        account: The name of a saved account, for the same.

    Returns:
        The estimate, the result of a scan or a survey, or the order that `find_order` or `factor`
        was looking for. A record that awaits nothing is simply analysed.

    Example:
        >>> _ = upea.count("a | b", out="run.json", seed=1)
        >>> upea.collect("run.json").nearest_integer
        3
    """
    if service is not None and account is not None:
        raise InputError("give service or account, not both")
    if retry_failed and give_up:
        raise InputError("give retry_failed or give_up, not both")
    if max_qpu_seconds is not None and (type(max_qpu_seconds) is not int or max_qpu_seconds < 1):
        raise InputError("max_qpu_seconds must be a whole number of seconds, 1 or more")
    record, path = Record.load(path), Path(path).expanduser()
    last = record.runs[-1].remote
    earlier_jobs = (job for run in record.runs[:-1] if run.remote for job in run.remote.jobs)
    if any(job.is_awaited for job in earlier_jobs):
        raise InputError(f"{path} pools runs that still await their jobs: collect each by itself")
    statuses = {job.status for job in (last.jobs if last else ())} - {"done"}
    if statuses:
        from upea.execution.ibm import journal  # IBM's client is slow to import

        wishes = journal.CollectOptions(
            timeout, retry_failed, give_up, backends_file, max_qpu_seconds, service, account
        )
        try:
            record = journal.advance(path, wishes=wishes)
        except (InputError, ExecutionError):
            # If every unfinished job has failed or been abandoned, the service was only asked
            # whether another copy of this record had retried them. The estimate does not need that.
            if retry_failed or statuses - {"failed", "abandoned"}:
                raise
            record = Record.load(path)
    return conclude(record)


def _estimate(problem: Problem, options: Options) -> Estimate:
    return conclude(Experiment(problem, **options).run())
