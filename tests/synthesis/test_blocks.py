"""The cached size of a short circuit is that of the same circuit, and of no other."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Gate

from upea.synthesis import blocks

PAIRS = st.permutations(range(3)).map(lambda qubits: qubits[:2])
GATES = st.tuples(st.sampled_from(["rzz", "crx"]), st.sampled_from([0, np.pi, 0.3]), PAIRS)


@given(st.lists(st.lists(GATES, max_size=3), min_size=8, max_size=8))
def test_the_cache_tells_gates_angles_and_qubits_apart(gate_lists):
    for gates in gate_lists:
        circuit = QuantumCircuit(3)
        for name, angle, qubits in gates:
            getattr(circuit, name)(angle, *qubits)
        uncached = blocks.measured_size(blocks._decomposer().run(circuit))
        assert blocks.decomposed_size(circuit) == uncached


def test_the_cache_tells_widths_apart():
    narrow, wide = QuantumCircuit(3), QuantumCircuit(5)
    narrow.ccx(0, 1, 2)
    wide.ccx(0, 1, 2)
    assert blocks._ByGates(narrow) != blocks._ByGates(wide)


def test_a_users_gate_is_not_known_by_its_name():
    def size_of(cx_gates):
        gate, circuit = Gate("mine", 2, []), QuantumCircuit(2)
        gate.definition = QuantumCircuit(2)
        for index in range(cx_gates):
            gate.definition.cx(index % 2, 1 - index % 2)
        circuit.append(gate, [0, 1])
        return blocks.decomposed_size(circuit)

    assert [size_of(1), size_of(2)] == [(1, 1), (2, 2)]
