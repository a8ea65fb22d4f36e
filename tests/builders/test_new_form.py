"""A form that is defined in this file alone is ranked against the others, and then runs."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

import upea
from tests.support import assert_near, circuit_of
from upea.builders import forms
from upea.evolution.repeated import Repeated
from upea.synthesis.blocks import Block
from upea.synthesis.controls import controlled
from upea.synthesis.matrices import unitary_circuit

DEVICE = {"backend": "fake_kingston", "seed": 1, "shots": 1024}


class Squared(forms.Hadamard):
    """A ladder that synthesises U² afresh from its matrix, and repeats that in place of U."""

    @classmethod
    def suits(cls, evolution):
        return isinstance(evolution, Repeated)

    def stages(self, size):
        unitary = self.evolution.unitary
        square = controlled(unitary_circuit(Operator(unitary).power(2).data))
        return [[Block(square, (0,), size // 2), Block(controlled(unitary), (0,), size % 2)]]


@pytest.fixture(autouse=True)
def offer_the_form(monkeypatch):
    monkeypatch.setattr(forms, "FORMS", [*forms.FORMS, Squared])


def layers(count):
    """Return a unitary of that many layers. A Bell state has the phase -1.1/4π under each."""
    layer = circuit_of(2, ("rxx", 0.4, 0, 1), ("rzz", 0.7, 0, 1))
    unitary = QuantumCircuit(2)
    for _ in range(count):
        unitary.compose(layer, inplace=True)
    return upea.PhaseProblem(unitary, circuit_of(2, ("h", 0), ("cx", 0, 1)))


@pytest.mark.long_cases("auto")
@pytest.mark.parametrize("ladder", [True, "auto"])
def test_the_form_is_picked_where_it_is_best(ladder):
    experiment = upea.Experiment(layers(7), ladder=ladder, **DEVICE)
    assert type(experiment.plan.form) is Squared
    assert_near(upea.analyze(experiment.run()), -7 * 1.1 / (4 * np.pi) % 1, stderr_below=2e-3)


def test_it_is_passed_over_where_it_is_worse():
    one_gate = upea.PhaseProblem(circuit_of(2, ("rxx", 0.4, 0, 1)), "++")
    assert type(upea.Experiment(one_gate, ladder=True, **DEVICE).plan.form) is forms.Hadamard


def test_the_released_default_is_still_preferred():
    assert type(upea.Experiment(layers(2), **DEVICE).plan.form) is forms.Register
