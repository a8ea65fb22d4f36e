"""Trotter steps in layers with no control, between two states in superposition.

The shots that pass the check follow conj(g_a(t))·g_b(t), so the levels are the second state's
less the first's. If the first is an eigenstate of known energy, they are energies.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats
from upea.classical.branches import Branches, Prepared
from upea.classical.step_scales import StepScales, step_scales
from upea.evolution.base import Control, Evolution, StepSizes, fingerprint
from upea.inputs.hamiltonians.molecules import Molecule
from upea.records.schema import Quantity
from upea.records.tables import Settings
from upea.synthesis.blocks import Block
from upea.synthesis.fermions import NEGLIGIBLE
from upea.synthesis.hamiltonians import hubbard
from upea.synthesis.hamiltonians.layers import TIME, Term, in_layers, local_terms, step_circuit
from upea.synthesis.hamiltonians.tapering import conjugated

_MEAN_FIELD_ROUNDS = 200
# No chip couples a qubit to more.
_MOST_NEIGHBOURS = 4
_ORDERS = np.array([2, 4, 6])


@dataclass(frozen=True, eq=False)
class Lattice:
    """The layers of a step. For a Hubbard `chain`, the qubits are in the order of its own modes."""

    hamiltonian: SparsePauliOp
    layers: list[list[Term]]
    chain: Molecule | None = None

    @classmethod
    def of(cls, hamiltonian: SparsePauliOp, molecule: Molecule | None = None) -> Self:
        """Return the layers of a Hamiltonian, whose integrals are those of `molecule`, if any."""
        if molecule is not None and (repulsions := _repulsions(molecule)) is not None:
            layers = hubbard.chain_layers(molecule.integrals.one_body[0], repulsions)
            return cls(hamiltonian, layers, molecule)
        return cls(hamiltonian, in_layers(local_terms(hamiltonian)))

    @property
    def qubits(self) -> int:
        return int(self.hamiltonian.num_qubits)

    @property
    def is_local(self) -> bool:
        """Whether every gate acts on one or two qubits."""
        return all(len(term.qubits) < 3 for layer in self.layers for term in layer)

    @property
    def couplers(self) -> list[tuple[int, ...]]:
        """The pairs that a device must couple anyway, or a line if those do not make a lattice."""
        bonds = sorted({x.qubits for layer in self.layers for x in layer if len(x.qubits) == 2})
        graph: Any = rustworkx.PyGraph()
        graph.add_nodes_from(range(self.qubits))
        graph.add_edges_from_no_data([(a, b) for a, b in bonds])
        degree = max(map(graph.degree, range(self.qubits)))
        if self.is_local and rustworkx.is_connected(graph) and degree <= _MOST_NEIGHBOURS:
            return list(bonds)
        return [(qubit, qubit + 1) for qubit in range(self.qubits - 1)]

    @property
    def scales(self) -> StepScales:
        """How long a step may be, and the likely errors of a level, from the terms alone."""
        paulis = self.hamiltonian.paulis
        return step_scales(self.hamiltonian[(paulis.x | paulis.z).any(axis=1)], None)

    def state(self, given: Prepared | None) -> Prepared:
        """Return a state in the layers' order of qubits. A chain's default is its mean field."""
        if self.chain is None:
            assert given is not None
            return given
        if given is not None:
            return Prepared(given.circuit.compose(hubbard.reordering(self.qubits // 2)))
        integrals, electrons = self.chain.integrals, self.chain.sought.electrons
        fock = integrals.one_body[0]
        for _ in range(_MEAN_FIELD_ROUNDS):
            orbitals = np.linalg.eigh(fock)[1].T
            densities = np.array([orbitals[:count].T @ orbitals[:count] for count in electrons])
            fock = 0.9 * fock + 0.1 * integrals.fock(densities).mean(axis=0)
        return Prepared(hubbard.determinant(*(orbitals[:count] for count in electrons)))

    def references(self) -> list[tuple[QuantumCircuit, float]]:
        """Return the states of like qubits that every gate leaves alone, with their energies."""
        found = []
        for letter, flipped in ((letter, x) for letter in "ZXY" for x in (False, True)):
            one = QuantumCircuit(1)
            for gate in ["x"] * flipped + {"Z": [], "X": ["h"], "Y": ["h", "s"]}[letter]:
                getattr(one, gate)(0)
            is_kept = all(_keeps(x.operator, one) for layer in self.layers for x in layer)
            if is_kept and not (self.chain and len(one)):
                turned = conjugated(self.hamiltonian, circuit := _on_each(one, self.qubits))
                found.append((circuit, float(turned.coeffs.real @ ~turned.paulis.x.any(axis=1))))
        return found


def _on_each(one: QuantumCircuit, qubits: int) -> QuantumCircuit:
    return reduce(QuantumCircuit.tensor, [one] * qubits)


def _keeps(operator: SparsePauliOp, one: QuantumCircuit) -> bool:
    """Return whether the state with every qubit in that one is an eigenstate."""
    turned = conjugated(operator, _on_each(one, operator.num_qubits))
    x, z = turned.paulis.x, turned.paulis.z
    kicks = turned.coeffs * 1j ** (x & z).sum(axis=1) * x.any(axis=1)
    same_flip = (x[:, None] == x).all(axis=2)
    return bool(np.abs(same_flip @ kicks).max() <= 1e-9 * np.abs(operator.coeffs).max())


def _repulsions(molecule: Molecule) -> Floats | None:
    """Return each site's U, if the integrals are those of a Hubbard chain."""
    one_body, two_body = molecule.integrals.one_body, molecule.integrals.two_body
    repulsions = np.einsum("pppp->p", two_body[0, 0])
    everywhere, on_sites = (
        np.count_nonzero(np.abs(x) > NEGLIGIBLE) for x in (two_body, repulsions)
    )
    is_chain = len(one_body) == 1 < len(repulsions) and everywhere == on_sites
    hops_far = np.abs(np.triu(one_body[0], 2)).max() >= NEGLIGIBLE
    return np.asarray(repulsions) if is_chain and not hops_far else None


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredSteps(Evolution):
    """A power k in n steps takes n steps of U^(k/n). The quantity is measured from `origin`."""

    entering: QuantumCircuit
    step: QuantumCircuit
    leaving: QuantumCircuit
    origin: float
    is_branched: bool = True

    @classmethod
    def of(
        cls,
        lattice: Lattice,
        branches: Branches,
        quantity: Quantity,
        origin: float,
        *,
        error_share: float = 1.0,
        remarks: tuple[str, ...] = (),
    ) -> Self:
        """`error_share` is the part of a level's Trotter error that the quantity may keep."""
        step = branches.pivot_first(step_circuit(lattice.layers, lattice.qubits))
        branching = branches.pivot_first(branches.circuit)
        # Part of the offset comes first. What the evolution takes from one state to the other then
        # turns at other rates with the offset than the signal does, and averages out.
        entering, leaving = QuantumCircuit(lattice.qubits), branching.inverse()
        entering.rz(Parameter("early_offset"), 0)
        entering.compose(branching, inplace=True)
        leaving.rz(Parameter("centring"), 0)
        entering.barrier()
        step.barrier()
        time, scales = 2 * math.pi / quantity.value_per_turn, lattice.scales
        shifts = error_share * scales.errors * time**_ORDERS / quantity.value_per_turn
        mark = fingerprint(quantity.system, origin)
        return cls(
            state=QuantumCircuit(lattice.qubits - 1),
            quantity=quantity.model_copy(update={"fingerprint": mark}),
            default_bits=7,
            step_sizes=StepSizes(scales.longest / time, False, True, shifts),
            remarks=(*remarks, f"{step.num_nonlocal_gates()} two-qubit gates in a Trotter step"),
            entering=entering,
            step=step,
            leaving=leaving,
            origin=origin,
        )

    def blocks(self, size: int, control: Control) -> list[Block]:
        return [Block(self.entering, (0,)), Block(self.step, (0,), size), Block(self.leaving, (0,))]

    def angles(self, settings: Settings) -> dict[str, Floats]:
        span = self.quantity.value_per_turn
        centring = (self.quantity.shift - self.origin) / span * settings.power % 1
        return {
            "early_offset": -2 * np.pi * settings.offset,
            "centring": 2 * np.pi * (centring + settings.offset),
            TIME.name: 2 * np.pi / span * settings.power / settings.steps,
        }
