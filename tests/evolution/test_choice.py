"""An evolution that is defined here alone works in every form, and on every kind of backend."""

from dataclasses import dataclass

import numpy as np
import pytest
from qiskit import QuantumCircuit

import upea
from tests.support import assert_near
from upea.evolution import choice
from upea.evolution.base import Evolution
from upea.evolution.system import ScaledSystem
from upea.synthesis.blocks import Block


@dataclass(frozen=True, eq=False, kw_only=True)
class OneRotation(Evolution):
    """H = c·X on one qubit, whose every power is a single rotation."""

    system: ScaledSystem

    def blocks(self, size, control):
        (coefficient,) = self.system.hamiltonian.coeffs.real
        circuit = QuantumCircuit(2)
        circuit.crx(2 * coefficient * self.system.time * size, 0, 1)
        return [Block(circuit, (0,))]

    def spectrum(self, span):
        return -self.system.hamiltonian.coeffs.real * self.system.time / (2 * np.pi), np.ones(1)


@pytest.fixture
def one_rotation(monkeypatch):
    def chosen(system, options, context):
        fields = system.evolution_fields() | {"remarks": ("a single rotation",)}
        return OneRotation(**fields, system=system)

    monkeypatch.setattr(choice, "EVOLUTIONS", [chosen, *choice.EVOLUTIONS])


@pytest.mark.parametrize("backend", ["aer", "exact", "fake_kingston"])
@pytest.mark.parametrize(
    "form", [{"bits": 4}, {"iterative": True}, {"ladder": True, "depth": 9}, {"precision": 3e-3}]
)
def test_a_new_evolution(one_rotation, backend, form):
    estimate = upea.estimate_energy("0.7 X", "+", taper=False, backend=backend, seed=1, **form)
    assert_near(estimate, 0.7, stderr_below=4e-3)
    assert "a single rotation" in str(estimate)
