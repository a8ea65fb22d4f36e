"""A rough guess at how a start state's weight is spread over the levels, made without solving.

A forecast needs it, because the signal of a level is proportional to its weight, and a level that
is too close to resolve biases it. No estimate or interval uses it.

Cost: polynomial. An energy needs only the state's moments. A phase needs a matrix-product state of
a small fixed bond dimension, and a capped number of gates.
"""

import math
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from upea.classical.moments import Moments
from upea.classical.simulation import in_gates
from upea.synthesis.blocks import decomposed_length

# The overlaps ⟨ψ|U^k|ψ⟩ are found up to this power, if that takes at most so many gates.
_POWERS = 6
_MAX_GATES = 6000
_BOND_DIMENSION = 8
# Aer's simulator of matrix-product states takes these gates, on at most so many qubits.
_GATES = "h x y z s sdg t tdg sx rx ry rz p u cx cz cp swap barrier"
_MAX_QUBITS = 63
# If preparing the state and undoing that keeps less than this, the bond dimension is too small.
_LEAST_RETURN = 0.99
# Two phases that are uniform on the circle lie this many turns apart on average.
_MEAN_PHASE_DISTANCE = 0.25


class Mixture(NamedTuple):
    """The weight of the heaviest level, and its typical distance from the others.

    The distance is in the units of the value. The default is an eigenstate.
    """

    weight: float = 1.0
    distance: float = 0.0

    def difference(self, other: "Mixture") -> "Mixture":
        """Return the mixture of the differences between the levels of two states."""
        strays = [1 - self.weight, 1 - other.weight]
        if not sum(strays):
            return Mixture()
        distance = np.average([self.distance, other.distance], weights=strays)
        return Mixture(self.weight * other.weight, float(distance))


def mixture_of_energies(moments: Moments | None, qubits: int) -> Mixture:
    """Return the mixture that a state's moments of energy suggest.

    The state is modelled as n equal, independent systems of two levels, with n the number of bonds
    in a chain of these qubits. The variance and the third moment of such systems add up.
    """
    if moments is None:
        return Mixture()
    parts = max(1, qubits - 1)
    weight, gap = Moments(0.0, moments.variance / parts, moments.third / parts).second_level()
    return Mixture((1 - weight) ** parts, abs(gap))


def mixture_of_phases(unitary: QuantumCircuit, state: QuantumCircuit) -> Mixture:
    """Return the mixture that the overlaps ⟨ψ|U^k|ψ⟩ suggest, or an eigenstate if that is slow.

    The mean of their squared sizes is about Σw², for the levels' weights w. Above 1/2, that is read
    as two levels, and below it as several of equal weight.
    """
    gates = (_POWERS + 1) * (decomposed_length(unitary) + 2 * decomposed_length(state))
    if gates > _MAX_GATES or state.num_qubits > _MAX_QUBITS:
        return Mixture()
    from qiskit_aer import AerSimulator

    step, preparing, undoing = (in_gates(x, _GATES) for x in (unitary, state, state.inverse()))
    circuit = QuantumCircuit(state.num_qubits)
    for power in range(_POWERS + 1):
        for part in (preparing, step, undoing) if power else (preparing, undoing):
            circuit.compose(part, inplace=True)
        circuit.save_amplitudes_squared([0], label=str(power))
    simulator = AerSimulator(
        method="matrix_product_state", matrix_product_state_max_bond_dimension=_BOND_DIMENSION
    )
    data = simulator.run(circuit, shots=1).result().data()
    unmoved, *returns = (float(data[str(power)][0]) for power in range(_POWERS + 1))
    if unmoved < _LEAST_RETURN:
        return Mixture()
    # Rounding keeps the plan from depending on a simulator's last digits.
    purity = round(min(1.0, sum(returns) / _POWERS), 6)
    weight = (1 + math.sqrt(2 * purity - 1)) / 2 if purity > 0.5 else purity
    return Mixture(weight, _MEAN_PHASE_DISTANCE)
