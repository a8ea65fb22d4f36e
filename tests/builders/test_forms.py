"""A form, a problem kind and a backend that are defined here alone work through every stage."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler

import upea
from tests.support import assert_near, circuit_of, closed_form, exact_outcomes, phase_gate
from upea.builders import forms
from upea.builders.forms.register import Register
from upea.execution import choose
from upea.execution.base import LocalRunner
from upea.execution.devices.ideal import as_built
from upea.problems.base import Problem
from upea.records.schema import Quantity
from upea.synthesis.blocks import Block

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")


class TwoCircuits(Register):
    """Half the rows run a circuit that stores the outcome inverted."""

    name = "two circuits"

    def settings(self, *arguments):
        drawn = super().settings(*arguments)
        second = np.arange(len(drawn)) // 3 % 2
        return replace(drawn, circuit=second, power=second)

    def stages(self, problem, power):
        return super().stages(problem, power) + [[]] * power

    def write(self, this, stages):
        super().write(this, stages)
        if len(stages) > 1:
            measurements = [this.circuit.data.pop() for _ in this.clbits]
            this.circuit.x(this.circuit.qregs[0])
            this.circuit.data.extend(measurements)

    def outcomes(self, measured, settings, row):
        return [measured ^ (2**self.protocol.bits - 1) * int(settings.circuit[row])]


@pytest.fixture
def two_circuits(monkeypatch):
    monkeypatch.setattr(forms, "FORMS", [TwoCircuits, *forms.FORMS])


@pytest.mark.parametrize("backend", ["aer", StatevectorSampler(), "combined", "fake_kingston"])
def test_a_plan_of_two_circuits_runs(two_circuits, backend, monkeypatch):
    options = {"backend": backend, "seed": 1, "shots": 1024, "offsets": 8}
    experiment = upea.Experiment(PROBLEM, **options)
    first, second = (program.circuit.count_ops()["x"] for program in experiment.plan.programs)
    assert second == first + 4
    assert_near(upea.analyze(experiment.run()), 0.3, stderr_below=2e-3)
    monkeypatch.delattr(TwoCircuits, "outcomes")
    assert upea.analyze(upea.Experiment(PROBLEM, **options).run()).stderr > 2e-3


def test_each_row_is_bound_to_its_own_circuit(two_circuits):
    plan = upea.Experiment(PROBLEM, seed=1).plan
    for row, order in ((1, 1), (4, -1)):
        found = exact_outcomes(plan.bound(row))[::order]
        np.testing.assert_allclose(found, closed_form(plan, row, 0.3), atol=1e-12)
    with pytest.raises(upea.InputError, match="2 circuits"):
        _ = plan.circuit


class Angle(Problem):
    """The angle of a phase gate, in degrees."""

    quantity = Quantity(kind="angle", mapping="linear", scale=360)

    def preparation(self):
        return circuit_of(1, ("x", 0))

    def controlled_power(self, k):
        return [Block(circuit_of(2, ("cp", np.radians(50), 0, 1)), (k,), 2**k)]

    def spectrum(self):
        return np.array([50 / 360]), np.ones(1)


@pytest.mark.parametrize("options", [{}, {"iterative": True}, {"backend": "combined"}])
def test_a_new_kind_of_problem(options):
    estimate = upea.analyze(upea.Experiment(Angle(1, []), seed=1, **options).run())
    assert_near(estimate, 50)
    assert str(estimate).startswith("angle")


class Branches(LocalRunner):
    name, noiseless = "branches", True

    def compile(self, plan, seed):
        return as_built(plan, seed)

    def batches(self, compiled, rng):
        for row, shots in enumerate(compiled.plan.shots):
            counts = rng.multinomial(shots, exact_outcomes(compiled.plan.bound(row)))
            yield compiled.plan.tally([row], [dict(enumerate(counts))])


def test_a_new_backend(monkeypatch):
    monkeypatch.setattr(choose, "_named", lambda *_: Branches())
    assert_near(upea.estimate_phase(phase_gate(0.3), "1", backend="branches", seed=1), 0.3)
