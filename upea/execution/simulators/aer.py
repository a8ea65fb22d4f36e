"""Run a plan on Qiskit Aer, with or without a noise model.

A *plan* holds parametrised circuits and a table of settings. Each *row* of the table gives values
for the parameters, and a number of shots. A *program* is one circuit with the rows that run it. It
may hold several *copies* of the experiment side by side, on separate qubits. A *dynamic* circuit
has resets or classically controlled gates.

The gates that no parameter or measurement affects are the same in every row. This *shared prefix*
is simulated once where that saves time, and each row starts from the resulting state.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerError, AerSimulator
from qiskit_aer.noise import NoiseModel

from upea.arrays import Complexes, Floats, Rng
from upea.builders.plan import Histogram, Plan, Program
from upea.classical.simulation import NATIVE_GATES, in_gates
from upea.errors import ExecutionError, excerpt
from upea.execution import base
from upea.execution.base import Compiled, Device, LocalRunner, is_dynamic
from upea.execution.devices.ideal import as_built
from upea.progress import track
from upea.records.tables import Counts
from upea.synthesis.blocks import decomposed_length
from upea.synthesis.controls import Qubits, active_qubits

if TYPE_CHECKING:
    from upea.execution.simulators.noise import ModelNoise

# Keyword arguments for `AerSimulator.run`.
RunOptions = dict[str, Any]

# The numbers below are empirical choices for speed. "Work" is gates times amplitudes, and a state's
# "width" is log2 of its number of entries: n for a state vector, and 2n for a density matrix.

# A density matrix on n qubits costs as much as about 2^n shots that are simulated one by one. It is
# used for up to this many qubits, and if 2^n is at most this many times the number of shots.
_MAX_DENSITY_QUBITS = 10
_DENSITY_PREFERENCE = 8
# The widths at which rows run in parallel. A narrower row is too quick to hand to a thread, and a
# wider one keeps all cores busy by itself.
_PARALLEL_ROW_WIDTHS = range(7, 17)
# Aer's shot branching is used from this many qubits.
_MIN_BRANCHING_QUBITS = 7
# With less work than this in a row, simulating the shared prefix separately saves nothing.
_MIN_WORK_TO_SHARE = 2**13
# A batch is one call of Aer. It has about a second's work, and a limited number of rows.
_WORK_PER_BATCH = 2**29
_MAX_ROWS_PER_BATCH = 512
# Aer's overheads in the estimate of work: a circuit costs this many extra gates, and a gate costs
# at least this many amplitudes.
_OVERHEAD_GATES = 32
_MIN_AMPLITUDES_PER_GATE = 1024

# The instructions that are used when the user has chosen Aer's simulation method, since some
# methods support only a few.
_GATES_OF_EVERY_METHOD = "h x z rx rz p u cx cp unitary measure reset barrier if_else"
# A smaller Schmidt coefficient than this is taken for a rounding error.
_NEGLIGIBLE_SCHMIDT_COEFFICIENT = 1e-9
# The most characters of Aer's own error message that are quoted.
_MAX_QUOTED_CHARACTERS = 300


class AerRunner(LocalRunner):
    """Runs plans on Aer, with the noise model `noise` if one is given.

    A `simulator` that the user supplies keeps its simulation method and its other options.
    """

    def __init__(
        self, name: str, noise: ModelNoise | None = None, simulator: AerSimulator | None = None
    ) -> None:
        self._noise = noise
        self._simulator = _default_simulator() if simulator is None else simulator
        self._method = self._simulator.options.method or "automatic"
        self.name = name
        self.noiseless = noise is None
        self.gate_errors = "none" if noise is None else noise.gate_errors
        self.couples_all = noise is None or noise.couples_all
        self.wants_whole_circuits = self._method != "automatic"

    def compile(self, plan: Plan, seed: int) -> Compiled:
        """Translate the plan to gates that Aer runs, after checking that it fits in memory."""
        self._check_memory(plan.qubits, plan)
        if self._noise is not None:
            compiled = self._noise.compile(plan, seed)
            # Routing onto the noise model's device may have brought in more qubits.
            self._check_memory(compiled.cost.qubits or 0, plan)
            return compiled
        return as_built(plan, seed, self._in_native_gates)

    def _in_native_gates(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """Decompose a circuit into gates that the simulation method supports."""
        gates = NATIVE_GATES if self._method == "automatic" else _GATES_OF_EVERY_METHOD
        return in_gates(circuit, gates)

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        """Return the device that the noise model stands for, or None if there is no noise."""
        return Device(self._noise.target_on(qubits), self.name) if self._noise else None

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        """Run every row of every program, one copy at a time, and yield each batch's counts."""
        for program in compiled.programs:
            for copy in range(program.copies):
                yield from self._batches_of_copy(compiled, program, copy, rng)

    def _batches_of_copy(
        self, compiled: Compiled, program: Program, copy: int, rng: Rng
    ) -> Iterator[Counts]:
        """Run all rows of one copy in a program, and yield each batch's counts."""
        full_circuit, values = _single_copy(program, copy)
        shots = compiled.plan.shots[program.rows]
        # Pauli twirling puts parameters throughout the circuit, so the rows share no prefix.
        sharing_shots = shots.max() if compiled.twirled else shots.sum()
        circuit, options = self._reduced(full_circuit, len(shots), int(sharing_shots))

        uses_density = options.get("method") == "density_matrix"
        width = 2 * circuit.num_qubits if uses_density else circuit.num_qubits
        if self._simulator is _default_simulator():
            options |= self._speed_options(circuit, width, uses_density)

        # Aer can draw all shots from one final state, unless each shot takes its own random path.
        shot_by_shot = is_dynamic(circuit) or (self._noise is not None and not uses_density)
        max_shots = base.MAX_SHOTS_SHOT_BY_SHOT if shot_by_shot else base.MAX_SHOTS_PER_ROW
        work_per_row = (len(circuit) + _OVERHEAD_GATES) * max(2**width, _MIN_AMPLITUDES_PER_GATE)
        if shot_by_shot:
            work_per_row *= min(max_shots, int(shots.max()))
        max_rows = min(_MAX_ROWS_PER_BATCH, 1 + _WORK_PER_BATCH // work_per_row)

        batches = list(base.in_batches(shots, max_rows, max_shots))
        for rows, shots_per_row in track(batches, f"Simulating on {self.name}", len(batches)):
            histograms = self._sample(circuit, values[rows], shots_per_row, rng, options)
            counts = compiled.plan.tally(program.rows[rows], histograms, program.copies)
            # The other copies did not run, and their classical bits are merely 0.
            yield counts.take(counts.copy == copy)

    def _speed_options(self, circuit: QuantumCircuit, width: int, uses_density: bool) -> RunOptions:
        """Return options that speed Aer up, for a circuit whose state has 2^width entries."""
        options: RunOptions = {}
        if width in _PARALLEL_ROW_WIDTHS:
            # Aer takes 0 to mean as many rows at once as there are cores.
            in_parallel = uses_density or not is_dynamic(circuit)
            options["max_parallel_experiments"] = 0 if in_parallel else 1
        # For a narrow circuit, making a copy for each row would take longer than running it.
        if (
            width < _PARALLEL_ROW_WIDTHS.start
            and self._noise is None
            and not is_dynamic(circuit)
            and circuit.num_parameters > 0
            and "set_statevector" not in circuit.count_ops()
        ):
            options["runtime_parameter_bind_enable"] = True
        return options

    def _reduced(
        self, circuit: QuantumCircuit, num_rows: int, shots: int
    ) -> tuple[QuantumCircuit, RunOptions]:
        """Return a smaller circuit with the same distribution of outcomes, and its run options.

        Idle qubits are dropped. Where it pays, the shared prefix is replaced by the state that it
        prepares. `shots` is the number of shots among which that state would be shared.
        """
        qubits = active_qubits(circuit)
        dimension = 2 ** len(qubits)
        if self._method == "automatic" and not is_dynamic(circuit):
            if self._noise is None:
                if num_rows > 1 and decomposed_length(circuit) * dimension > _MIN_WORK_TO_SHARE:
                    return self._with_prefix_as_state(circuit, qubits), {}
            elif len(qubits) <= _MAX_DENSITY_QUBITS and dimension <= _DENSITY_PREFERENCE * shots:
                return self._with_prefix_as_density(circuit, qubits)
        options: RunOptions = {"noise_model": self._noise_model_on(qubits)}
        if self._method == "automatic":
            options["method"] = "statevector"
            # Without noise, shots whose measurements agree so far can share one state vector.
            is_wide = len(qubits) >= _MIN_BRANCHING_QUBITS
            options["shot_branching_enable"] = self._noise is None and is_wide
        return _on_qubits(circuit, qubits), options

    def _with_prefix_as_state(self, circuit: QuantumCircuit, qubits: Qubits) -> QuantumCircuit:
        """Simulate the shared prefix without noise, and return the remainder, started from there.

        `qubits` are the circuit's active qubits. Those that the remainder does not use are replaced
        by as few qubits as can purify the state of the others.
        """
        prefix, remainder = _split_shared_prefix(circuit)
        prefix = _on_qubits(prefix, qubits)
        prefix.save_statevector()
        full_state = self._run(prefix, shots=1, method="statevector").get_statevector()
        kept = active_qubits(remainder)
        state = _purification(np.asarray(full_state.data), [qubits.index(qubit) for qubit in kept])
        start = QuantumCircuit(len(state).bit_length() - 1)
        start.set_statevector(state)
        return _on_qubits(remainder, kept, start)

    def _with_prefix_as_density(
        self, circuit: QuantumCircuit, qubits: Qubits
    ) -> tuple[QuantumCircuit, RunOptions]:
        """Simulate the shared prefix with noise, and return the remainder and its run options.

        `qubits` are the circuit's active qubits. The remainder starts from the prefix's density
        matrix, in which the qubits that it does not use are traced out.
        """
        prefix, remainder = _split_shared_prefix(circuit)
        prefix = _on_qubits(prefix, qubits)
        kept = active_qubits(remainder)
        prefix.save_density_matrix([qubits.index(qubit) for qubit in kept])
        result = self._run(
            prefix, shots=1, noise_model=self._noise_model_on(qubits), method="density_matrix"
        )
        density = np.asarray(result.data()["density_matrix"].data)
        start = QuantumCircuit(len(kept))
        start.set_density_matrix(density / np.trace(density).real)
        options = {"noise_model": self._noise_model_on(kept), "method": "density_matrix"}
        return _on_qubits(remainder, kept, start), options

    def _noise_model_on(self, qubits: Qubits) -> NoiseModel | None:
        """Return the noise model of these qubits, renumbered from 0, or None without noise."""
        return None if self._noise is None else self._noise.model_on(qubits)

    def _sample(
        self, circuit: QuantumCircuit, values: Floats, shots: int, rng: Rng, options: RunOptions
    ) -> list[Histogram]:
        """Return a histogram of `shots` outcomes for each row of `values` [row, parameter]."""
        bindings = dict(zip(circuit.parameters, values.T.tolist(), strict=True))
        result = self._run(
            circuit if bindings else [circuit] * len(values),
            parameter_binds=[bindings] if bindings else None,
            shots=shots,
            seed_simulator=base.draw_seed(rng),
            **options,
        )
        return [
            {int(hexadecimal, 16): count for hexadecimal, count in row.data.counts.items()}
            for row in result.results
        ]

    def _run(self, circuits: QuantumCircuit | list[QuantumCircuit], **options: Any) -> Any:
        """Run circuits on Aer and return Qiskit's `Result`. A failure raises `ExecutionError`."""
        try:
            result = self._simulator.run(circuits, **options).result()
        except AerError as error:
            raise _aer_failure(error) from error
        if not result.success:
            raise _aer_failure(result.status)
        return result

    def _check_memory(self, qubits: int, plan: Plan) -> None:
        """Raise `TooLargeError` if the state of so many qubits would not fit in memory.

        The tensor-network methods store no full state, and so are not checked.
        """
        if self._method not in ("matrix_product_state", "tensor_network"):
            base.check_memory(qubits, plan, density=self._method == "density_matrix")


@cache
def _default_simulator() -> AerSimulator:
    """Return the one simulator that is shared by all runners for which the user gave none."""
    return AerSimulator()


def _aer_failure(reason: object) -> ExecutionError:
    return ExecutionError(
        f"The Aer simulator failed, and reported {excerpt(reason, _MAX_QUOTED_CHARACTERS)}. If you "
        "supplied your own AerSimulator or noise model, check that its method and options support "
        "this circuit. If memory ran out, use fewer bits or a smaller problem."
    )


def _split_shared_prefix(circuit: QuantumCircuit) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Split a circuit into its shared prefix and the remainder, and drop its barriers.

    The remainder holds every instruction that has a parameter or a classical bit, and every
    instruction that comes after one of the remainder's on some qubit.
    """
    prefix = circuit.copy_empty_like()
    remainder = circuit.copy_empty_like()
    affected_qubits: set[object] = set()
    for item in circuit.data:
        if item.name == "barrier":
            continue
        if item.is_parameterized() or item.clbits or not affected_qubits.isdisjoint(item.qubits):
            affected_qubits.update(item.qubits)
            remainder._append(item)
        else:
            prefix._append(item)
    return prefix, remainder


def _single_copy(program: Program, copy: int) -> tuple[QuantumCircuit, Floats]:
    """Return the circuit of one copy in a program, and the values of that circuit's parameters.

    The values are indexed [row, parameter]. `program.places` lists each copy's qubits, and is empty
    if the program has no copies side by side.
    """
    if not program.places:
        return program.circuit, program.values
    circuit = program.circuit.copy_empty_like()
    qubits = {circuit.qubits[qubit] for qubit in program.places[copy]}
    for item in program.circuit.data:
        if qubits.issuperset(item.qubits):
            circuit._append(item)
    used_parameters = set(circuit.parameters)
    is_used = [parameter in used_parameters for parameter in program.circuit.parameters]
    return circuit, program.values[:, is_used]


def _on_qubits(
    circuit: QuantumCircuit, qubits: Sequence[int], start: QuantumCircuit | None = None
) -> QuantumCircuit:
    """Return the circuit on `qubits` alone, which are renumbered from 0, without its barriers.

    If `start` is given, the instructions are appended to a copy of it. It may have extra qubits.
    """
    result = QuantumCircuit(len(qubits)) if start is None else start.copy()
    result.add_register(*circuit.cregs)
    new_qubit = {circuit.qubits[old]: new for old, new in zip(qubits, result.qubits, strict=False)}
    for item in circuit.data:
        if item.name != "barrier":
            result._append(item.replace(qubits=[new_qubit[qubit] for qubit in item.qubits]))
    return result


def _purification(state: Complexes, kept: Sequence[int]) -> Complexes:
    """Return the smallest state vector with the same reduced density matrix on the `kept` qubits.

    In the result the kept qubits come first, in their given order. They are followed by
    ⌈log2(rank)⌉ qubits that stand for all the others, where the rank is the Schmidt rank.
    """
    num_qubits = len(state).bit_length() - 1
    others = [qubit for qubit in range(num_qubits) if qubit not in kept]
    # Qubit 0 is the least significant bit, and hence the last axis of the reshaped vector.
    axes = [num_qubits - 1 - qubit for qubit in reversed([*kept, *others])]
    # The amplitudes, indexed [basis state of the others, basis state of the kept qubits].
    matrix = state.reshape([2] * num_qubits).transpose(axes).reshape(-1, 2 ** len(kept))
    if len(matrix) > matrix.shape[1]:
        # The square factor R has the same singular values and right vectors, and is quicker.
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    _, coefficients, vectors = np.linalg.svd(matrix, full_matrices=False)
    rank = int(np.count_nonzero(coefficients > _NEGLIGIBLE_SCHMIDT_COEFFICIENT))
    padded_rank = 1 << (rank - 1).bit_length()  # rounded up to a power of two
    coefficients = coefficients[:padded_rank]
    amplitudes = coefficients[:, None] * vectors[:padded_rank]
    return np.asarray(amplitudes.ravel() / np.linalg.norm(coefficients))
