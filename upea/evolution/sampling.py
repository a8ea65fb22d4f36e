"""The "evolution" of direct sampling: prepare the state, apply no U, and measure the terms.

The observable is a sum of Pauli strings. Strings that agree on every qubit which they share form a
*group*, and one shot measures a whole group. A function of the outcomes is a single group of Z
strings, whose coefficients are the Walsh-Hadamard transform of its table.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList, SparsePauliOp

from upea.arrays import Floats
from upea.classical.moments import moments_of
from upea.evolution.base import Control, Evolution
from upea.records.schema import Quantity, TermGroup
from upea.synthesis.blocks import Block
from upea.synthesis.hamiltonians.tapering import as_integers

# A group's variance can take a second to compute, so it is tried only up to these sizes.
_MAX_GROUPS_WITH_MOMENTS = 16
_MAX_TERMS_WITH_MOMENTS = 256
# A table's transform has rounding errors below this share of its largest value.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True, eq=False, kw_only=True)
class DirectSampling(Evolution):
    """`state` has no gates, since the circuit that calibrates the readout prepares nothing."""

    preparation: QuantumCircuit
    groups: tuple[SparsePauliOp, ...]
    control: Control = Control.NONE

    @classmethod
    def of(
        cls, observable: SparsePauliOp | Floats, preparation: QuantumCircuit, quantity: Quantity
    ) -> Self:
        """Return the sampling of an operator, or of a table with a value for each basis state."""
        if isinstance(observable, SparsePauliOp):
            groups = observable.simplify(atol=0, rtol=0).group_commuting(qubit_wise=True)
        else:
            groups = [_as_z_strings(observable)]
        return cls(
            state=QuantumCircuit(preparation.num_qubits),
            quantity=quantity,
            preparation=preparation,
            groups=tuple(groups),
        )

    def blocks(self, size: int, control: Control) -> list[Block]:
        """Return the preparation, or nothing at the size 0, which stands for the calibration."""
        return [Block(self.preparation)] if size else []

    @property
    def shortcut_obstacle(self) -> str:
        return "the direct measurement of an observable's terms"

    @cached_property
    def measured_qubits(self) -> list[int]:
        """The qubits on which some term acts."""
        acts = np.vstack([group.paulis.x | group.paulis.z for group in self.groups])
        return np.flatnonzero(acts.any(axis=0)).tolist()

    @cached_property
    def term_groups(self) -> tuple[TermGroup, ...]:
        """The groups as a record stores them, with bit j standing for the j-th measured qubit."""
        stored = []
        for group in self.groups:
            acts = (group.paulis.x | group.paulis.z)[:, self.measured_qubits]
            coefficients = tuple(group.coeffs.real.tolist())
            stored.append(TermGroup(masks=tuple(as_integers(acts)), coefficients=coefficients))
        return tuple(stored)

    @cached_property
    def variances(self) -> Floats:
        """The variance of one noiseless shot of each group, where polynomial work finds it.

        The others are given the variance that they have when all outcomes are equally likely.
        """
        variances = np.array([group.size**2 for group in self.term_groups])
        if len(self.groups) > _MAX_GROUPS_WITH_MOMENTS:
            return variances
        for index, group in enumerate(self.groups):
            size = self.term_groups[index].size
            if not size or len(group) > _MAX_TERMS_WITH_MOMENTS:
                continue
            moments = moments_of(group / size, self.preparation, None)
            if moments is None:  # the preparation is too deep, and will be so for the rest
                break
            variances[index] *= moments.variance
        return variances


def _as_z_strings(table: Floats) -> SparsePauliOp:
    """Return the sum of Z strings whose diagonal is the table."""
    qubits = len(table).bit_length() - 1
    coefficients = table.reshape((2,) * qubits)
    for axis in range(qubits):
        at_0, at_1 = coefficients.take(0, axis), coefficients.take(1, axis)
        coefficients = np.stack([at_0 + at_1, at_0 - at_1], axis) / 2
    coefficients = coefficients.ravel()
    masks = np.flatnonzero(np.abs(coefficients) >= _NEGLIGIBLE * np.abs(table).max())
    z = (masks[:, None] >> np.arange(qubits) & 1).astype(bool)
    return SparsePauliOp(PauliList.from_symplectic(z, np.zeros_like(z)), coefficients[masks])
