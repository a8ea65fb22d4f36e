"""Any provider's backend or sampler gives the right answer, or a clear error, and loses nothing."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from qiskit import ClassicalRegister
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CZGate, RXGate, RZGate, SXGate, XGate
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import PassManager, Target, TransformationPass
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePluginManager
from qiskit_aer import AerSimulator

import upea
from tests.support import assert_near, circuit_of, phase_gate

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")
SMALL = {"bits": 3, "shots": 512, "offsets": 8, "seed": 1}


class CountsOnly(BackendV2):
    """It keeps no single shots, and refuses a job past its limits."""

    max_circuits, target = None, None

    def __init__(self, max_circuits=None, max_shots=None, tamper=lambda *job: job):
        super().__init__(name="counts only")
        self.max_circuits, self.max_shots, self.tamper, self.jobs = (
            max_circuits,
            max_shots,
            tamper,
            0,
        )
        self.target, angle = Target(num_qubits=8), Parameter("angle")
        for gate in (RZGate(angle), RXGate(angle), SXGate(), XGate(), CZGate(), Measure()):
            self.target.add_instruction(gate)

    @classmethod
    def _default_options(cls):
        return Options(shots=1024)

    def run(self, circuits, shots, **_):
        assert len(circuits) <= (self.max_circuits or np.inf)
        assert shots <= (self.max_shots or np.inf)
        self.jobs += 1
        circuits, shots = self.tamper(circuits, shots)
        return AerSimulator().run(circuits, shots=shots, seed_simulator=self.jobs << 24)


PROVIDERS = {
    "basic": BasicSimulator,
    "generic": lambda: GenericBackendV2(6, seed=1),
    "backend sampler": lambda: BackendSamplerV2(backend=BasicSimulator()),
    "statevector sampler": StatevectorSampler,
    "no memory": CountsOnly,
    "no memory, in a sampler": lambda: BackendSamplerV2(backend=CountsOnly()),
    "limited": lambda: CountsOnly(max_circuits=5, max_shots=20),
    "ddsim": lambda: pytest.importorskip("mqt.ddsim").DDSIMProvider().get_backend("qasm_simulator"),
}


@pytest.mark.parametrize("name", PROVIDERS)
@pytest.mark.parametrize(
    ("problem", "truth", "stderr"),
    [
        (PROBLEM, 0.3, 3e-3),
        (upea.CountProblem("a & b"), 1, 0.08),
        (upea.EnergyProblem("0.6 X + 0.8 Z", [-(0.1**0.5), 0.9**0.5], steps=2), -1, 0.02),
    ],
    ids=["phase", "count", "energy"],
)
def test_conformance(name, problem, truth, stderr):
    estimate = upea.analyze(upea.Experiment(problem, backend=PROVIDERS[name](), **SMALL).run())
    assert estimate.record.shots == 512
    assert_near(estimate, truth, stderr_below=stderr)


def without_the_check(circuits, shots):
    narrow = [circuit_of(8) for _ in circuits]
    for circuit in narrow:
        circuit.add_register(ClassicalRegister(3))
        circuit.measure(0, 0)
    return narrow, shots


@pytest.mark.parametrize(
    ("tamper", "cause"),
    [
        (lambda circuits, shots: (circuits, shots - 1), "31 shots"),
        (lambda circuits, shots: (circuits[1:], shots), "15 of 16"),
        (without_the_check, "3 bits"),
    ],
)
def test_a_result_of_the_wrong_size_is_refused(tamper, cause):
    with pytest.raises(upea.ExecutionError, match=cause):
        upea.Experiment(PROBLEM, backend=CountsOnly(tamper=tamper), **SMALL).run()


def test_a_sampler_that_makes_up_zeros_is_caught():
    class Own(BackendSamplerV2):
        pass

    with pytest.raises(upea.ExecutionError, match="only zeros"):
        upea.Experiment(PROBLEM, backend=Own(backend=CountsOnly()), **SMALL).run()


@pytest.mark.parametrize(
    ("stop", "out"), [(SystemExit, "run.json"), (OSError, None), (KeyboardInterrupt, None)]
)
def test_an_interruption_keeps_the_finished_batches(stop, out):
    def third_fails(*job):
        if backend.jobs == 3:
            raise stop
        return job

    backend = CountsOnly(max_circuits=4, tamper=third_fails)
    with pytest.raises((stop, upea.ExecutionError)):
        upea.Experiment(PROBLEM, backend=backend, out=out, **SMALL).run()
    (path,) = Path().glob("*.json")
    estimate = upea.analyze(path)
    assert "Only 256 of 512 shots" in estimate.warnings[0]
    assert_near(estimate, 0.3)


class WrapAngles(TransformationPass):
    def run(self, dag):
        for node in dag.named_nodes("rz"):
            dag.substitute_node(node, RZGate(float(node.params[0]) % (2 * np.pi)))
        return dag


@pytest.mark.parametrize("stage", ["translation", "scheduling", None])
def test_a_providers_own_stages_bring_angles_into_range(stage, monkeypatch):
    usual = PassManagerStagePluginManager.get_passmanager_stage

    def with_plugin(self, stage_name, plugin, *arguments, **named):
        if plugin != "wrapping":
            return usual(self, stage_name, plugin, *arguments, **named)
        return PassManager([WrapAngles()])

    def check_range(circuits, shots):
        assert all(x.params[0] >= 0 for each in circuits for x in each.data if x.name == "rz"), (
            "range"
        )
        return circuits, shots

    monkeypatch.setattr(PassManagerStagePluginManager, "get_passmanager_stage", with_plugin)
    backend = CountsOnly(tamper=check_range)
    setattr(backend, f"get_{stage}_stage_plugin", lambda: "wrapping")
    with (
        pytest.raises(upea.ExecutionError, match="range")
        if stage is None
        else contextlib.nullcontext()
    ):
        assert_near(upea.estimate_phase(phase_gate(0.3), "1", backend=backend, **SMALL), 0.3)
