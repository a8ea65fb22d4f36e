"""The stand-in, with a simulator for many small circuits that run side by side on a chip.

Aer takes all of a circuit's qubits as one state, and each parameter set as a run of its own. This
simulates each group of coupled qubits separately, for all sets at once, and without noise.
"""

from collections import defaultdict

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from tests.execution.ibm.stand_in import StandIn


class GroupedStandIn(StandIn):
    def __init__(self):
        super().__init__()
        self.detuning = np.zeros_like  # with any error set, the stand-in calls `_with_errors`

    def _with_errors(self, item, times, tick, rng):
        circuit, (sets, shots) = item.circuit, times.shape
        angles = dict(zip(circuit.parameters, item.circuit_arguments.T, strict=True))
        steps = [step for step in circuit.data if step.name not in ("barrier", "delay")]
        groups = DisjointSet(qubit for step in steps for qubit in step.qubits)
        for step in steps:
            groups.merge(step.qubits[0], step.qubits[-1])
        steps_by_group = defaultdict(list)
        for step in steps:
            steps_by_group[groups[step.qubits[0]]].append(step)
        bits = {each.name: np.zeros((sets, shots, len(each)), bool) for each in circuit.cregs}
        for own in steps_by_group.values():
            qubits = list(dict.fromkeys(qubit for step in own for qubit in step.qubits))
            state = final_state(own, qubits, angles, sets)
            cumulative = (np.abs(state) ** 2).cumsum(axis=0)[:-1]
            outcomes = (rng.random((sets, shots)) > cumulative[..., None]).sum(axis=0)
            for step in own:
                if step.name == "measure":
                    ((register, index),) = circuit.find_bit(step.clbits[0]).registers
                    bits[register.name][..., index] = outcomes >> qubits.index(step.qubits[0]) & 1
        return bits


def final_state(steps, qubits, angles, sets):
    """The amplitudes [basis state, set] before the measurements, which must all come last."""
    state = np.zeros((2 ** len(qubits), sets), complex)
    state[0] = 1
    basis = np.arange(len(state))
    for step in steps:
        first, last = (1 << qubits.index(step.qubits[end]) for end in (0, -1))
        is_one = basis & first > 0
        if step.name == "rz":
            state[is_one] *= np.exp(1j * angles.get(step.params[0], step.params[0]))
        elif step.name == "sx":
            state = (state - 1j * state[basis ^ first]) / np.sqrt(2)
        elif step.name == "x":
            state = state[basis ^ first]
        elif step.name == "cz":
            state[is_one & (basis & last > 0)] *= -1
        elif step.name == "cx":
            state = state[basis ^ last * is_one]
        else:
            assert step.name == "measure", step.name
    return state
