"""Decide what "auto" means for twirl, decouple and verify on a backend."""

from typing import NamedTuple

from upea.errors import InputError
from upea.evolution.base import Evolution
from upea.execution.base import Runner
from upea.options import Choices, Switch
from upea.records.schema import Check


class Mitigation(NamedTuple):
    """What a plan asks for. "auto" still means: as far as the backend's gates allow."""

    check: Check | None
    twirl: Switch
    decouple: Switch


def choose_mitigation(choices: Choices, runner: Runner, evolution: Evolution) -> Mitigation:
    """Turn on what helps, and nothing that the provider already does."""
    if evolution.written_on:
        runner.check_runs_as_written()
        if choices.verify is True and not evolution.num_qubits:
            raise InputError("an angle on one qubit leaves no other to check: leave out verify")
        return Mitigation("state" if evolution.num_qubits else None, False, False)
    # Textbook PEA is the baseline, and stays as the textbook has it unless asked.
    errors = "none" if runner.noiseless or choices.method == "pea" else runner.gate_errors
    twirl, decouple = choices.twirl, choices.decouple
    is_twirled = runner.twirls_in(evolution)
    check: Check | None = None
    if is_twirled or (twirl == "auto" and errors != "coherent"):
        twirl = False
    if is_twirled and not runner.decouples and decouple is True:
        raise InputError(
            "the provider's twirl rewrites the schedule: turn on its own decoupling, or leave the "
            "twirl to upea"
        )
    if is_twirled or runner.decouples or (decouple == "auto" and errors != "coherent"):
        decouple = False
    if choices.verify is True or (choices.verify == "auto" and errors != "none"):
        check = "state"
        if evolution.quantity.is_fraction:  # Grover's start is no eigenstate
            check = "work" if evolution.work_qubits else "state" if choices.verify is True else None
    if evolution.is_branched:
        if choices.verify is False:
            raise InputError(
                "with no controlled evolution, only the check on the system selects the "
                "signal: leave out verify=False"
            )
        check = "state"
    return Mitigation(check, twirl, decouple)
