"""Apply a flattened circuit to state vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from upea.arrays import Complexes
from upea.errors import ExecutionError, excerpt
from upea.synthesis.matrices import require_width

NATIVE_GATES = (
    "h x y z s sdg t tdg sx sxdg rx ry rz p u cx cy cz cp cu ccx ccz swap cswap mcx mcphase "
    "diagonal unitary measure reset barrier if_else"
)
MAX_STATE_QUBITS = 24
# Up to here, starting Aer takes longer than the work.
_FEW_QUBITS = 8
_MAX_DEFINITIONS = 64


def in_gates(circuit: QuantumCircuit, names: str = NATIVE_GATES) -> QuantumCircuit:
    """Return the circuit with every other gate written out."""
    for _ in range(_MAX_DEFINITIONS):
        if not (foreign := circuit.count_ops().keys() - {*names.split(), "id"}):
            return circuit
        circuit = circuit.decompose(list(foreign))
    raise ExecutionError(f"Aer has no gate {excerpt(min(foreign))}")


def evolution(circuit: QuantumCircuit) -> Callable[[Complexes], Complexes]:
    """Return the function that takes a vector of norm 1 through the circuit."""
    if circuit.num_qubits <= _FEW_QUBITS:
        return lambda vector: np.asarray(Statevector(vector).evolve(circuit).data)
    from qiskit_aer import AerSimulator

    simulator, gates = AerSimulator(method="statevector"), in_gates(circuit).copy()
    phase, gates.global_phase = np.exp(1j * float(gates.global_phase)), 0

    def evolve(vector: Complexes) -> Complexes:
        job = gates.copy_empty_like()
        job.set_statevector(vector)
        job.compose(gates, inplace=True, copy=False)
        job.save_statevector()
        return np.asarray(phase * simulator.run(job, shots=1).result().get_statevector().data)

    return evolve


def vector_of(circuit: QuantumCircuit) -> Complexes:
    """Return the state that a flattened circuit prepares."""
    require_width(circuit.num_qubits, MAX_STATE_QUBITS, "computing a circuit's state")
    zeros = np.zeros(2**circuit.num_qubits, complex)
    zeros[0] = 1
    return evolution(circuit)(zeros)
