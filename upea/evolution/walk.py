"""Qubitization: phase estimation of a quantum walk, whose phases give energies with no error.

Write H = constant + Σ c_j·P_j, with the one-norm λ = Σ|c_j|. One step W of the walk is the block
encoding of H, followed by the reflection about the all-zero state of its index register (Low and
Chuang, "Hamiltonian Simulation by Qubitization"). An eigenstate of H, beside an index of 0, is an
equal mixture of two eigenvectors of W. Their phases are ±φ turns, and its energy is

    E = constant + λ·cos 2πφ = constant + λ - 2λ·sin²(πφ).

That is the map of quantum counting, so the estimators and the bias corrections of counts apply.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from upea.arrays import Floats
from upea.classical import krylov
from upea.classical.centred_integrals import CentredIntegrals
from upea.classical.moments import moments_of
from upea.classical.sectors import Sector
from upea.errors import InputError, TooLargeError
from upea.evolution.base import Control, Evolution, RunContext, fingerprint
from upea.evolution.block_encoding import BlockEncoding
from upea.evolution.reflections import TwoReflections, reflection_about_zeros
from upea.evolution.system import DEFAULT_BITS, EnergySystem
from upea.inputs.hamiltonians.molecules import Molecule
from upea.synthesis.blocks import Block
from upea.synthesis.hamiltonians.units import (
    constant_of,
    is_identity_term,
    one_norm_of,
    without_constant,
)

# With more terms than this, building a step only to count its gates takes too long.
_MAX_TERMS_TO_COUNT = 64
# A SELECT of more CX gates than this takes minutes to build.
_MAX_SELECT_GATES = 2**17
# A reflection about n qubits takes about this many times n² CX gates, with no helper qubits.
_REFLECTION_GATES_FACTOR = 3
# Any angle that is no multiple of π/4 takes about as many T gates as this one.
_GENERIC_ANGLE = 1.0


def qubitization(system: EnergySystem, context: RunContext) -> Evolution | None:
    """Return the walk, if the user asked for it."""
    if system.options.evolution != "qubitization":
        return None
    if system.energy_range is not None:
        raise InputError(
            "the walk's phases always span the whole range that the one-norm of H allows, so "
            'energy_range does not apply to evolution="qubitization": leave it out'
        )
    reduced = _shifted(system).tapered_for(context)
    return _walk_of(reduced, has_barriers=not (context.noiseless and context.may_merge))


@lru_cache(maxsize=16)
def _shifted(system: EnergySystem) -> EnergySystem:
    """Return a molecule's system with a smaller one-norm, and with the same levels in its state.

    That needs a state with a definite number of electrons. Any other system is returned as it is.
    """
    molecule, qubits = system.lattice_source.read.molecule, system.hamiltonian.num_qubits
    if molecule is None or len(molecule.integrals.one_body) > 1:
        return system
    # An orbital's occupation is (1 - Z)/2.
    excess = SparsePauliOp.from_sparse_list([("Z", [q], -0.5) for q in range(qubits)], qubits)
    moments = moments_of(excess, system.state, system.determinants)
    if moments is None or moments.variance:
        return system
    plain = CentredIntegrals.of(molecule.integrals)
    shifted = plain.shifted_for_paulis(round(qubits / 2 + moments.mean))
    if shifted is plain:
        return system
    remark = (
        "H was shifted by terms that vanish for the state's number of electrons. This shift keeps "
        "the state's levels, and lowers the one-norm of H from "
        f"{one_norm_of(system.hamiltonian):.4g}."
    )
    operator = Molecule(shifted.integrals(), molecule.target).operator()
    return replace(system, hamiltonian=operator, remarks=(*system.remarks, remark))


@lru_cache(maxsize=16)
def _walk_of(system: EnergySystem, *, has_barriers: bool) -> "Walk":
    """Return a system's walk. It is cached, so that its circuits are built only once."""
    hamiltonian = system.hamiltonian
    constant, one_norm = constant_of(hamiltonian), one_norm_of(hamiltonian)
    is_encoded = ~is_identity_term(hamiltonian) & (hamiltonian.coeffs != 0)
    # If H is a constant, λ is 0 and any walk gives its value.
    terms = hamiltonian[is_encoded] if one_norm else SparsePauliOp("I" * hamiltonian.num_qubits)
    encoding = BlockEncoding(terms)
    changes = {
        "mapping": "sine_squared",
        "scale": -2 * one_norm,
        "shift": constant + one_norm,
        "fingerprint": fingerprint("qubitization", system.identity, system.dropped_qubits),
    }
    remark = (
        "U is one step of a quantum walk (qubitization), so there is no Trotter error. The "
        f"one-norm of H is {one_norm:.4g}."
    )
    walk = Walk(
        state=QuantumCircuit(encoding.width).compose(system.state),
        quantity=system.quantity.model_copy(update=changes),
        control=Control.REVERSAL,
        default_bits=DEFAULT_BITS,
        dropped_qubits=system.dropped_qubits,
        remarks=(*system.remarks, remark),
        system=system,
        encoding=encoding,
    )
    if has_barriers and walk.is_merged_in_a_register:
        return replace(walk, has_barriers=True)
    return walk


