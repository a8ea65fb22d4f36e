"""Decide what "auto" means for twirl, decouple and verify on a backend."""

from __future__ import annotations

from dataclasses import dataclass

from upea.errors import InputError
from upea.execution.base import Runner
from upea.options import Choices, Switch
from upea.problems.base import Problem
from upea.records.schema import Check


@dataclass(frozen=True)
class Mitigation:
    """What a plan asks for. "auto" still means: as far as the backend's gates allow."""

    check: Check | None
    twirl: Switch
    decouple: Switch


def choose_mitigation(choices: Choices, runner: Runner, problem: Problem) -> Mitigation:
    """Turn on what helps, and nothing that the provider already does."""
    # Textbook PEA is the baseline, and stays as the textbook has it unless asked.
    errors = "none" if runner.noiseless or choices.method == "pea" else runner.gate_errors
    twirl, decouple, check = choices.twirl, choices.decouple, None
    if runner.twirls or (twirl == "auto" and errors != "coherent"):
        twirl = False
    if runner.twirls and not runner.decouples and decouple is True:
        raise InputError(
            "the provider's twirl rewrites the schedule: turn on its own decoupling, or leave the "
            "twirl to upea"
        )
    if runner.twirls or runner.decouples or (decouple == "auto" and errors != "coherent"):
        decouple = False
    if choices.verify is True or (choices.verify == "auto" and errors != "none"):
        check = _check_for(problem, insist=choices.verify is True)
    return Mitigation(check, twirl, decouple)


def _check_for(problem: Problem, *, insist: bool) -> Check | None:
    if not problem.two_sided:
        return "state"
    # Grover's start is no eigenstate, but its work qubits must come back to 0.
    if problem.num_qubits > problem.preparation().num_qubits:
        return "work"
    return "state" if insist else None
