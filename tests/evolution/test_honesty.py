"""On a device, nothing rests on a classical solution unless the result says so."""

import re
import sys

import numpy as np
import pytest
import scipy
from hypothesis import example, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit.library import TGate
from qiskit.quantum_info import SparsePauliOp, Statevector

import upea
from benchmarks.molecules import ising
from benchmarks.systems import heisenberg
from tests.support import CIRCUITS, assert_near, circuit_of, random_pauli_sum, write
from upea.classical import krylov, simulation, symmetries
from upea.classical.sectors import Sector
from upea.cli import main
from upea.synthesis import matrices

DEVICE = {"backend": "realistic_kingston", "shots": 512, "seed": 1}
SINGLETS = circuit_of(4, ("x", range(4)), ("h", [0, 2]), ("cx", [0, 2], [1, 3]))


NOISY_BACKENDS = ["readout", "depolarizing", "combined", "fake_kingston", "realistic_kingston"]


def forbid_exponential_work(monkeypatch):
    """Make every routine raise that needs a state vector, or a matrix of the whole system."""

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
    # Our own routines are imported by name, so each is replaced in every module that has it.
    routines = [
        simulation.state_vector_of,
        symmetries.sparse_system_of,
        matrices.diagonalize,
        krylov.lanczos,
        krylov.circuit_levels,
        krylov.hermitian_levels,
        krylov.unitary_levels,
        krylov.matrix_levels,
    ]
    for module in [module for name, module in sys.modules.items() if name.startswith("upea.")]:
        for name, value in list(vars(module).items()):
            if any(value is routine for routine in routines):
                monkeypatch.setattr(module, name, refuse)


@st.composite
def energy_problems(draw):
    """Draw a Hamiltonian, and a state in one of the ways in which people give one."""
    rng, qubits = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(1, 3))
    hamiltonian = random_pauli_sum(rng, qubits, draw(st.integers(1, 5)))
    rotated = circuit_of(qubits, *[("ry", rng.uniform(0, 1), q) for q in range(qubits)])
    entangled = rotated.compose(circuit_of(qubits, *[("cx", 0, q) for q in range(1, qubits)]))
    vector = rng.normal(size=2**qubits)
    states = [
        "".join(rng.choice(list("01+-"), qubits)),
        {"0" * qubits: 0.9, "1" * qubits: -0.3},
        vector / np.linalg.norm(vector),
        rotated,
        entangled,
    ]
    return hamiltonian, draw(st.sampled_from(states))


@settings(max_examples=6)
@given(energy_problems(), st.sampled_from(NOISY_BACKENDS))
@example(("Z + 0.3 X", "0"), "fake_kingston")
@example(("ZI + 0.7 IZ + 0.3 XX + 0.2 XI", "00"), "depolarizing")
def test_every_default_energy_answers_with_nothing_of_exponential_cost(arguments, backend):
    assert_answers_in_polynomial_time(arguments, backend)


@pytest.mark.long
@settings(max_examples=40)
@given(energy_problems(), st.sampled_from(NOISY_BACKENDS))
def test_the_same_for_many_more(arguments, backend):
    assert_answers_in_polynomial_time(arguments, backend)


def assert_answers_in_polynomial_time(arguments, backend):
    with pytest.MonkeyPatch.context() as monkeypatch:
        forbid_exponential_work(monkeypatch)
        problem = upea.EnergyProblem(*arguments)
        experiment = upea.Experiment(problem, backend=backend, shots=64, seed=1)
        estimate = upea.analyze(experiment.run())
    assert estimate.interval[0] <= estimate.value <= estimate.interval[1]
    assert "classically" not in str(estimate) and "state vector" not in str(estimate)


@pytest.mark.long_cases("determinants", "entangled", "molecule")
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
def test_so_do_molecules_and_lattices_with_their_dry_runs(monkeypatch, arguments):
    forbid_exponential_work(monkeypatch)
    experiment = upea.Experiment(upea.EnergyProblem(*arguments), **DEVICE)
    assert experiment.preview().advice
    assert experiment.run().runs[0].companion is not None
    with pytest.raises(AssertionError, match="exponential"):  # a register that is asked for solves
        upea.estimate_energy(*arguments, bits=2, **DEVICE)


def test_a_default_register_and_its_extension_rest_on_the_bound(monkeypatch):
    forbid_exponential_work(monkeypatch)
    options = {"backend": "readout", "shots": 256, "seed": 1}
    first = upea.estimate_energy("Z + 0.3 X", "0", out="run.json", **options)
    assert first.record.protocol.form == "register" and "(a bound)" in str(first)
    pooled = upea.estimate_energy("Z + 0.3 X", "0", extend="run.json", **options)
    assert pooled.record.shots == 512
    assert_near(pooled, 1.09**0.5)


def test_what_was_solved_classically_is_named():
    assert "solving H classically" in str(upea.estimate_energy("X + Z", "0", bits=3, **DEVICE))
    tilted = circuit_of(2, ("ry", 0.3, 0), ("cx", 0, 1))
    demanded, default = (
        str(upea.estimate_energy("XX + ZI + IZ", tilted, **taper, **DEVICE))
        for taper in ({"taper": True}, {})
    )
    assert "tapered to 1 by using symmetries, which were found from the state vector" in demanded
    assert "tapered to 1" in default and "state vector" not in default


@pytest.mark.long_cases("1-form1", "2-form1")
@pytest.mark.parametrize("form", [{"bits": 3}, {"ladder": True, "depth": 7}])
@pytest.mark.parametrize(
    ("unitary", "state"), [(TGate(), "1"), (np.diag([1, 1, 1, 1j**0.5]), "11")], ids=["1", "2"]
)
def test_computed_powers_are_named_and_can_be_refused(unitary, state, form):
    merged, repeated = (
        upea.estimate_phase(unitary, state, merge=merge, **DEVICE, **form)
        for merge in (True, False)
    )
    assert "powers of U are computed" in str(merged) and "computed" not in str(repeated)
    assert "noise would grow with the power" in str(merged) and "merge=False" in str(merged)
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


def test_without_merging_the_advice_promises_no_more_than_repeats_can_give():
    def promised(merge):
        problem = upea.PhaseProblem(TGate(), "1")
        advice = upea.Experiment(problem, bits=2, merge=merge, **DEVICE).preview().advice
        return float(re.search(r"about (\S+?)[,.]? ", advice + " ")[1])

    assert promised(merge=False) > 1e-5 > promised(merge=True)


def test_without_merging_the_transpiler_keeps_every_grover_step():
    def growth(merge):
        problem = upea.AmplitudeProblem([0.6, 0.8], 0)
        options = {"backend": "depolarizing", "merge": merge, "seed": 1}
        small, large = (len(upea.Experiment(problem, bits=n, **options).transpiled) for n in (4, 7))
        return large / small

    assert growth(merge=True) < 3 < growth(merge=False)


@pytest.mark.parametrize(
    ("options", "is_merged"),
    [
        ({"bits": 2}, True),
        ({"bits": 2, "merge": False}, False),
        ({"ladder": True, "depth": 2}, False),
        ({"bits": 2, "backend": "exact"}, False),
    ],
)
def test_the_result_and_the_dry_run_say_when_grover_steps_are_merged(options, is_merged):
    options = {"backend": "depolarizing", "shots": 16, "seed": 1} | options
    experiment = upea.Experiment(upea.AmplitudeProblem([0.6, 0.8], 0), **options)
    assert ("merges them" in str(experiment.preview().notes)) == is_merged
    assert ("merges them" in str(experiment.run().runs[0].notes)) == is_merged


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
