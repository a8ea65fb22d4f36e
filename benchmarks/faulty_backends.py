"""A provider's backend that spoils circuits or results. It runs on Aer's model of a fake device."""

import copy

from qiskit import transpile
from qiskit.circuit.library import CXGate, CZGate, ECRGate, XGate
from qiskit.providers import BackendV2, Options
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import InverseCancellation, Optimize1qGatesDecomposition
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel


class Faulty(BackendV2):
    """It states a `device`'s errors, or those of the target `stated`, and has the device's own.

    `rewrite(circuit, target)` changes each circuit, and `misreport(outcome, width)` each outcome.
    """

    max_circuits, target = None, None

    def __init__(self, device, *, rewrite=None, misreport=None, stated=None, noise=None):
        super().__init__(name="faulty")
        self.target = stated or device.target
        self._rewrite, self._misreport = rewrite, misreport
        noise = NoiseModel.from_backend(device) if noise is None else noise
        self._simulator = AerSimulator(noise_model=noise)

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, seed_simulator=None)

    def run(self, circuits, **options):
        if self._rewrite:
            circuits = [self._rewrite(circuit, self.target) for circuit in circuits]
        self._result = self._simulator.run(circuits, **options).result()
        for circuit, each in zip(circuits, self._result.results, strict=True):
            counts = {}
            for key, count in each.data.counts.items():
                outcome = int(key, 16)
                if self._misreport:
                    outcome = self._misreport(outcome, circuit.num_clbits)
                counts[hex(outcome)] = counts.get(hex(outcome), 0) + count
            each.data.counts = counts
        return self

    def result(self):
        return self._result


def understated(target, factor):
    """Return a target that states errors and decay rates so many times too low, or none for 0."""
    target = copy.deepcopy(target)
    for name in target.operation_names:
        for qubits, properties in list(target[name].items()):
            if properties is not None and properties.error is not None:
                properties.error = properties.error / factor if factor else None
                target.update_instruction_properties(name, qubits, properties)
    lifetimes = [copy.copy(each) for each in target.qubit_properties]
    for each in lifetimes:
        each.t1, each.t2 = (factor * each.t1, factor * each.t2) if factor else (None, None)
    target.qubit_properties = lifetimes
    return target


def merge_pulses(circuit, target):
    return PassManager(Optimize1qGatesDecomposition(basis=["rz", "sx", "x"])).run(circuit)


def cancel_x(circuit, target):
    return PassManager(InverseCancellation([XGate()])).run(circuit)


def cancel_pairs(circuit, target):
    return PassManager(InverseCancellation([CXGate(), CZGate(), ECRGate()])).run(circuit)


def optimise(circuit, target):
    layout = list(range(circuit.num_qubits))
    return transpile(
        circuit, target=target, initial_layout=layout, optimization_level=2, seed_transpiler=0
    )


def negate_rz(circuit, target):
    negated = circuit.copy_empty_like()
    for item in circuit.data:
        if item.name == "rz":
            negated.rz(-item.params[0], item.qubits)
        else:
            negated.append(item)
    return negated


def invert_all(outcome, width):
    return outcome ^ (2**width - 1)


def invert_one(outcome, width):
    return outcome ^ 2


def reverse(outcome, width):
    return int(f"{outcome:0{width}b}"[::-1], 2)


def swap_two(outcome, width):
    return outcome ^ 3 if outcome & 3 in (1, 2) else outcome