@dataclass(frozen=True, eq=False, kw_only=True)
class Walk(TwoReflections):
    """The powers of W. `state` has the system's qubits, and then the index register in 0."""

    system: EnergySystem
    encoding: BlockEncoding

    def spectrum(self, span: int) -> tuple[Floats, Floats]:
        """Use ⟨ψ|W^k|ψ⟩ = ⟨ψ|T_k(H/λ)|ψ⟩, where T_k is the Chebyshev polynomial of degree k."""
        if not self.quantity.scale:
            return np.zeros(1), np.ones(1)
        sector = Sector(without_constant(self.system.hamiltonian), self.system.state)
        energies, weights = krylov.polynomial_levels(sector.matrix, sector.vector, span)
        phases = np.arccos(np.clip(energies / self.encoding.one_norm, -1, 1)) / (2 * math.pi)
        return np.append(phases, -phases), np.tile(weights / 2, 2)

    @cached_property
    def outline(self) -> Evolution:
        if len(self.encoding.terms) <= _MAX_TERMS_TO_COUNT:
            return self
        return _WalkOutline(**{name: getattr(self, name) for name in self.__dataclass_fields__})

    @cached_property
    def _oracle(self) -> QuantumCircuit:
        """The block encoding, PREPARE†·SELECT·PREPARE."""
        self._check_size()
        prepare = self.encoding.prepare
        return prepare.compose(self.encoding.select()).compose(prepare.inverse())

    @cached_property
    def _oracle_if(self) -> QuantumCircuit:
        """PREPARE cancels against its inverse, so only SELECT needs the control."""
        self._check_size()
        prepare, targets = self.encoding.prepare, range(1, self.num_qubits + 1)
        circuit = QuantumCircuit(self.num_qubits + 1).compose(prepare, targets)
        circuit.compose(self.encoding.select(is_controlled=True), [*targets, 0], inplace=True)
        return circuit.compose(prepare.inverse(), targets)

    @cached_property
    def _reflection(self) -> QuantumCircuit:
        return reflection_about_zeros(self.num_qubits, self.encoding.index_qubits)

    def _check_size(self) -> None:
        if self.encoding.select_gates > _MAX_SELECT_GATES:
            raise TooLargeError(
                f"one step of this walk would have over {self.encoding.select_gates:,} two-qubit "
                f"gates, past the limit of {_MAX_SELECT_GATES:,} for building it. For its cost on "
                "a fault-tolerant machine, use estimate_resources"
            )


class _WalkOutline(Walk):
    """The walk as blocks that hold no gates, and give only their approximate size."""

    def blocks(self, size: int, control: Control) -> list[Block]:
        if control is Control.NONE:
            return self._sized(size, controlled_steps=0)
        if control is Control.ANCILLA:
            return self._sized(size, controlled_steps=size)
        return self._sized(math.ceil(size / 2), controlled_steps=size % 2)

    def register_blocks(self, bits: int) -> list[Block]:
        return self._sized(self.register_calls(bits), controlled_steps=1)

    def _sized(self, steps: int, *, controlled_steps: int) -> list[Block]:
        """Return that many steps, and a further SELECT for each one that is controlled.

        Nearly all of their gates run one after another, with a rotation after each CX gate.
        """
        bits, select = len(self.encoding.index_qubits), self.encoding.select_gates
        # PREPARE and its inverse each take about one CX gate for each value of the index.
        step = select + 2 * 2**bits + _REFLECTION_GATES_FACTOR * bits**2
        return [
            Block(QuantumCircuit(), (), repeats, (2 * gates, gates), np.full(gates, _GENERIC_ANGLE))
            for gates, repeats in ((step, steps), (select, controlled_steps))
        ]
