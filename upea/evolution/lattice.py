"""A Hamiltonian as layers of gates, with the states that it is run between."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats
from upea.classical.branches import Prepared
from upea.classical.step_scales import StepScales, step_scales
from upea.inputs.hamiltonians.molecules import Molecule
from upea.synthesis.fermions import NEGLIGIBLE
from upea.synthesis.hamiltonians import hubbard
from upea.synthesis.hamiltonians.layers import Term, in_layers, local_terms
from upea.synthesis.hamiltonians.tapering import conjugated

_MEAN_FIELD_ROUNDS = 200
# No chip couples a qubit to more.
_MOST_NEIGHBOURS = 4


@dataclass(frozen=True, eq=False)
class Lattice:
    """The layers of a step. For a Hubbard `chain`, the qubits are in the order of its own modes."""

    hamiltonian: SparsePauliOp
    layers: list[list[Term]]
    chain: Molecule | None = None

    @classmethod
    def of(cls, hamiltonian: SparsePauliOp, molecule: Molecule | None = None) -> Lattice:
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
            if all(_keeps(x.operator, one) for layer in self.layers for x in layer) and not (
                self.chain and len(one)
            ):
                circuit = QuantumCircuit(self.qubits)
                for qubit in range(self.qubits):
                    circuit.compose(one, [qubit], inplace=True)
                turned = conjugated(self.hamiltonian, circuit)
                found.append((circuit, float(turned.coeffs.real @ ~turned.paulis.x.any(axis=1))))
        return found


def _keeps(operator: SparsePauliOp, one: QuantumCircuit) -> bool:
    """Return whether the state with every qubit in that one is an eigenstate."""
    circuit = QuantumCircuit(operator.num_qubits)
    for qubit in range(operator.num_qubits):
        circuit.compose(one, [qubit], inplace=True)
    turned = conjugated(operator, circuit)
    x, z = turned.paulis.x, turned.paulis.z
    kicks = turned.coeffs * 1j ** (x & z).sum(axis=1) * x.any(axis=1)
    same_flip = (x[:, None] == x).all(axis=2)
    return bool(np.abs(same_flip @ kicks).max() <= 1e-9 * np.abs(operator.coeffs).max())


def _repulsions(molecule: Molecule) -> Floats | None:
    """Return each site's U, if the integrals are those of a Hubbard chain."""
    one_body, two_body = molecule.integrals.one_body, molecule.integrals.two_body
    repulsions = np.einsum("pppp->p", two_body[0, 0])
    others = np.count_nonzero(np.abs(two_body) > NEGLIGIBLE) - np.sum(
        np.abs(repulsions) > NEGLIGIBLE
    )
    is_chain = (
        len(one_body) == 1 < len(repulsions) and np.abs(np.triu(one_body[0], 2)).max() < NEGLIGIBLE
    )
    return np.asarray(repulsions) if is_chain and not others else None
