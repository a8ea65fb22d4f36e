"""If this fails, Aer has changed the private tables that `aer_tables.py` reads."""

import pytest
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import upea
from upea.execution.simulators.noise import ErrorTables


def test_aer_keeps_its_tables_where_we_read_them():
    model, gate, readout = (
        NoiseModel(),
        depolarizing_error(0.1, 1),
        ReadoutError([[1, 0], [0.1, 0.9]]),
    )
    model.add_all_qubit_quantum_error(gate, "x")
    model.add_quantum_error(gate, "sx", [3])
    model.add_readout_error(readout, [2])
    model.add_all_qubit_readout_error(readout)
    expected = ErrorTables({"x": gate}, {"sx": {(3,): gate}}, readout, {(2,): readout})
    assert ErrorTables.of(model) == expected


def test_a_change_in_aer_is_a_clear_error():
    model = NoiseModel()
    del model._local_quantum_errors
    with pytest.raises(upea.ExecutionError, match="version of qiskit-aer"):
        ErrorTables.of(model)
