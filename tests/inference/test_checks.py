"""The one list of checks, and the one table of warnings."""

from dataclasses import replace

import pytest

import upea
from benchmarks.systems import heisenberg, neel
from tests.support import phase_gate
from upea.inference import checks
from upea.inference.fit import Finding
from upea.inference.warning_texts import WarningText

PHASE, AMPLITUDE = upea.PhaseProblem(phase_gate(0.3), "1"), upea.AmplitudeProblem([0.6, 0.8], 0)


def wide_margin(fit, levels):
    return Finding([level.with_allowance(fit.resolution) for level in levels], WarningText.ALIAS)


@pytest.mark.parametrize(
    ("problem", "ladder", "kind"),
    [(PHASE, False, "phase"), (PHASE, True, "phase"), (AMPLITUDE, True, "amplitude")],
)
def test_a_new_check_reaches_every_kind_of_data(monkeypatch, problem, ladder, kind):
    record = upea.Experiment(problem, ladder=ladder, seed=1).run()
    before = upea.analyze(record)
    monkeypatch.setattr(checks, "CHECKS", [*checks.CHECKS, wide_margin])
    after = upea.analyze(record)
    assert (before.warnings, before.systematic_error) == ((), 0)
    assert after.warnings[0].startswith(f"A distant {kind} ")
    assert after.systematic_error > 10 * after.stderr == 10 * before.stderr


@pytest.mark.parametrize("ladder", [False, True])
def test_warnings_name_only_what_the_run_has(ladder):
    record = upea.Experiment(upea.EnergyProblem("Z", "1"), ladder=ladder, shots=8, seed=1).run()
    only_registers = (
        WarningText.MOST_SHOTS_CORRUPTED,
        WarningText.NO_OFFSETS,
        WarningText.SIGNS_DIFFER,
    )
    for warning in set(WarningText) - {*only_registers}:
        text = warning.render(record, 1, 2)
        assert "phase" not in text
        assert "ladder=True" not in text
        assert (" bits" if ladder else "depth") not in text


def test_a_spin_chain_is_not_told_of_active_spaces():
    with pytest.raises(upea.InputError, match="fewer qubits or terms"):
        upea.estimate_energy(heisenberg(60), neel(60), backend="fake_fez", precision=1e-3)


def test_an_unknown_form_is_not_taken_for_a_register():
    record = upea.Experiment(PHASE, shots=8, seed=1).run()
    unknown = replace(record, protocol=record.protocol.model_copy(update={"form": "spiral"}))
    with pytest.raises(upea.InputError, match="spiral"):
        upea.analyze(unknown)
