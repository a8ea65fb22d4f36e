"""qiskit-experiments' FineSXAmplitude, with its defaults, on one of our device models."""

from collections import Counter

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library import FineSXAmplitude

from upea.execution.catalog import find_backend
from upea.execution.simulators.device import fake_device
from upea.execution.simulators.device_steps import noisy_steps
from upea.execution.simulators.hidden import HiddenErrors
from upea.execution.simulators.trajectories import sample_bits


def fine_sx_error(options, qubit, shots=4096):
    """Return the pulse's error in mrad, from so many shots in all."""
    entry, rng = find_backend(*options.values()), np.random.default_rng(qubit)
    target, experiment = fake_device(entry.device).target, FineSXAmplitude([qubit])
    hidden, data = HiddenErrors.draw(target, entry, 1.0, rng), ExperimentData(experiment)
    circuits = experiment.circuits()
    each = -(-shots // len(circuits))
    for circuit in circuits:
        placed = QuantumCircuit(target.num_qubits, 1).compose(circuit, [qubit], [0])
        (steps,) = noisy_steps(placed, target, hidden, 1.0)
        counts = Counter(map(str, sample_bits(steps, np.zeros((1, 0)), each, rng).ravel()))
        data.add_data({"counts": counts, "shots": each, "metadata": circuit.metadata})
    found = experiment.analysis.run(data, plot=False).block_for_results()
    return 1e3 * found.analysis_results("d_theta", dataframe=True).iloc[0].value.n
