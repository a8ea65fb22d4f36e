"""A problem is a value: it cannot be changed, and equal input gives an equal problem."""

import pickle
from dataclasses import FrozenInstanceError

import pytest
from qiskit.quantum_info import SparsePauliOp

import upea
from tests.support import CIRCUITS, assert_near, circuit_of, phase_gate

# Each entry makes a problem that differs from all the others.
MAKERS = [
    lambda: upea.PhaseProblem(phase_gate(0.3), "1"),
    lambda: upea.PhaseProblem(phase_gate(0.3), "0"),
    lambda: upea.PhaseProblem(phase_gate(0.3), "1", power=phase_gate),
    lambda: upea.CountProblem("a | b"),
    lambda: upea.CountProblem("a & b"),
    lambda: upea.CountProblem("a | b", textbook=True),
    lambda: upea.AmplitudeProblem([0.6, 0.8], 0),
    lambda: upea.AmplitudeProblem([0.6, 0.8], 0, scale=2),
    lambda: upea.ExpectationProblem("X + Z", "0"),
    lambda: upea.EnergyProblem("X + Z", "0"),
    lambda: upea.EnergyProblem("X + Z", "0", steps=2),
    lambda: upea.EnergyProblem("X + Z", "0", energy_range=(-2, 2)),
    lambda: upea.EnergyProblem({"Z": 1e-20}, "0"),
    lambda: upea.EnergyProblem({"Z": 2e-20}, "0"),
    lambda: upea.EnergyProblem(CIRCUITS / "h2.fcidump"),
    lambda: upea.GapProblem("ZI + 2 IZ", "11", "01"),
    lambda: upea.GapProblem("ZI + 2 IZ", "11", "10"),
    lambda: upea.AngleProblem("sx", 0),
    lambda: upea.AngleProblem("sx", 1),
]


def test_problems_are_equal_exactly_if_their_input_is():
    first, second = ([make() for make in MAKERS] for _ in range(2))
    assert first == second
    assert len({*first, *second}) == len(MAKERS)


@pytest.mark.parametrize("make", MAKERS)
def test_a_problem_cannot_be_changed(make):
    problem = make()
    for name in ("notes", "default_bits", "anything", *vars(problem)):
        with pytest.raises(FrozenInstanceError):
            setattr(problem, name, None)
    with pytest.raises(FrozenInstanceError):
        del problem.notes
    upea.Experiment(problem, shots=64, seed=1).run()
    assert problem == make() == pickle.loads(pickle.dumps(make()))  # as a sweep's workers get it


def test_changing_the_input_afterwards_changes_no_problem():
    unitary, state = circuit_of(1, ("t", 0)), circuit_of(1, ("x", 0))
    hamiltonian = SparsePauliOp(["Z"], [0.5])
    phase, energy = upea.PhaseProblem(unitary, state), upea.EnergyProblem(hamiltonian, state)
    unitary.s(0)
    state.x(0)
    hamiltonian.coeffs[0] = 3
    assert_near(upea.analyze(upea.Experiment(phase, seed=1).run()), 1 / 8)
    assert_near(upea.analyze(upea.Experiment(energy, seed=1).run()), -0.5)


def test_a_warning_about_a_supplied_power_reaches_only_the_runs_that_use_it():
    def wrong_from_eight(k):
        return phase_gate(0.3 * k + 0.1 * (k >= 8))

    problem = upea.PhaseProblem(phase_gate(0.3), "1", power=wrong_from_eight)
    deep, shallow = (upea.Experiment(problem, bits=bits, seed=1).run() for bits in (4, 3))
    assert "power(8) differs" in deep.runs[0].warnings[0]
    assert shallow.runs[0].warnings == problem.notes == ()
