"""Decide what "auto" means for the three defences against noise on a backend.

`twirl` surrounds gates with random Pauli gates, which turns coherent errors into random ones.
`decouple` puts pulses on waiting qubits. `verify` adds a *check*: a measurement of the system's
qubits, which shows whether a shot was damaged.
"""

from typing import NamedTuple

from upea.builders.forms.base import Compilation, Form
from upea.errors import InputError
from upea.execution.base import Runner
from upea.options import Choices, Switch
from upea.records.schema import Check


class Mitigation(NamedTuple):
    """What a plan asks for. Here "auto" means: as far as the backend's gates allow."""

    check: Check | None
    twirl: Switch
    decouple: Switch


def choose_mitigation(choices: Choices, runner: Runner, form: Form) -> Mitigation:
    """Turn on what should help, and nothing that the provider already does."""
    # Textbook PEA is the baseline, and stays as the textbook has it unless the user asks.
    errors = "none" if runner.noiseless or choices.method == "pea" else runner.gate_errors
    check = form.check(choices.verify, has_gate_errors=errors != "none")
    if form.compilation is Compilation.AS_WRITTEN:
        runner.check_runs_as_written()
        return Mitigation(check, twirl=False, decouple=False)

    twirl, decouple = choices.twirl, choices.decouple
    provider_twirls = runner.twirls_in(form.evolution)
    if provider_twirls and not runner.decouples and decouple is True:
        raise InputError(
            "the provider's twirl rewrites the schedule, which would undo decouple=True: turn on "
            "the provider's own decoupling, or leave the twirl to upea"
        )
    if provider_twirls or (twirl == "auto" and errors != "coherent"):
        twirl = False
    if provider_twirls or runner.decouples or (decouple == "auto" and errors != "coherent"):
        decouple = False
    return Mitigation(check, twirl, decouple)
