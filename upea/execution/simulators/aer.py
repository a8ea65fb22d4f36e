"""Run plans on Aer."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer import AerError, AerSimulator
from qiskit_aer.noise import NoiseModel

from upea.arrays import Floats, Ints
from upea.builders.plan import Plan
from upea.builders.rows import Histogram
from upea.classical.simulation import NATIVE_GATES, in_gates
from upea.errors import ExecutionError, excerpt
from upea.execution import base
from upea.execution.base import Compiled, Device, LocalRunner, draw_seed, in_batches, is_dynamic
from upea.execution.devices.ideal import as_built
from upea.execution.memory import check_memory
from upea.execution.simulators.aer_tables import Qubits
from upea.execution.simulators.sharing import narrowed, part_on, purified, split
from upea.execution.wires import active_qubits
from upea.progress import track
from upea.records.tables import Counts
from upea.synthesis.blocks import decomposed_length

if TYPE_CHECKING:
    from upea.execution.simulators.noise import ModelNoise

_MAX_DENSITY_QUBITS = 10
# With fewer qubits a row is too quick to hand to a thread, and with more it fills the cores itself.
_ROWS_ON_ALL_CORES = range(7, 17)
# Gates times amplitudes: below the first, sharing saves nothing; the second takes about a second.
_WORK_WORTH_SHARING = 2**13
_WORK_A_BATCH = 2**29
_GATES_OF_EVERY_METHOD = "h x z rx rz p u cx cp unitary measure reset barrier if_else"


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
        return in_gates(
            circuit, NATIVE_GATES if self._method == "automatic" else _GATES_OF_EVERY_METHOD
        )

    def chip(self, qubits: Sequence[int] | None) -> Device | None:
        return Device(self._noise.target_on(qubits), self.name) if self._noise else None

    def batches(self, compiled: Compiled, rng: np.random.Generator) -> Iterator[Counts]:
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
            parts = list(in_batches(shots, min(512, 1 + _WORK_A_BATCH // work), max_shots))
            for rows, each in track(parts, f"Simulating on {self.name}", len(parts)):
                histograms = self._run(circuit, values, rows, each, rng, options)
                counts = compiled.plan.tally(
                    program.rows[rows].tolist(), histograms, program.copies
                )
                yield counts.take(counts.copy == copy)

    def _is_small(self, circuit: QuantumCircuit, width: int) -> bool:
        """Whether copying the circuit for each setting would take longer than running it."""
        plain = self._noise is None and not is_dynamic(circuit) and circuit.num_parameters > 0
        return (
            plain
            and width < _ROWS_ON_ALL_CORES.start
            and "set_statevector" not in circuit.count_ops()
        )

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
        rng: np.random.Generator,
        options: dict[str, Any],
    ) -> list[Histogram]:
        binds = dict(zip(circuit.parameters, values[rows].T.tolist(), strict=True))
        result = self._result(
            circuit if binds else [circuit] * len(rows),
            parameter_binds=[binds] if binds else None,
            shots=shots,
            seed_simulator=draw_seed(rng),
            **options,
        )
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
            check_memory(qubits, plan, density=self._method == "density_matrix")


@cache
def _default_simulator() -> AerSimulator:
    return AerSimulator()
