"""Run plans on Aer. What all settings share is simulated once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit_aer import AerError, AerSimulator
from qiskit_aer.noise import NoiseModel

from upea.arrays import Complexes, Floats, Ints, Rng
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

_MAX_DENSITY_QUBITS = 10
# With fewer qubits a row is too quick to hand to a thread, and with more it fills the cores itself.
_ROWS_ON_ALL_CORES = range(7, 17)
# Gates times amplitudes: below the first, sharing saves nothing; the second takes about a second.
_WORK_WORTH_SHARING = 2**13
_WORK_A_BATCH = 2**29
_GATES_OF_EVERY_METHOD = "h x z rx rz p u cx cp unitary measure reset barrier if_else"
_NEGLIGIBLE_AMPLITUDE = 1e-9


class AerRunner(LocalRunner):
    """Aer, with or without `noise`. A user's `simulator` keeps its method and other options."""

    def __init__(
        self, name: str, noise: ModelNoise | None = None, simulator: AerSimulator | None = None
    ) -> None:
        self.name, self.noiseless, self._noise = name, noise is None, noise
        self._simulator = _default_simulator() if simulator is None else simulator
        self.gate_errors = "none" if noise is None else noise.gate_errors
        self._method = self._simulator.options.method or "automatic"
        self.couples_all = noise is None or noise.couples_all
        self.wants_whole_circuits = self._method != "automatic"

    def compile(self, plan: Plan, seed: int) -> Compiled:
        self._check_memory(plan.qubits, plan)
        if self._noise is not None:
            compiled = self._noise.compile(plan, seed)
            self._check_memory(compiled.cost.qubits or 0, plan)
            return compiled
        return as_built(plan, seed, self._in_native_gates)

    def _in_native_gates(self, circuit: QuantumCircuit) -> QuantumCircuit:
        gates = NATIVE_GATES if self._method == "automatic" else _GATES_OF_EVERY_METHOD
        return in_gates(circuit, gates)

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        return Device(self._noise.target_on(qubits), self.name) if self._noise else None

    def batches(self, compiled: Compiled, rng: Rng) -> Iterator[Counts]:
        for program, copy in ((x, copy) for x in compiled.programs for copy in range(x.copies)):
            whole, values = part_on(program, copy)
            shots = compiled.plan.shots[program.rows]
            # The settings of a twirl share no part of their circuits.
            together = shots.max() if compiled.twirled else shots.sum()
            circuit, options = self.reduced(whole, len(shots), int(together))
            mixed = options.get("method") == "density_matrix"
            width = circuit.num_qubits * (1 + mixed)
            if self._simulator is _default_simulator() and width in _ROWS_ON_ALL_CORES:
                options["max_parallel_experiments"] = 0 if mixed or not is_dynamic(circuit) else 1
            shot_by_shot = is_dynamic(circuit) or (self._noise is not None and not mixed)
            if self._simulator is _default_simulator() and self._is_small(circuit, width):
                options["runtime_parameter_bind_enable"] = True
            max_shots = base.MAX_SHOTS_SHOT_BY_SHOT if shot_by_shot else base.MAX_SHOTS_A_ROW
            work = (len(circuit) + 32) * max(2**width, 1024)
            work *= min(max_shots, int(shots.max())) if shot_by_shot else 1
            parts = list(base.in_batches(shots, min(512, 1 + _WORK_A_BATCH // work), max_shots))
            for rows, each in track(parts, f"Simulating on {self.name}", len(parts)):
                histograms = self._run(circuit, values, rows, each, rng, options)
                counts = compiled.plan.tally(program.rows[rows], histograms, program.copies)
                yield counts.take(counts.copy == copy)

    def _is_small(self, circuit: QuantumCircuit, width: int) -> bool:
        """Whether copying the circuit for each setting would take longer than running it."""
        plain = self._noise is None and not is_dynamic(circuit) and circuit.num_parameters > 0
        is_narrow = width < _ROWS_ON_ALL_CORES.start
        return plain and is_narrow and "set_statevector" not in circuit.count_ops()

    def reduced(
        self, circuit: QuantumCircuit, rows: int, shots: int
    ) -> tuple[QuantumCircuit, dict[str, Any]]:
        """Return a smaller circuit with the same outcomes, and the options to run it with."""
        qubits = active_qubits(circuit)
        if self._method == "automatic" and not is_dynamic(circuit):
            if self._noise is None:
                work = decomposed_length(circuit) * 2 ** len(qubits)
                if rows > 1 and work > _WORK_WORTH_SHARING:
                    return self._after_shared_state(circuit, qubits), {}
            elif len(qubits) <= _MAX_DENSITY_QUBITS and 2 ** len(qubits) <= 8 * shots:
                return self._after_shared_density(circuit, qubits)
        options: dict[str, Any] = {"noise_model": self._model_on(qubits)}
        if self._method == "automatic":
            options["method"] = "statevector"
            # Ideal shots that have measured the same so far are in the same state.
            options["shot_branching_enable"] = self._noise is None and len(qubits) > 6
        return narrowed(circuit, qubits), options

    def _after_shared_state(self, circuit: QuantumCircuit, qubits: Qubits) -> QuantumCircuit:
        shared, rest = split(circuit)
        shared, kept = narrowed(shared, qubits), active_qubits(rest)
        shared.save_statevector()
        whole = self._result(shared, shots=1, method="statevector").get_statevector()
        state = purified(np.asarray(whole.data), [qubits.index(qubit) for qubit in kept])
        start = QuantumCircuit(len(state).bit_length() - 1)
        start.set_statevector(state)
        return narrowed(rest, kept, start)

    def _after_shared_density(
        self, circuit: QuantumCircuit, qubits: Qubits
    ) -> tuple[QuantumCircuit, dict[str, Any]]:
        shared, rest = split(circuit)
        shared, kept = narrowed(shared, qubits), active_qubits(rest)
        shared.save_density_matrix([qubits.index(qubit) for qubit in kept])
        method = {"method": "density_matrix"}
        result = self._result(shared, shots=1, noise_model=self._model_on(qubits), **method)
        density = np.asarray(result.data()["density_matrix"].data)
        start = QuantumCircuit(len(kept))
        start.set_density_matrix(density / np.trace(density).real)
        return narrowed(rest, kept, start), {"noise_model": self._model_on(kept), **method}

    def _model_on(self, qubits: Qubits) -> NoiseModel | None:
        return None if self._noise is None else self._noise.model_on(qubits)

    def _run(
        self,
        circuit: QuantumCircuit,
        values: Floats,
        rows: Ints,
        shots: int,
        rng: Rng,
        options: dict[str, Any],
    ) -> list[Histogram]:
        binds = dict(zip(circuit.parameters, values[rows].T.tolist(), strict=True))
        options = options | {"shots": shots, "seed_simulator": base.draw_seed(rng)}
        circuits = circuit if binds else [circuit] * len(rows)
        result = self._result(circuits, parameter_binds=[binds] if binds else None, **options)
        return [{int(key, 16): n for key, n in each.data.counts.items()} for each in result.results]

    def _result(self, circuits: QuantumCircuit | list[QuantumCircuit], **options: Any) -> Any:
        try:
            result = self._simulator.run(circuits, **options).result()
        except AerError as error:
            raise ExecutionError(f"Aer failed: {excerpt(error, 300)}") from error
        if not result.success:
            raise ExecutionError(f"Aer failed: {excerpt(result.status, 300)}")
        return result

    def _check_memory(self, qubits: int, plan: Plan) -> None:
        if self._method not in ("matrix_product_state", "tensor_network"):
            base.check_memory(qubits, plan, density=self._method == "density_matrix")


@cache
def _default_simulator() -> AerSimulator:
    return AerSimulator()


def split(circuit: QuantumCircuit) -> tuple[QuantumCircuit, QuantumCircuit]:
    """Return the part that no parameter or measurement can affect, and the rest."""
    shared, rest = circuit.copy_empty_like(), circuit.copy_empty_like()
    touched: set[object] = set()
    for item in circuit.data:
        if item.name == "barrier":
            continue
        if item.is_parameterized() or item.clbits or not touched.isdisjoint(item.qubits):
            touched.update(item.qubits)
            rest._append(item)
        else:
            shared._append(item)
    return shared, rest


def part_on(program: Program, copy: int) -> tuple[QuantumCircuit, Floats]:
    """Return one of the circuits that a program runs side by side, with its values."""
    if not program.places:
        return program.circuit, program.values
    part = program.circuit.copy_empty_like()
    qubits = {part.qubits[qubit] for qubit in program.places[copy]}
    for item in program.circuit.data:
        if qubits.issuperset(item.qubits):
            part._append(item)
    used = set(part.parameters)
    return part, program.values[:, [each in used for each in program.circuit.parameters]]


def narrowed(
    circuit: QuantumCircuit, qubits: Sequence[int], start: QuantumCircuit | None = None
) -> QuantumCircuit:
    """Return the circuit on `qubits` alone, renumbered from 0, after `start` if one is given."""
    result = QuantumCircuit(len(qubits)) if start is None else start.copy()
    result.add_register(*circuit.cregs)
    place = {circuit.qubits[old]: new for old, new in zip(qubits, result.qubits, strict=False)}
    items: Iterable[CircuitInstruction] = (x for x in circuit.data if x.name != "barrier")
    for item in items:
        result._append(item.replace(qubits=[place[qubit] for qubit in item.qubits]))
    return result


def purified(state: Complexes, kept: Sequence[int]) -> Complexes:
    """Return a state that equals `state` on the qubits `kept`, with as few others as can be."""
    qubits = len(state).bit_length() - 1
    others = [qubit for qubit in range(qubits) if qubit not in kept]
    axes = [qubits - 1 - qubit for qubit in [*kept, *others][::-1]]
    matrix = state.reshape([2] * qubits).transpose(axes).reshape(-1, 2 ** len(kept))
    if len(matrix) > matrix.shape[1]:
        matrix = np.asarray(np.linalg.qr(matrix, mode="r"))
    _, sizes, vectors = np.linalg.svd(matrix, full_matrices=False)
    rank = 1 << (int(np.count_nonzero(sizes > _NEGLIGIBLE_AMPLITUDE)) - 1).bit_length()
    return np.asarray((sizes[:rank, None] * vectors[:rank]).ravel() / np.linalg.norm(sizes[:rank]))
