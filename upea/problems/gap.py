"""The gap between the heaviest levels of two states."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.branches import Branches, Prepared, branches_of
from upea.classical.moments import moments_of
from upea.errors import InputError
from upea.evolution.base import Evolution, RunContext, fingerprint
from upea.evolution.exact_branches import ExactBranches
from upea.evolution.layered_steps import Lattice, LayeredSteps
from upea.inputs.hamiltonians import Hamiltonian, read_operator
from upea.inputs.hamiltonians.molecules import ActiveSpace
from upea.inputs.operands import State, amplitudes_of, circuit_for, state_circuit, state_on
from upea.problems.base import Problem
from upea.problems.energy import EnergyProblem
from upea.records.schema import LINEAR_RANGE, Quantity
from upea.synthesis.hamiltonians.tapering import System, tapered

# Two low levels share most of their Trotter error, but for that of about so many sites.
_DIFFERING_SITES = 4
# Past either, simulating every step takes minutes.
_QUICK_QUBITS, _QUICK_GATES = 8, 32
_NOT_APART = (
    "no symmetry was found that keeps the two states apart, so each may hold the other's level; "
    "the offsets average out what passes between them"
)
_OVERLAPPING = (
    "The two states overlap by {:.2g}, so the part of `other` along `state` was removed. The gap "
    "is that to the heaviest level of what is left."
)


class GapProblem(Problem):
    """The heaviest level of `other`, less that of `state`.

    It takes the arguments of `estimate_gap`, without the options.

    Example:
        >>> problem = upea.GapProblem("ZI + 2 IZ", "11", "01")
        >>> upea.Experiment(problem).run().quantity.kind
        'gap'
    """

    needs_ladder = "a gap"
    smaller = "fewer qubits or terms"

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        state: State,
        other: State,
        *,
        active_space: ActiveSpace | None = None,
    ) -> None:
        super().__init__(notes := list[str]())
        if state is None or other is None:
            raise InputError("a gap needs two states")
        read = read_operator(hamiltonian, notes, active_space)
        operator = read.on(state_circuit(state, [], read.operator.num_qubits).num_qubits)
        qubits = operator.num_qubits
        given = [
            Prepared(state_on(x, qubits, notes), amplitudes_of(x, qubits)) for x in (state, other)
        ]
        self._given = operator, [each.circuit for each in given]
        self._identity = fingerprint(operator.paulis.to_labels(), operator.coeffs, *self._given[1])
        lattice = Lattice.of(operator, read.molecule)
        if not lattice.is_local and all(each.amplitudes for each in given):
            smaller, given = _tapered(operator, given)
            self.remarks = (f"{operator.num_qubits} qubits tapered to {smaller.num_qubits}",)
            lattice = Lattice.of(smaller)
        if not lattice.layers:
            raise InputError("the Hamiltonian is a constant, so it has no gap to measure")
        self._lattice, self._states = lattice, [lattice.state(each) for each in given]
        self._steps = cache(self._steps_for)
        branches = branches_of(self._states[0], self._states[1], None)
        if branches.overlap > 1e-9:
            notes.append(_OVERLAPPING.format(branches.overlap))
        if not lattice.chain and not _stay_apart(lattice.hamiltonian, branches):
            self.remarks += (_NOT_APART,)

    def evolution(self, context: RunContext) -> Evolution:
        lattice, steps = self._lattice, self._steps(context.on_a_line)
        is_slow = lattice.qubits > _QUICK_QUBITS or steps.step.num_nonlocal_gates() > _QUICK_GATES
        if not (context.shortcut and (is_slow or context.runs_no_system)):
            return steps
        operator, (first, second) = self._given
        return ExactBranches(
            state=QuantumCircuit(operator.num_qubits - 1),
            quantity=steps.quantity,
            default_bits=11,
            powers="matrix",
            hamiltonian=operator,
            states=(first, second),
        )

    def true_value(self) -> float:
        first, second = (EnergyProblem(self._given[0], x).true_value() for x in self._given[1])
        return second - first

    def _steps_for(self, on_a_line: bool) -> LayeredSteps:
        lattice, paulis = self._lattice, self._lattice.hamiltonian.paulis
        norm = np.abs(lattice.hamiltonian.coeffs) @ (paulis.x | paulis.z).any(axis=1)
        scale = -4 * float(norm) / LINEAR_RANGE
        quantity = Quantity(kind="gap", mapping="linear", scale=scale, system=self._identity)
        couplers = lattice.couplers if on_a_line else None
        branches = branches_of(self._states[0], self._states[1], couplers)
        share = min(1.0, _DIFFERING_SITES / lattice.qubits)
        return LayeredSteps.of(lattice, branches, quantity, 0.0, error_share=share)


def _tapered(
    operator: SparsePauliOp, states: list[Prepared]
) -> tuple[SparsePauliOp, list[Prepared]]:
    """Drop the qubits that a symmetry fixes alike in both states."""
    amplitudes = [each.amplitudes or {} for each in states]
    both = amplitudes[1] | amplitudes[0]
    system = tapered(System(operator, both))
    moved = dict(zip(both, system.state, strict=True))
    smaller = [{moved[basis]: value for basis, value in each.items()} for each in amplitudes]
    qubits = system.hamiltonian.num_qubits
    return system.hamiltonian, [Prepared(circuit_for(each, qubits), each) for each in smaller]


def _stay_apart(hamiltonian: SparsePauliOp, branches: Branches) -> bool:
    """Return whether H, H² and H³ take nothing of one state to the other.

    The moments of their superposition then do not depend on its phase.
    """
    found = []
    for third in range(3):
        circuit = QuantumCircuit(hamiltonian.num_qubits)
        circuit.u(np.pi / 2, np.pi / 2 * third, 0, branches.pivot)
        if (moments := moments_of(hamiltonian, circuit.compose(branches.circuit), None)) is None:
            return False
        found.append(np.divide(moments, np.abs(hamiltonian.coeffs).sum() ** np.arange(1, 4)))
    return bool(np.ptp(found, axis=0).max() < 1e-9)
