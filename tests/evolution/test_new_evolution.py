"""Evolutions that are defined in this file alone are ranked, run and analysed like any other."""

from dataclasses import dataclass

import numpy as np
import pytest
from qiskit import QuantumCircuit

import upea
from tests.support import assert_near
from upea.evolution import catalog
from upea.evolution.base import Control, Evolution
from upea.evolution.system import EnergySystem
from upea.synthesis.blocks import Block

DEVICE = {"backend": "fake_kingston", "seed": 1, "shots": 512}
DIAGONAL = upea.EnergyProblem("0.7 ZZZ + 0.2 ZII", "001", taper=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class OneRotation(Evolution):
    """H = c·X on one qubit, whose every power is a single controlled rotation."""

    system: EnergySystem

    def blocks(self, size, control):
        (coefficient,) = self.system.hamiltonian.coeffs.real
        circuit = QuantumCircuit(2)
        circuit.crx(2 * coefficient * self.system.time * size, 0, 1)
        return [Block(circuit, (0,))]

    def spectrum(self, span):
        return -self.system.hamiltonian.coeffs.real * self.system.time / (2 * np.pi), np.ones(1)


@pytest.mark.parametrize("backend", ["aer", "exact", "fake_kingston"])
@pytest.mark.parametrize(
    "form", [{"bits": 4}, {"iterative": True}, {"ladder": True, "depth": 9}, {"precision": 3e-3}]
)
def test_a_controlled_evolution_works_in_every_form(monkeypatch, backend, form):
    def build(system, context):
        return OneRotation(
            state=system.state, quantity=system.quantity, remarks=("one rotation",), system=system
        )

    monkeypatch.setitem(catalog.ENERGY_EVOLUTIONS, "controlled", (build,))
    estimate = upea.estimate_energy("0.7 X", "+", backend=backend, seed=1, **form)
    assert_near(estimate, 0.7, stderr_below=4e-3)
    assert "one rotation" in str(estimate)


@dataclass(frozen=True, eq=False, kw_only=True)
class Uncontrolled(Evolution):
    """H = a·ZZZ + b·ZII with no control, between the state 001 and the reference 000.

    Both terms are diagonal, so any power takes the same few gates. `waste` adds that many useless
    pairs of gates for each power, which makes it the worse choice.
    """

    system: EnergySystem
    waste: int
    control: Control = Control.BRANCHES

    def blocks(self, size, control):
        a, b = self.system.hamiltonian.coeffs.real * self.system.time * size
        circuit = QuantumCircuit(3)
        circuit.cx([2, 1], [1, 0])
        circuit.rz(2 * a, 0)
        circuit.cx([1, 2], [0, 1])
        circuit.rz(2 * b, 2)
        circuit.rz(-(a + b), 0)  # the reference's known energy
        useless = QuantumCircuit(3)
        useless.cz(0, 1)
        useless.barrier()
        return [Block(circuit, (0,)), Block(useless, (0,), 2 * self.waste * size)]


def offer_uncontrolled(monkeypatch, waste):
    def build(system, context):
        return Uncontrolled(
            state=QuantumCircuit(2),
            quantity=system.quantity,
            remarks=("a toy with no control",),
            system=system,
            waste=waste,
        )

    monkeypatch.setitem(catalog.ENERGY_EVOLUTIONS, "toy", (build,))


def estimate_diagonal(**options):
    return upea.analyze(upea.Experiment(DIAGONAL, **DEVICE, **options).run())


def test_an_evolution_with_no_control_is_picked_where_it_is_best(monkeypatch):
    without = estimate_diagonal(ladder=True)
    offer_uncontrolled(monkeypatch, waste=0)
    picked = estimate_diagonal(ladder=True)
    assert "a toy with no control" in str(picked)
    assert_near(picked, -0.5, stderr_below=without.stderr / 2)
    assert picked.record.runs[0].verify == "state"  # which no code outside the forms asked for
    # A register needs a control, so it keeps its own evolution.
    assert "a toy" not in str(estimate_diagonal(bits=2))


def test_it_is_passed_over_where_it_is_worse(monkeypatch):
    offer_uncontrolled(monkeypatch, waste=30)
    plan = upea.Experiment(DIAGONAL, ladder=True, **DEVICE).plan
    assert plan.evolution.control is Control.REVERSAL
