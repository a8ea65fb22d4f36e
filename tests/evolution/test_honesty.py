"""On a device, nothing rests on a classical solution unless the result says so."""

import numpy as np
import pytest
import scipy
from qiskit import QuantumCircuit
from qiskit.circuit.library import TGate
from qiskit.quantum_info import SparsePauliOp, Statevector

import upea
from benchmarks.molecules import ising
from benchmarks.systems import heisenberg
from tests.support import CIRCUITS, assert_near, circuit_of, write
from upea.classical.sectors import Sector
from upea.cli import main

DEVICE = {"backend": "realistic_kingston", "shots": 512, "seed": 1}
SINGLETS = circuit_of(4, ("x", range(4)), ("h", [0, 2]), ("cx", [0, 2], [1, 3]))


@pytest.mark.parametrize(
    "arguments",
    [
        (CIRCUITS / "heh_plus.fcidump",),
        (CIRCUITS / "h2.fcidump", {"0011": 0.9, "1100": -0.2}),
        (ising(5), "+++++"),
        (heisenberg(4), SINGLETS),
    ],
    ids=["molecule", "determinants", "product", "entangled"],
)
def test_the_default_energy_needs_nothing_of_exponential_cost(monkeypatch, arguments):
    usual = upea.estimate_energy(*arguments, **DEVICE)

    def refuse(*_, **__):
        raise AssertionError("this takes exponential time")

    for owner, name in [
        (Statevector, "__init__"),
        (SparsePauliOp, "to_matrix"),
        (Sector, "__init__"),
        (np.linalg, "eig"),
        (scipy.linalg, "schur"),
        (scipy.sparse.linalg, "eigsh"),
        (scipy.sparse.linalg, "expm_multiply"),
    ]:
        monkeypatch.setattr(owner, name, refuse)
    found = upea.estimate_energy(*arguments, **DEVICE)
    assert (found.interval, found.warnings) == (usual.interval, usual.warnings)
    assert found.record.runs[0].companion is not None
    with pytest.raises(AssertionError, match="exponential"):  # a register solves for its steps
        upea.estimate_energy(*arguments, bits=2, **DEVICE)


def test_what_was_solved_classically_is_named():
    assert "solving H classically" in str(upea.estimate_energy("X + Z", "0", bits=3, **DEVICE))
    tilted = circuit_of(2, ("ry", 0.3, 0), ("cx", 0, 1))
    assert "state vector" in str(upea.estimate_energy("XX + ZI + IZ", tilted, **DEVICE))
    assert "state vector" not in str(upea.estimate_energy("XX + ZI + IZ", "00", **DEVICE))


@pytest.mark.parametrize("form", [{"bits": 3}, {"ladder": True, "depth": 7}])
@pytest.mark.parametrize(
    ("unitary", "state"), [(TGate(), "1"), (np.diag([1, 1, 1, 1j**0.5]), "11")], ids=["1", "2"]
)
def test_computed_powers_are_named_and_can_be_refused(unitary, state, form):
    merged, repeated = (
        upea.estimate_phase(unitary, state, merge=merge, **DEVICE, **form)
        for merge in (True, False)
    )
    assert "powers were computed" in str(merged) and "computed" not in str(repeated)
    assert repeated.record.runs[0].powers == "repeated"
    assert repeated.cost.two_qubit_gates >= 2 * 7
    assert repeated.cost.two_qubit_gates > merged.cost.two_qubit_gates
    assert_near(repeated, 1 / 8)


@pytest.mark.parametrize(
    "problem",
    [
        upea.PhaseProblem(circuit_of(2, ("t", 0), ("cz", 0, 1)), "11"),
        upea.EnergyProblem("X + Z", "0"),
        upea.CountProblem("a & b"),
    ],
)
def test_without_merging_no_simulator_squares_a_matrix(problem):
    powers = [
        upea.Experiment(problem, bits=7, shots=8, merge=merge, seed=1).run().runs[0].powers
        for merge in (True, False)
    ]
    assert powers == ["matrix", "repeated"]


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (upea.PhaseProblem(TGate(), "1"), {"backend": "exact"}),
        (upea.PhaseProblem(TGate(), "1"), {"shortcut": True}),
        (upea.PhaseProblem(TGate(), "1", power=TGate().power), {}),
        (upea.EnergyProblem("X", "0", evolution="exact"), {}),
    ],
)
def test_what_needs_computed_powers_refuses_merge_false(problem, options):
    with pytest.raises(upea.InputError, match="merge=False"):
        upea.Experiment(problem, merge=False, **options)


def test_the_flag_is_kept_for_more_shots():
    command = ["phase", str(CIRCUITS / "phase_gate.qasm"), "--state", "1", "--shots", "64"]
    assert main([*command, "--no-merge", "--out", "run.json"]) == 0
    assert main([*command, "--extend", "run.json"]) == 0
    assert [run.powers for run in upea.Record.load("run.json").runs] == ["repeated"] * 2


@pytest.mark.parametrize("source", ["circuit", "nested", "qasm"])
def test_a_delay_in_the_unitary_is_refused_where_it_would_matter(source):
    unitary = circuit_of(1, ("t", 0), ("delay", 800, 0))
    if source == "nested":
        unitary = QuantumCircuit(1).compose(unitary.to_instruction())
    if source == "qasm":
        text = 'OPENQASM 3; include "stdgates.inc"; qubit q; t q; delay[800ns] q;'
        unitary = write("wait.qasm", text)
    assert_near(upea.estimate_phase(unitary, "1", seed=1), 1 / 8)
    with pytest.raises(upea.InputError, match="delay"):
        upea.estimate_phase(unitary, "1", **DEVICE)
