"""A Hamiltonian as layers of terms on disjoint qubits, and its exactly known eigenstates.

A *reference state* is a product state with all qubits alike that is an eigenstate of every term,
such as the empty state of a Hamiltonian that keeps the number of particles. Its energy is known
exactly, and it has no Trotter error.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.classical.expansion import followed
from upea.classical.mean_field import Integrals
from upea.classical.step_scales import StepScales, step_scales
from upea.inputs.hamiltonians import ReadOperator
from upea.inputs.hamiltonians.molecules import Molecule
from upea.inputs.operands import superposition_circuit
from upea.states.branches import Prepared
from upea.states.mean_field import mean_field_state
from upea.synthesis.hamiltonians import hubbard
from upea.synthesis.hamiltonians.layers import Term, in_layers, local_terms
from upea.synthesis.hamiltonians.ordering import order_for, short_order
from upea.synthesis.hamiltonians.tapering import conjugated
from upea.synthesis.hamiltonians.units import is_identity_term

# No chip couples a qubit to more neighbours than this.
_MOST_NEIGHBOURS = 4
# The gates that take |0⟩ to each eigenstate of Z, X and Y.
_AXIS_STATES = ("", "x", "h", "xh", "hs", "xhs")
# A term counts as leaving a state alone if it moves less than this share of its own size.
_EIGENSTATE_TOLERANCE = 1e-9


class Reference(NamedTuple):
    """A reference state's circuit, and its exact energy."""

    circuit: QuantumCircuit
    energy: float


