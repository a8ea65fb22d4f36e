"""Every kind of backend gives the plan's distribution, in independent shots."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit.random import random_circuit
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy.stats import chi2

import upea
from tests.support import (
    FORMULA,
    assert_near,
    circuit_of,
    count_table,
    exact_outcomes,
    expected_table,
    fits,
    phase_gate,
    write,
)
from upea.execution.devices.samplers import SamplerRunner
from upea.execution.devices.transpiling import compile_for
from upea.records.tables import Settings

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")


def runtime_sampler():
    from qiskit_ibm_runtime.executor_sampler import Sampler

    return Sampler(mode=AerSimulator())


IDEAL = {
    "aer": lambda: "aer",
    "exact": lambda: "exact",
    "seeded simulator": lambda: AerSimulator(seed_simulator=5),
    "mps": lambda: AerSimulator(method="matrix_product_state"),
    "basic": BasicSimulator,
    "statevector sampler": lambda: StatevectorSampler(seed=5),
    "aer sampler": lambda: SamplerV2(seed=5),
    "backend sampler": lambda: BackendSamplerV2(
        backend=AerSimulator(), options={"seed_simulator": 5}
    ),
    "runtime sampler": runtime_sampler,
}


@pytest.mark.parametrize("name", IDEAL)
def test_outcomes_follow_the_plan(name):
    experiment = upea.Experiment(PROBLEM, backend=IDEAL[name](), seed=1, shots=4099)
    table = count_table(experiment.run())
    assert list(table.sum(axis=1)) == list(experiment.plan.shots)
    assert fits(table, expected_table(experiment.plan, 0.3))
    assert not fits(table, expected_table(experiment.plan, 0.305))


def looks_independent(backend, iterative=False):
    """Equal settings must differ as much as binomial counts do, no more and no less."""
    experiment = upea.Experiment(PROBLEM, backend=backend, bits=1, seed=1, iterative=iterative)
    zeros = np.zeros(200, int)
    settings = Settings(zeros * 0.0, zeros, zeros + 20, zeros)
    plan = replace(experiment.plan, settings=settings)
    experiment._chosen = replace(experiment._chosen, plan=plan)
    ones = count_table(experiment.run())[:, 1]
    statistic = 200 * ones.var() / (ones.mean() * (1 - ones.mean() / 20))
    return 1e-4 < chi2.cdf(statistic, 199) < 1 - 1e-4


@pytest.mark.parametrize("name", IDEAL)
def test_settings_are_independent(name):
    assert looks_independent(IDEAL[name]())


@pytest.mark.parametrize("backend", ["aer", "fake_kingston"])
def test_iterative_shots_are_independent(backend):
    assert looks_independent(backend, iterative=True)


def test_a_sampler_left_to_replay_fails_that_test(monkeypatch):
    monkeypatch.setattr(SamplerRunner, "_reseeded", lambda *_: contextlib.nullcontext())
    assert not looks_independent(StatevectorSampler(seed=5))


@pytest.mark.long_cases("aer sampler")
@pytest.mark.parametrize("name", ["aer", "aer sampler"])
def test_shot_by_shot_runs_do_not_share_random_streams(name, monkeypatch):
    """Aer seeds shot i of parameter set k with seed + 2113k + i."""
    original, seeds = AerSimulator.run, []

    def spy(self, circuits, **options):
        job = original(self, circuits, **options)
        seeds.extend(x.seed_simulator + np.arange(x.shots) for x in job.result().results)
        return job

    monkeypatch.setattr(AerSimulator, "run", spy)
    options = {"iterative": True, "offsets": 2, "shots": 20_000, "seed": 1}
    experiment = upea.Experiment(PROBLEM, backend=IDEAL[name](), **options)
    assert fits(count_table(experiment.run()), expected_table(experiment.plan, 0.3))
    assert len(np.unique(np.concatenate(seeds))) == 20_000


@pytest.mark.long
def test_work_shared_between_settings_changes_no_outcome():
    problem = upea.CountProblem(FORMULA)
    experiment = upea.Experiment(problem, bits=5, shots=40_000, offsets=3, seed=1)
    plan = experiment.plan
    expected = [n * exact_outcomes(plan.bound(row)) for row, n in enumerate(plan.shots)]
    assert fits(count_table(experiment.run()), expected)


@pytest.mark.long_cases("<lambda>2", "<lambda>3")
@pytest.mark.parametrize(
    "backend",
    [
        lambda: "fake_fez",
        FakeManilaV2,
        lambda: GenericBackendV2(7, seed=1),
        lambda: AerSimulator.from_backend(FakeManilaV2()),
        lambda: SamplerV2.from_backend(FakeManilaV2()),
    ],
)
def test_a_layout_does_not_scramble_the_outcomes(backend):
    estimate = upea.estimate_phase(
        phase_gate(3 / 16), "1", backend=backend(), shots=512, offsets=8, seed=1
    )
    assert_near(estimate, 3 / 16, stderr_below=3e-3 * np.sqrt(4096 / 512))
    assert not estimate.record.runs[0].noiseless


@pytest.mark.parametrize("seed", range(4))
def test_transpiling_keeps_the_distribution(seed):
    unitary = random_circuit(2, 2, seed=seed).compose(circuit_of(2, ("swap", 0, 1)))
    options = {"bits": 2, "seed": seed, "backend": "readout"}
    plan = upea.Experiment(upea.PhaseProblem(unitary, "+1"), **options).plan
    compiled = compile_for(plan, seed, target=FakeManilaV2().target)
    for row in range(4):
        found = exact_outcomes(compiled.circuit.assign_parameters(compiled.programs[0].values[row]))
        np.testing.assert_allclose(found, exact_outcomes(plan.bound(row)), atol=1e-7)


def test_the_transpiler_keeps_tiny_rotations():
    problem = upea.PhaseProblem(phase_gate(2**-16), "1")
    plan = upea.Experiment(problem, bits=16, method="pea", backend="readout").plan
    compiled = compile_for(plan, 1, basis_gates=["rz", "sx", "x", "cz"], level=3)
    assert compiled.cost.two_qubit_gates >= 2 * (16 + 16 * 15 // 2) - 2


def test_the_iterative_form_on_a_device():
    options = {"backend": "fake_kingston", "iterative": True, "seed": 1}
    estimate = upea.estimate_phase(phase_gate(0.3), "1", **options)
    assert_near(estimate, 0.3, stderr_below=1e-3)
    assert estimate.cost.qubits == 2
    assert estimate.cost.two_qubit_gates <= 8


@pytest.mark.parametrize("backend", [GenericBackendV2(5, seed=1), StatevectorSampler()])
def test_the_iterative_form_needs_feed_forward(backend):
    with pytest.raises(upea.InputError, match="static"):
        upea.estimate_phase(phase_gate(0.3), "1", backend=backend, iterative=True)


def test_a_device_that_is_too_small():
    with pytest.raises(upea.InputError, match="qubits"):
        upea.estimate_phase(phase_gate(0.3), "1", backend=FakeManilaV2(), bits=6)


def test_a_layout_is_followed():
    write("backends.yaml", "backends: {line: {kind: fake, device: manila, layout: [4, 3]}}")
    circuit = upea.Experiment(PROBLEM, bits=1, backend="line").transpiled
    assert circuit.layout.initial_index_layout(filter_ancillas=True) == [4, 3]
