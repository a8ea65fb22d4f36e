import numpy as np
import pytest
from qiskit import transpile
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import upea
from benchmarks.aer_reference import aer_circuit
from tests.support import SIGMAS, circuit_of, fits, phase_gate
from upea.execution.catalog import find_backend
from upea.execution.devices.decoupling import decoupled
from upea.execution.simulators.device import fake_device
from upea.execution.simulators.device_steps import PAIR_PHASE, noisy_steps
from upea.execution.simulators.hidden import HiddenErrors
from upea.execution.simulators.trajectories import sample_bits

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")
SHOTS = 20_000


def counts_of(simulator, circuit):
    counts = simulator.run(circuit, shots=SHOTS, seed_simulator=1).result().data()["counts"]
    return np.array([counts.get(hex(value), 0) for value in range(2**circuit.num_clbits)])


def ours(groups, angles=()):
    (noisy,) = groups
    bits = sample_bits(noisy, np.array([angles], float), SHOTS, np.random.default_rng(1))[0]
    return np.bincount(bits @ 2**noisy.bits, minlength=2 ** bits.shape[1])


def alike(first, second):
    mean = (first + second) / 2  # the difference of two samples has twice the variance of one
    return fits(mean + (first - mean) * np.sqrt(2), mean)


def test_gates_and_waits_have_the_errors_of_aers_own_model():
    device = FakeManilaV2()
    circuit = circuit_of(3, ("h", 0), ("cx", 0, 1), *[("cx", 1, 2)] * 30, ("cx", 0, 1), ("h", 0))
    circuit.measure_all()
    plain = transpile(circuit, device, optimization_level=0)
    padded = transpile(circuit, device, optimization_level=0, scheduling_method="alap")
    hidden = HiddenErrors(np.zeros(5), {}, {})
    found = ours(noisy_steps(plain, device.target, hidden, 1.0))
    aer = AerSimulator.from_backend(device, method="density_matrix")
    assert alike(found, counts_of(aer, padded))
    assert not alike(found, counts_of(aer, plain))  # which has no decay while waiting


@pytest.mark.long_cases("True")
@pytest.mark.parametrize("iterative", [False, True])
def test_trajectories_match_aer_with_coherent_errors(iterative):
    options = {"bits": 2, "seed": 1, "shots": 8, "noise_scale": 8, "iterative": iterative}
    experiment = upea.Experiment(PROBLEM, backend="realistic_kingston", **options)
    compiled = experiment._compiled
    (noisy,), (other,) = (
        experiment._runner.noisy_steps(compiled, np.random.default_rng(seed)) for seed in (0, 1)
    )
    angles = compiled.programs[0].values[0]
    aer = AerSimulator(method="density_matrix", shot_branching_enable=iterative)
    expected = counts_of(aer, aer_circuit(*noisy).assign_parameters(angles))
    assert alike(ours(noisy, angles), expected)
    assert not alike(ours(other, angles), expected)


def test_a_detuning_turns_a_waiting_qubit_and_decoupling_undoes_it():
    target = fake_device("kingston").target
    waiting = [("cz", 0, 1), *[("sx", 1)] * 400, ("cz", 0, 1)]
    circuit = circuit_of(2, ("sx", 0), *waiting, ("rz", np.pi, 0), ("sx", 0))
    circuit.measure_all()
    hidden = HiddenErrors(np.array([2 * np.pi * 20e3, 0]), {}, {})
    seconds = 400 * 32e-9 + 2 * 68e-9 + 32e-9

    def flipped(circuit):
        return ours(noisy_steps(circuit, target, hidden, 0.0))[1] / SHOTS

    assert flipped(circuit) == pytest.approx(
        np.sin(np.pi * 20e3 * seconds) ** 2, abs=2 / SHOTS**0.5
    )
    assert flipped(decoupled(circuit, target)) < 2e-3


def test_zz_acts_between_slow_gates_that_touch():
    target = fake_device("sherbrooke").target
    circuit = circuit_of(2, *[("ecr", 1, 0)] * 4)
    circuit.measure_all()
    (noisy,) = noisy_steps(circuit, target, HiddenErrors(np.zeros(2), {(0, 1): 1e5}, {}), 0.0)
    turns = np.angle(noisy.matrices[noisy.steps[noisy.steps[:, 0] == PAIR_PHASE, 3], 0])
    assert turns == pytest.approx([-1e5 * target["ecr"][1, 0].duration] * 3)


def test_a_fixed_error_seed_is_one_device_and_the_sizes_are_as_stated():
    def draw(seed, **changes):
        entry = find_backend("realistic_fez").model_copy(update=changes)
        return HiddenErrors.draw(fake_device("fez").target, entry, 1.0, np.random.default_rng(seed))

    assert draw(1, error_seed=5).couplings == draw(2, error_seed=5).couplings != draw(2).couplings
    drawn = draw(1)
    for values, size in (
        (drawn.detunings, 2e3 * np.pi * 5),
        (list(drawn.couplings.values()), 2e3 * np.pi * 3),
        (np.ravel(list(drawn.gate_phases.values())), 0.01),
    ):
        assert np.std(values) == pytest.approx(size, rel=SIGMAS / np.sqrt(2 * len(values)))


def test_building_does_not_depend_on_the_hidden_errors():
    first, second = (
        upea.Experiment(PROBLEM, backend=name, seed=1)._compiled.programs[0]
        for name in ("fake_kingston", "realistic_kingston")
    )
    assert [item.name for item in first.circuit.data] == [x.name for x in second.circuit.data]
    np.testing.assert_array_equal(first.values, second.values)