@dataclass(frozen=True, eq=False)
class Lattice:
    """A Hamiltonian's terms, grouped into the layers of a Trotter step.

    `chain` holds the integrals if they are those of a Hubbard chain. In the usual order of the
    qubits, its hops would pass over other qubits. So its layers have their own order, with swaps of
    fermions that keep every gate between neighbours.
    """

    hamiltonian: SparsePauliOp
    layers: list[list[Term]]
    chain: Molecule | None = None
    # The user's numbers of a chain's sites from end to end, unless those are 0, 1, 2, …. The
    # integrals in `chain` are in this order.
    sites: list[int] | None = None

    @classmethod
    def of(
        cls,
        hamiltonian: SparsePauliOp,
        molecule: Molecule | None = None,
        *,
        may_renumber: bool = True,
    ) -> Self:
        """Return the layers of a Hamiltonian. `molecule` has its integrals, if they are known.

        Without `may_renumber`, a Hubbard chain is recognised only if its sites are in order.
        """
        order = None if molecule is None else _hubbard_sites(molecule.integrals)
        is_renumbered = order is not None and order != sorted(order)
        if molecule is None or order is None or (is_renumbered and not may_renumber):
            return cls(hamiltonian, in_layers(local_terms(hamiltonian)))
        # An active space of all orbitals lists them in the given order.
        integrals = molecule.integrals.within(order, core=[])
        chain = Molecule(integrals, molecule.target._replace(irreps=molecule.target.irreps[order]))
        # The integrals are indexed by spin first, and a chain's are the same for both spins.
        repulsions = np.einsum("pppp->p", integrals.two_body[0, 0])
        layers = hubbard.chain_layers(integrals.one_body[0], repulsions)
        return cls(hamiltonian, layers, chain, order if is_renumbered else None)

    @property
    def qubits(self) -> int:
        return int(self.hamiltonian.num_qubits)

    @property
    def terms(self) -> list[Term]:
        """The terms of all the layers."""
        return [term for layer in self.layers for term in layer]

    @property
    def is_local(self) -> bool:
        """Whether every term acts on one or two qubits."""
        return all(len(term.qubits) <= 2 for term in self.terms)

    @property
    def couplers(self) -> list[tuple[int, ...]]:
        """The pairs of qubits that a state's preparation may use without further routing.

        They are the bonds, which the steps need anyway, if those form a connected graph that a
        chip could have. Otherwise they are a line, in an order that keeps the terms short.
        """
        bonds = sorted({term.qubits for term in self.terms if len(term.qubits) == 2})
        graph: Any = rustworkx.PyGraph()
        graph.add_nodes_from(range(self.qubits))
        graph.add_edges_from_no_data([(a, b) for a, b in bonds])
        degree = max(map(graph.degree, range(self.qubits)))
        if self.is_local and rustworkx.is_connected(graph) and degree <= _MOST_NEIGHBOURS:
            return list(bonds)
        line = range(self.qubits) if self.chain else short_order(self.hamiltonian)
        return [tuple(sorted(pair)) for pair in itertools.pairwise(line)]

    @property
    def scales(self) -> StepScales:
        """How long a step may be, and the likely errors of a level, from the terms alone."""
        return step_scales(self.hamiltonian[~is_identity_term(self.hamiltonian)], None)

    def reordered(self, state: Prepared) -> Prepared:
        """Return a user's state with its qubits in the order that the layers use."""
        if self.chain is None:
            return state
        circuit = state.circuit
        if self.sites is not None:
            circuit = hubbard.with_sites_in_order(circuit, self.sites)
            # A few amplitudes may take fewer gates to prepare anew, with their signs.
            if amplitudes := followed({0: 1}, circuit):
                anew = superposition_circuit(amplitudes, self.qubits)
                circuit = min(circuit, anew, key=QuantumCircuit.num_nonlocal_gates)
        return Prepared(circuit.compose(hubbard.reordering(self.qubits // 2)))

    @cached_property
    def references(self) -> list[Reference]:
        """The reference states among the six with all qubits along ±Z, ±X or ±Y, in that order."""
        references: list[Reference] = []
        if not self.layers:
            return references
        # A Hubbard chain's step swaps fermions, which only the empty state is sure to survive.
        for gates in _AXIS_STATES[:1] if self.chain else _AXIS_STATES:
            one_qubit = QuantumCircuit(1)
            for gate in gates:
                getattr(one_qubit, gate)(0)
            if all(_is_eigenstate(term.operator, one_qubit) for term in self.terms):
                circuit = _on_each_qubit(one_qubit, self.qubits)
                rotated = conjugated(self.hamiltonian, circuit)
                is_diagonal = ~rotated.paulis.x.any(axis=1)
                references.append(Reference(circuit, float(rotated.coeffs.real @ is_diagonal)))
        return references


@dataclass(frozen=True, eq=False)
class LatticeSource:
    """An energy problem's input, from which its lattice and start state are made when needed.

    A molecule's orbitals may have been rotated to Hartree-Fock's, which would destroy the locality
    of a Hubbard chain. So a chain is taken in the orbitals of its file.
    """

    read: ReadOperator
    # The Hamiltonian on as many qubits as the state has.
    hamiltonian: SparsePauliOp
    state: Prepared
    is_users_state: bool
    may_renumber: bool = True
    # The lattice to which the state was fitted, if it was. It is then in that lattice's order.
    fitted_to: Lattice | None = None

    @cached_property
    def as_numbered(self) -> Self:
        """The same source, whose lattice keeps the user's numbering of the sites."""
        return replace(self, may_renumber=False) if self.lattice.sites else self

    @cached_property
    def lattice(self) -> Lattice:
        if self.fitted_to is not None:
            return self.fitted_to
        as_given = self.read.unrotated or ReadOperator(self.hamiltonian)
        lattice = Lattice.of(as_given.operator, as_given.molecule, may_renumber=self.may_renumber)
        if lattice.chain or not self.read.is_rotated:
            return lattice
        return Lattice.of(self.read.operator)

    @cached_property
    def start(self) -> Prepared:
        """The start state on the lattice's qubits. A Hubbard chain's default is its mean field."""
        if self.fitted_to is not None:
            return self.state
        if self.lattice.chain and not self.is_users_state:
            return mean_field_state(self.lattice.chain)
        return self.lattice.reordered(self.state)


def _on_each_qubit(one_qubit: QuantumCircuit, qubits: int) -> QuantumCircuit:
    return reduce(QuantumCircuit.tensor, [one_qubit] * qubits)


def _is_eigenstate(operator: SparsePauliOp, one_qubit: QuantumCircuit) -> bool:
    """Return whether the product state with every qubit in this state is an eigenstate.

    In the frame where the state is all zeros, the terms that flip the same qubits must cancel.
    """
    rotated = conjugated(operator, _on_each_qubit(one_qubit, operator.num_qubits))
    x, z = rotated.paulis.x, rotated.paulis.z
    # Each Y in a term gives a factor i. Diagonal terms flip nothing, so they are set to 0.
    flip_amplitudes = rotated.coeffs * 1j ** (x & z).sum(axis=1) * x.any(axis=1)
    has_same_flips = (x[:, None] == x).all(axis=2)
    largest_leak = np.abs(has_same_flips @ flip_amplitudes).max()
    return bool(largest_leak <= _EIGENSTATE_TOLERANCE * np.abs(operator.coeffs).max())


def _hubbard_sites(integrals: Integrals) -> list[int] | None:
    """Return the sites from end to end if the integrals are those of a Hubbard chain, or else None.

    Such a chain has only on-site repulsion, and hops only between neighbouring sites.
    """
    is_restricted = len(integrals.one_body) == 1
    has_repulsion = np.abs(integrals.two_body[0, 0]) > integrals.negligible
    is_on_site = np.count_nonzero(has_repulsion) == np.einsum("pppp->p", has_repulsion).sum()
    if not (is_restricted and is_on_site and integrals.orbitals > 1):
        return None
    hops = np.abs(integrals.one_body[0]) >= integrals.negligible
    bonds = np.argwhere(np.triu(hops, 1))
    given_order = list(range(integrals.orbitals))
    supports = np.asarray(np.eye(len(hops), dtype=bool)[bonds].any(axis=1))
    for order in (given_order, order_for(supports)):
        if not np.triu(hops[np.ix_(order, order)], 2).any():
            return order
    return None
