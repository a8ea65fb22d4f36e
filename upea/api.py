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
    """Estimate the phase φ of an eigenvalue exp(2πiφ) of a unitary U.

    Args:
        unitary: U, as a circuit, a gate, a matrix, an `Operator` or the path of a file.
        state: The initial state, as a circuit, a label such as "01", a vector, a dict from labels
            to amplitudes, or the path of a file. By default, all qubits are in the state 0.
        power: A function that takes an integer k and returns U to the power k. If it is given,
            upea uses it in place of repeating U.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        An `Estimate` of the phase in turns, from 0 to 1. If the state overlaps several eigenvalues,
        `value` is the one with the largest overlap, and `components` lists them all.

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
    """Estimate how many inputs satisfy a Boolean formula or another oracle.

    Args:
        oracle: What decides whether an input is a solution. It may be a Boolean expression, the
            path of a file, a circuit, a set of solutions, or a function of an integer.
        variables: The number of input bits, or for an expression the names of its variables. In a
            circuit, the inputs are the first qubits, and the remaining qubits are work qubits.
        flag_qubit: The qubit that receives the answer, if the circuit is a bit-flip oracle.
        textbook: Whether to control every call of Grover's operator, as the textbook circuit does.
            That takes twice as many calls.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        An `Estimate` of the number of solutions. Its `value` is not rounded, since rounding would
        bias it. `nearest_integer` is the rounded count.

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
    """Estimate the probability p that measuring a state gives a good outcome.

    Args:
        preparation: The state, as a circuit, a label, a vector, a dict or the path of a file. It
            may also be an `EstimationProblem` of qiskit-algorithms.
        objective_qubits: The qubits to measure. The first is the rightmost bit of an outcome.
        good: The good outcome as a bit string, several of them, or a function that tests a bit
            string. By default, an outcome is good if all objective qubits read 1.
        scale: A factor by which to multiply p.
        shift: A constant to add to that product.
        textbook: Whether to control every call of Grover's operator, as the textbook circuit does.
            That takes twice as many calls.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        An `Estimate` of `shift + scale * p`, which by default is p itself.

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
        observable: An observable, in any form that `estimate_energy` takes as a Hamiltonian. It may
            instead be a function of a bit string, or the value of a function for each basis state.
            Give such values as a list, a dict or a pandas Series by bit string, or a file.
        state: The state, as a circuit, a label such as "01", a vector, a dict from labels to
            amplitudes, or the path of a file.
        probabilities: The probabilities of the basis states, in place of `state`. Give a list, or
            a dict or a Series by bit string.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        An `Estimate` of the mean.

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
    """Estimate the energy levels of a Hamiltonian that an initial state overlaps.

    Args:
        hamiltonian: An operator, a matrix, a sum of Pauli terms as a dict, a list or a text, a dict
            of a molecule's integrals, a mean-field or CASCI object from PySCF, or a file's path.
        state: The initial state, as a circuit, a label such as "01", a vector, a dict from labels
            to amplitudes, or the path of a file. For a molecule, it refers to the file's orbitals,
            and the default is the Hartree-Fock state. With "auto", upea searches classically for an
            approximate ground state. You may also give a matrix-product state or a solved PySCF
            object. upea truncates those last three to a circuit that the backend can run.
        active_space: For a molecule, the number of active electrons, and the number or the indices
            of the active orbitals.
        energy_range: The lowest and the highest energy that the state can overlap. A narrower range
            gives a smaller error. The default range is wide enough for every level.
        evolution: How the time evolution is built. "exact" is for noiseless simulators, "trotter"
            uses a product formula, and "qubitization" uses a quantum walk. "auto" is exact on a
            noiseless simulator unless `order`, `steps` or `tolerance` is given.
        order: The order of the product formula: 1, 2 (the default), 4 or 6.
        steps: The number of Trotter steps in one call of the evolution.
        tolerance: The Trotter error to allow, in the Hamiltonian's unit. The default is twice the
            statistical error.
        taper: Whether to remove the qubits whose values are fixed by symmetries. "auto" does so on
            a noisy backend.
        extrapolate: Whether a ladder runs Trotter steps of several sizes, and extrapolates the
            levels to a size of 0. "auto" does so on a noisy backend.
        reference: Whether to measure the energy relative to a state whose energy is known exactly,
            which needs no controlled evolution. "auto" does so for a lattice on a noisy backend, if
            that should give a smaller error.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        An `Estimate` in the Hamiltonian's unit. Its `value` is the level with the largest overlap,
        and its `lowest` is the lowest level that was found.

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
        hamiltonian: The Hamiltonian, in any form that `estimate_energy` takes.
        state: The first state, in any form that `estimate_energy` takes. If you leave out both
            states, upea searches classically for the two lowest ones.
        other: The second state. The gap is its dominant level minus that of `state`. If both are
            circuits, the gates that they share at their ends need no control.
        active_space: For a molecule, the number of active electrons, and the number or the indices
            of the active orbitals. The states refer to the file's orbitals.
        singlet_triplet: Whether to estimate the energy of a molecule's lowest triplet minus that of
            its lowest singlet.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        An `Estimate` of the gap, in the Hamiltonian's unit. If the states overlap further levels,
        `components` also lists the differences between those.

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
    """Estimate the rotation angle of one of a device's own operations.

    The angle is the phase that the operation puts between two of its eigenstates.

    Args:
        operation: A native gate, its name, or a circuit or a file of native gates and delays.
        qubits: The physical qubits that the operation acts on.
        between: The two eigenstates. The second gains the angle relative to the first. On one
            qubit, the default makes a rotation by θ give θ, and is the states 0 and 1 for a delay.
        options: Any of `Options`, such as `shots`, `backend` or `precision`.

    Returns:
        An `Estimate` of the angle in radians, from 0 to 2π.

    Example:
        >>> round(upea.estimate_angle("sx", 0, backend="over_rotation", seed=1).value, 2)
        1.59
    """
    return _estimate(AngleProblem(operation, qubits, between=between), options)


def estimate_many(problems: Problems, **options: Unpack[Options]) -> Any:
    """Estimate many problems, of any kinds, in one submission and one record.

    Args:
        problems: A list of problems, such as `EnergyProblem`, or a dict from label to problem. A
            label is a text, a number, or a tuple of those.
        options: Any of `Options`. `shots` and `precision` are for each problem, and `qpu_seconds`
            is for all together. With `copies="auto"`, different problems run side by side.

    Returns:
        A result that holds an `Estimate` for each problem, under the problem's label or position.
        It also has a `table` of all values, and a `plot()` of them.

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
    """Wait for a run on IBM's service, fetch its counts into its record, and analyse them.

    This works in any process, and may be repeated. It first fetches the finished jobs, and then
    submits any jobs that were never submitted.

    Args:
        path: The path of the record, as `Experiment.submit` returned it.
        timeout: The number of seconds after which to stop waiting and raise `ExecutionError`. The
            jobs keep running, and you can collect them later.
        retry_failed: Whether to submit failed jobs again.
        give_up: Whether to submit no further jobs.
        backends_file: The backends.yaml from which to read the current cap on QPU time.
        max_qpu_seconds: A cap on QPU time, in place of the one in that file.
        service: A `QiskitRuntimeService`, or one of its backends, to log in with.
        account: The name of a saved account to log in with, in place of `service`.

    Returns:
        The same result that the original call would have returned, such as an `Estimate`. For
        `factor`, it is the order that the run found. A record that is already complete is only
        analysed.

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
