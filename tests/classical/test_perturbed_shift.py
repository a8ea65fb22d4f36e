"""The Trotter error of a system too large to solve, and what a dry run says about its steps."""

import pytest

import upea
from benchmarks.lattices import heisenberg
from tests.support import CIRCUITS
from upea.builders.cost import t_gates
from upea.classical.trotter_error import TrotterError
from upea.evolution import product_formula
from upea.synthesis.hamiltonians import trotter


def solved_and_unsolved(*arguments):
    system = upea.EnergyProblem(*arguments)._system
    unsolved = TrotterError(system.formula, system.state, system.time, max_states=1)
    return system.solved_error.shift(1), unsolved.shift(1)


@pytest.mark.parametrize("name", ["heh_plus", "h4", "lih"])
def test_a_molecule_that_cannot_be_solved_keeps_about_its_error(name):
    solved, unsolved = solved_and_unsolved(CIRCUITS / f"{name}.fcidump")
    assert (solved.kind, unsolved.kind) == ("estimate", "perturbative")
    assert 1 < unsolved.heaviest / solved.heaviest < 3
    assert unsolved.elsewhere > 10 * unsolved.heaviest


@pytest.mark.parametrize("state", ["01" * 4, "+" * 7 + "0"])
def test_a_strongly_coupled_state_keeps_the_bound(state):
    solved, unsolved = solved_and_unsolved(heisenberg(8), state)
    assert unsolved.kind == "bound"
    assert unsolved.heaviest > solved.heaviest


def test_a_dry_run_names_its_steps_and_their_basis():
    (note,) = upea.Experiment(upea.EnergyProblem("X + Z", "0", steps=3)).preview().notes
    assert "3 steps in each U" in note
    assert "a classical solution of H" in note


def test_a_long_step_is_counted_without_being_built(monkeypatch):
    def counts():
        problem = upea.EnergyProblem(CIRCUITS / "h4.fcidump", steps=1)
        experiment = upea.Experiment(problem, bits=3, seed=1)
        return experiment.preview().cost.two_qubit_gates, t_gates(experiment.plan)

    monkeypatch.setattr(product_formula, "_MAX_TERMS_TO_BUILD", 1000)
    built = counts()
    monkeypatch.setattr(product_formula, "_MAX_TERMS_TO_BUILD", 0)
    monkeypatch.setattr(trotter, "_COUNTED_STRETCHES", 6)
    monkeypatch.setattr(trotter, "_STRETCH_LENGTH", 40)
    assert counts() == pytest.approx(built, rel=0.15)
