"""A circuit that keeps a symmetry as a whole needs no control, however its gates are written."""

import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import Statevector

import upea
from benchmarks.lattices import heisenberg, singlets
from upea.states.branches import Prepared, branches_of


def variational(sites, style):
    """Return singlets under four layers of exchange gates, each written as RXX, RYY and RZZ."""
    circuit, rng = singlets(sites), np.random.default_rng(0)
    for layer in range(4):
        bonds = [(i, i + 1, rng.uniform(0.2, 1)) for i in range(1 - layer % 2, sites - 1, 2)]
        gates = itertools.product(bonds, ("rxx", "ryy", "rzz"))
        if style == "by kind":
            gates = sorted(gates, key=lambda pair: pair[1])
        for (a, b, angle), name in gates:
            getattr(circuit, name)(angle, a, b)
    if style == "transpiled":
        return transpile(circuit, basis_gates=["cz", "rz", "sx"], seed_transpiler=0)
    return circuit


def double_excitation():
    """Return a state under exp(θ·(a†a†aa - h.c.)), as eight ladders of CX that each break it."""
    circuit = QuantumCircuit(4)
    circuit.x([0, 1])
    circuit.cx(0, 2)
    circuit.cx(0, 2)
    signs = dict.fromkeys(["XXXY", "XXYX", "YXYY", "XYYY"], 1)
    signs |= dict.fromkeys(["XYXX", "YXXX", "YYYX", "YYXY"], -1)
    for letters, sign in signs.items():
        frame = QuantumCircuit(4)
        for qubit, letter in enumerate(letters):
            frame.h(qubit) if letter == "X" else frame.sx(qubit)
        frame.cx([0, 1, 2], [1, 2, 3])
        circuit.compose(frame, inplace=True)
        circuit.rz(0.1 * sign, 3)
        circuit.compose(frame.inverse(), inplace=True)
    return circuit


@pytest.mark.parametrize("reference", ["0", "1"])
@pytest.mark.parametrize("style", ["by bond", "by kind", "transpiled", "excitation"])
def test_both_states_come_out_of_the_shared_gates(style, reference):
    state = double_excitation() if style == "excitation" else variational(6, style)
    product = QuantumCircuit(state.num_qubits)
    if reference == "1":
        product.x(product.qubits)
    for first, second in ((product, state), (state, product)):
        found = branches_of(Prepared(first), Prepared(second), None)
        for start, wanted in ((0, first), (2**found.pivot, second)):
            made = Statevector.from_int(start, 2**state.num_qubits).evolve(found.circuit)
            assert made.equiv(Statevector(wanted))
        assert found.circuit.num_nonlocal_gates() < state.num_nonlocal_gates() + 25


@pytest.mark.long
@pytest.mark.parametrize("style", ["by bond", "transpiled"])
def test_a_wide_variational_state_keeps_the_form_with_no_control(style):
    state = variational(14, style)
    problem = upea.EnergyProblem(heisenberg(14), state)
    experiment = upea.Experiment(problem, backend="realistic_kingston", ladder=True, seed=1)
    assert experiment.plan.protocol.form == "layered"
    mean = Statevector(state).expectation_value(heisenberg(14)).real
    assert problem.mean_energy(may_simulate=False) == pytest.approx(mean)


def test_gates_that_break_the_symmetry_are_not_shared():
    state = variational(4, "by bond")
    state.rxx(0.3, 1, 2)
    found = branches_of(Prepared(QuantumCircuit(4)), Prepared(state), None)
    assert Statevector(found.circuit).equiv(Statevector.from_int(0, 16))
    assert found.overlap == pytest.approx(abs(Statevector(state)[0]) ** 2)
