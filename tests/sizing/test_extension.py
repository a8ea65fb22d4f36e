"""More shots of a saved run, and pooling."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import upea
from tests.support import CIRCUITS, STORED, assert_near, phase_gate
from upea.cli import main
from upea.execution.simulators.aer import AerRunner

GATE = upea.PhaseProblem(phase_gate(0.3), "1")
H2 = CIRCUITS / "h2.fcidump"


@pytest.mark.long_cases("problem5-options5", "problem6-options6")
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (GATE, {"bits": 5, "window": "sine", "confidence": 0.9}),
        (GATE, {"iterative": True, "backend": "readout", "noise_scale": 0.5}),
        (GATE, {"ladder": True, "depth": 20}),
        (upea.AmplitudeProblem([0.6, 0.8], 0), {"ladder": True}),
        (upea.EnergyProblem("0.2 X + Z", "1", evolution="trotter"), {}),
        (upea.EnergyProblem(H2), {"backend": "fake_kingston", "ladder": True, "depth": 30}),
        (
            upea.EnergyProblem(H2, extrapolate=False),
            {"backend": "fake_kingston", "ladder": True, "depth": 30},
        ),
    ],
)
def test_the_pooled_record_has_the_error_of_all_shots(problem, options):
    first = upea.Experiment(problem, shots=512, seed=1, out="run.json", **options).run()
    pooled = upea.Experiment(problem, shots=1536, seed=1, extend="run.json").run()
    assert upea.Record.load("run.json") == pooled
    assert (pooled.shots, pooled.protocol, pooled.analysis) == (
        2048,
        first.protocol,
        first.analysis,
    )
    assert len({run.backend for run in pooled.runs}) == 1
    old, new = np.split(pooled.settings.offset, [len(first.settings)])
    assert set(old) & set(new) <= {0.0}
    assert upea.analyze(pooled).stderr / upea.analyze(first).stderr == pytest.approx(0.5, abs=0.15)


@pytest.mark.long_cases("problem1")
@pytest.mark.parametrize("problem", [GATE, upea.EnergyProblem(H2)])
def test_a_depth_that_a_precision_chose_is_kept(problem):
    options = {"backend": "fake_kingston", "ladder": True, "precision": 2e-3, "seed": 1}
    first = upea.Experiment(problem, out="run.json", **options).run()
    more = upea.Experiment(problem, extend="run.json", shots=256, seed=1)
    assert more.plan.settings.power.max() == pytest.approx(first.settings.power.max(), rel=0.1)


@pytest.mark.filterwarnings("ignore::upea.UpeaWarning")
def test_noise_is_not_extended_to_a_precision():
    problem = upea.AmplitudeProblem([0.6, 0.8], 0)
    upea.Experiment(
        problem, backend="realistic_sherbrooke", bits=6, shots=256, seed=1, out="run.json"
    ).run()
    with pytest.raises(upea.InputError, match="do not determine a single value"):
        upea.Experiment(problem, extend="run.json", precision=1e-3)


def test_the_old_record_survives_a_failed_run_and_another_problem(monkeypatch):
    upea.Experiment(GATE, shots=256, seed=1, out="run.json").run()
    before = Path("run.json").read_bytes()
    with pytest.raises(upea.InputError, match="another problem"):
        upea.estimate_phase(phase_gate(0.31), "1", extend="run.json")
    with pytest.raises(upea.InputError, match="bits is 4"):
        upea.Experiment(GATE, extend="run.json", bits=5)
    assert upea.Experiment(GATE, extend="run.json", out="more.json").run().shots == 512
    monkeypatch.setattr(AerRunner, "batches", lambda *_: iter(()))
    with pytest.raises(upea.ExecutionError):
        upea.Experiment(GATE, extend="run.json").run()
    assert Path("run.json").read_bytes() == before


def test_a_released_record_is_extended():
    problem = upea.EnergyProblem(CIRCUITS / "ising.csv", "+++")
    old = upea.analyze(shutil.copy(STORED / "energy_v2.json", "run.json"))
    pooled = upea.analyze(upea.Experiment(problem, extend="run.json", shots=1536, seed=1).run())
    assert pooled.stderr < 0.7 * old.stderr
    assert abs(pooled.value - old.value) < 4 * old.stderr


def test_runs_with_other_trotter_steps_say_just_that():
    problem = upea.EnergyProblem("X + Z", "0", evolution="trotter")
    few, many = (upea.Experiment(problem, shots=n, seed=n).run() for n in (100, 10_000))
    with pytest.raises(upea.InputError, match=r"\d+ and \d+ Trotter steps"):
        upea.analyze([few, many])


def test_the_commands(capsys):
    command = ["phase", str(CIRCUITS / "phase_gate.qasm"), "--state", "1", "--shots", "100"]
    for more in (["--out", "a.json"], ["--out", "b.json"], ["--extend", "a.json"]):
        assert main([*command, *more, "--seed", str(len(more[0]) + ord(more[1][0]))]) == 0
    assert main(["analyze", "a.json", "b.json", "--out", "all.json"]) == 0
    assert upea.analyze(["a.json", Path("b.json")]).record == upea.Record.load("all.json")
    assert_near(upea.analyze("all.json"), 0.3, stderr_below=1.2e-3)
