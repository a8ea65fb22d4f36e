"""How the runs of a sweep make the powers of U: by repeating U, or by computing them classically.

A computed power takes the same few gates however high it is, so its noise does not grow with the
depth. Errors from such runs are far smaller than any unknown U would give. On a noisy backend, a
sweep therefore repeats U unless a method says `merge=True`.

Powers are computed in two ways. upea computes those of a phase problem if U is given as a matrix or
acts on one qubit. And the transpiler multiplies out any run of gates on one or two qubits, which
merges the Grover steps of a small count or amplitude under a counting register. A ladder, the form
with no counting register, always has barriers between its steps.
"""

from upea.execution.simulators.shortcut import ShortcutRunner
from upea.experiment import Experiment
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.studies.sweeps.named_methods import Method


def repeating_by_default(method: Method, problem: Problem) -> Method:
    """Return the method for a noisy backend: with `merge=False` wherever that changes the run."""
    if "merge" in method.options:
        return method
    evolution = problem.exact_evolution()
    is_computed_by_upea = isinstance(problem, PhaseProblem) and evolution.has_computed_powers
    if is_computed_by_upea or _has_mergeable_steps(method, problem):
        return method.with_options({"merge": False})
    return method


def separates_steps(method: Method, problem: Problem) -> bool:
    """Return whether the method's `merge=False` puts barriers between Grover steps."""
    return method.options.get("merge") is False and _has_mergeable_steps(method, problem)


def _has_mergeable_steps(method: Method, problem: Problem) -> bool:
    """Return whether the method may run a register whose Grover steps a transpiler would merge."""
    may_be_register = method.options.get("ladder") is not True and not problem.needs_ladder
    return may_be_register and problem.exact_evolution().is_merged_in_a_register


def powers_of(experiment: Experiment) -> str:
    """Return the table's word for an experiment's powers: "repeated", "supplied" or "computed".

    They are "supplied" if the user's own function made them. A noiseless simulator that stands in
    for the system by its spectrum counts as computing them.
    """
    plan = experiment.plan
    if isinstance(experiment._executor, ShortcutRunner) or plan.powers in ("merged", "matrix"):
        return "computed"
    if plan.has_merged_steps and not plan.noiseless:
        return "computed"
    return plan.powers
