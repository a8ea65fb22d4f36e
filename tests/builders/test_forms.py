"""A form, a problem kind and a backend that are defined here alone work through every stage."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler

import upea
from tests.support import assert_near, circuit_of, closed_form, exact_outcomes, phase_gate
from upea.builders import forms
from upea.builders.forms.register import Register
from upea.evolution.repeated import Repeated
from upea.execution import choose
from upea.execution.base import LocalRunner
from upea.execution.devices.ideal import as_built
from upea.inference import kinds
from upea.problems.base import Problem
from upea.records.schema import Quantity

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")


class TwoCircuits(Register):
    """The mirrored rows run a circuit of their own, whose mirror gates are fixed."""

    name = "two circuits"

    def settings(self, *arguments):
        drawn = super().settings(*arguments)
        return replace(drawn, circuit=drawn.mirror, steps=drawn.mirror)

    def stages(self, size):
        return super().stages(size) + [[]] * size

    def write(self, this, stages):
        super().write(replace(this, mirror=Parameter("pi") if len(stages) > 1 else None), stages)
        this.circuit.assign_parameters({"pi": np.pi}, inplace=True, strict=False)


@pytest.fixture
def two_circuits(monkeypatch):
    monkeypatch.setattr(forms, "FORMS", [TwoCircuits, *forms.FORMS])
    monkeypatch.setitem(kinds.FITS, TwoCircuits.name, kinds.FITS["register"])


@pytest.mark.long_cases("combined", "fake_kingston")
@pytest.mark.parametrize("backend", ["aer", StatevectorSampler(), "combined", "fake_kingston"])
def test_a_plan_of_two_circuits_runs(two_circuits, backend, monkeypatch):
    options = {"backend": backend, "seed": 1, "shots": 1024, "offsets": 8}
    experiment = upea.Experiment(PROBLEM, **options)
    assert [each.circuit.count_ops().get("rx") for each in experiment.plan.programs] == [None, 4]
    assert_near(upea.analyze(experiment.run()), 0.3, stderr_below=2e-3)
    monkeypatch.delattr(TwoCircuits, "stages")
    assert upea.analyze(upea.Experiment(PROBLEM, **options).run()).stderr > 2e-3


def test_each_row_is_bound_to_its_own_circuit(two_circuits):
    plan = upea.Experiment(PROBLEM, seed=1).plan
    for row in (plan.settings.mirror.argmin(), plan.settings.mirror.argmax()):
        found = exact_outcomes(plan.bound(row))
        np.testing.assert_allclose(found, closed_form(plan, row, 0.3), atol=1e-12)
    with pytest.raises(upea.InputError, match="2 circuits"):
        _ = plan.circuit


class Angle(Problem):
    """The angle of a phase gate, in degrees."""

    def evolution(self, context):
        return Repeated(
            state=circuit_of(1, ("x", 0)),
            unitary=circuit_of(1, ("p", np.radians(50), 0)),
            quantity=Quantity(kind="angle", mapping="linear", scale=360),
        )


@pytest.mark.parametrize("options", [{}, {"iterative": True}, {"backend": "combined"}])
def test_a_new_kind_of_problem(options):
    estimate = upea.analyze(upea.Experiment(Angle([]), seed=1, **options).run())
    assert_near(estimate, 50)
    assert str(estimate).startswith("angle")


class Branches(LocalRunner):
    name, noiseless = "branches", True
    shots_run = 0

    def compile(self, plan, seed):
        return as_built(plan, seed)

    def batches(self, compiled, rng):
        for row, shots in enumerate(compiled.plan.shots):
            counts = rng.multinomial(shots, exact_outcomes(compiled.plan.bound(row)))
            self.shots_run += shots
            yield compiled.plan.tally([row], [dict(enumerate(counts))])


def test_a_new_backend(monkeypatch):
    toy = Branches()
    monkeypatch.setattr(choose, "_named", lambda *_: toy)
    estimate = upea.estimate_phase(phase_gate(0.3), "1", backend="aer", seed=1)
    assert_near(estimate, 0.3)
    assert estimate.record.runs[0].backend == "branches"
    assert toy.shots_run == estimate.record.shots == 4096
