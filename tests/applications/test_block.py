import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.circuit.library import phase_estimation
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, Statevector

import upea
from tests.support import density, phase_gate


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(0, 2**32 - 1))
def test_it_is_qiskits_operator(bits, qubits, seed):
    unitary = random_circuit(qubits, 3, max_operands=2, seed=seed)
    unitary.global_phase = seed % 7
    block = upea.phase_estimation(bits, unitary)
    assert Operator(block) == Operator(phase_estimation(bits, unitary))
    assert Operator(block.inverse()) == Operator(block).adjoint()


@pytest.mark.parametrize("window", ["uniform", "sine", "kaiser"])
def test_the_offset_and_the_window_act_as_in_a_run(window):
    block = upea.phase_estimation(3, phase_gate(0.3), offset=Parameter("θ"), window=window)
    found = Statevector.from_label("1000").evolve(block.assign_parameters([0.11]))
    expected = density(np.arange(8) / 8 - 0.41, 3, window) / 8
    np.testing.assert_allclose(found.probabilities([2, 1, 0]), expected, atol=1e-12)


def test_bad_input_is_named():
    with pytest.raises(upea.InputError, match="offset"):
        upea.phase_estimation(3, phase_gate(0.3), offset=np.nan)
    with pytest.raises(upea.InputError, match="bits"):
        upea.phase_estimation(0, phase_gate(0.3))
