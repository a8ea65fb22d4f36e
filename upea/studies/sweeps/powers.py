"""How the runs of a sweep make the powers of U: by repeating U, or by computing them classically.

A computed power takes the same few gates however high it is, so its noise does not grow with the
depth. Errors from such runs are far smaller than any unknown U would give. On a noisy backend, a
sweep therefore repeats U unless a method says `merge=True`.

Powers are computed in two ways. upea computes those of a phase problem if U is given as a matrix or
acts on one qubit. And the transpiler multiplies out any run of gates on one or two qubits, which
merges the Grover steps of a small count or amplitude under a counting register. A ladder, the form
with no counting register, always has barriers between its steps.
"""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace

from upea.evolution.base import Control, Evolution, RunContext
from upea.evolution.grover import GroverSteps, OwnGroverSteps
from upea.execution.simulators.shortcut import ShortcutRunner
from upea.experiment import Experiment
from upea.problems.base import Problem
from upea.problems.phase import PhaseProblem
from upea.studies.sweeps.named_methods import Method
from upea.synthesis.blocks import Block

# Qiskit's transpiler multiplies out consecutive gates that act on at most this many qubits.
_MAX_MERGED_QUBITS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class _SeparatedSteps(GroverSteps):
    """Grover steps with a barrier after each one, so that a transpiler keeps them all."""

    def blocks(self, size: int, control: Control) -> list[Block]:
        return list(map(_with_barrier, super().blocks(size, control)))

    def register_blocks(self, bits: int) -> list[Block]:
        return list(map(_with_barrier, super().register_blocks(bits)))


def _with_barrier(block: Block) -> Block:
    """Return a block that ends in a barrier."""
    if block.circuit.data and block.circuit.data[-1].name == "barrier":
        return block
    circuit = block.circuit.copy()
    circuit.barrier()
    return replace(block, circuit=circuit)


class WithSeparatedSteps(Problem):
    """A count or an amplitude whose Grover steps a transpiler cannot merge."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.notes)
        self._problem = problem
        self.default_bits = problem.default_bits
        self.remarks = problem.remarks
        self.smaller = problem.smaller
        steps = problem.exact_evolution()
        self._steps = _SeparatedSteps(**{x.name: getattr(steps, x.name) for x in fields(steps)})

    def evolution(self, context: RunContext) -> Evolution:
        return self._steps

    @property
    def _key(self) -> Hashable:
        return self._problem


def repeating_by_default(method: Method, problem: Problem) -> Method:
    """Return the method for a noisy backend: with `merge=False` wherever that changes the run."""
    if "merge" in method.options:
        return method
    is_computed_by_upea = (
        isinstance(problem, PhaseProblem) and problem.exact_evolution().has_computed_powers
    )
    if is_computed_by_upea or _can_separate_steps(method, problem):
        return method.with_options({"merge": False})
    return method


def needs_separated_steps(method: Method, problem: Problem) -> bool:
    """Return whether only `WithSeparatedSteps` can honour this method's `merge=False`."""
    return method.options.get("merge") is False and _can_separate_steps(method, problem)


def _can_separate_steps(method: Method, problem: Problem) -> bool:
    """Return whether a register may run upea's own Grover steps, and those would be merged."""
    evolution = problem.exact_evolution()
    may_be_register = method.options.get("ladder") is not True and not problem.needs_ladder
    is_users_operator = isinstance(evolution, OwnGroverSteps)
    return may_be_register and not is_users_operator and _transpiler_merges_register(evolution)


def _transpiler_merges_register(evolution: Evolution) -> bool:
    """Return whether a transpiler would merge this evolution's steps under a counting register."""
    if not isinstance(evolution, GroverSteps) or isinstance(evolution, _SeparatedSteps):
        return False
    is_every_step_controlled = evolution.textbook or isinstance(evolution, OwnGroverSteps)
    control_qubits = 1 if is_every_step_controlled else 0
    return evolution.num_qubits + control_qubits <= _MAX_MERGED_QUBITS


def powers_of(experiment: Experiment) -> str:
    """Return the table's word for an experiment's powers: "repeated", "supplied" or "computed".

    They are "supplied" if the user's own function made them. A noiseless simulator that stands in
    for the system by its spectrum counts as computing them.
    """
    plan = experiment.plan
    if isinstance(experiment._executor, ShortcutRunner) or plan.powers in ("merged", "matrix"):
        return "computed"
    is_transpiled_register = not plan.noiseless and not plan.form.is_ladder
    if is_transpiled_register and _transpiler_merges_register(plan.evolution):
        return "computed"
    return plan.powers
