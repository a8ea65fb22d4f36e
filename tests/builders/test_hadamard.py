"""The one-ancilla ladder's circuits and settings, wherever the register runs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.primitives import StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.quantum_info import Operator, Statevector, random_statevector, random_unitary

import upea
from tests.support import CIRCUITS, SIGMAS, assert_near, circuit_of, exact_outcomes, phase_gate
from upea.cli import main

GATES = circuit_of(2, ("ry", 0.7, 0), ("cx", 0, 1), ("t", 1), ("swap", 0, 1), global_phase=0.2)
MATRIX = random_unitary(8, seed=1).data
GATE = upea.PhaseProblem(phase_gate(0.3), "1")
PAIR = upea.PhaseProblem(circuit_of(2, ("cp", 2 * np.pi * 0.3, 0, 1)), "11")


@pytest.mark.parametrize(
    ("unitary", "keywords"),
    [
        (GATES, {}),
        (GATES, {"power": lambda k: np.linalg.matrix_power(Operator(GATES).data, k)}),
        (MATRIX, {}),
        (circuit_of(1, ("u", 1, 2, 3, 0)), {}),
    ],
)
def test_each_setting_has_the_chance_of_its_power_and_offset(unitary, keywords):
    matrix = Operator(unitary).data
    state = random_statevector(len(matrix), seed=2).data
    problem = upea.PhaseProblem(unitary, state, **keywords)
    plan = upea.Experiment(problem, ladder=True, depth=11, shots=24, seed=1).plan
    for row, (power, offset) in enumerate(
        zip(plan.settings.power, plan.settings.offset, strict=True)
    ):
        signal = np.vdot(state, np.linalg.matrix_power(matrix, power) @ state)
        expected = (1 + (np.exp(2j * np.pi * offset) * signal).real) / 2
        assert exact_outcomes(plan.bound(row))[0] == pytest.approx(expected, abs=1e-9)


@given(st.integers(1, 10**6), st.integers(1, 3000), st.booleans())
def test_the_budget_and_the_depth_are_kept(amount, depth, in_calls):
    size = {"calls" if in_calls else "shots": amount}
    plan = upea.Experiment(GATE, ladder=True, depth=depth, seed=1, **size).plan
    assert (
        0.9 * amount - 1 <= plan.total_calls <= amount if in_calls else plan.shots.sum() == amount
    )
    assert 1 <= plan.settings.power.min() <= plan.settings.power.max() <= depth


def test_few_circuits_serve_all_settings():
    assert len(upea.Experiment(GATE, ladder=True, depth=500).plan.programs) == 1
    plan = upea.Experiment(PAIR, ladder=True, backend="depolarizing", seed=1).plan
    assert len(plan.programs) <= 20 < len(plan.settings) / 10
    assert len(set(plan.shots)) == 1


def test_the_stated_errors_choose_the_depth():
    options = {"ladder": True, "backend": "depolarizing", "seed": 1}
    weak, strong = (upea.Experiment(PAIR, noise_scale=x, **options).plan.largest for x in (1, 4))
    assert weak == pytest.approx(4 * strong, rel=0.25)


@pytest.mark.long_cases("options3", "options6")
@pytest.mark.parametrize(
    "options",
    [
        {"backend": "exact"},
        {"shortcut": True},
        {"shortcut": False, "twirl": True, "verify": True},
        {"backend": StatevectorSampler()},
        {"backend": BasicSimulator()},
        {"backend": "combined"},
        {"backend": "realistic_kingston"},
    ],
)
def test_it_runs_on_every_kind_of_backend(options):
    experiment = upea.Experiment(PAIR, ladder=True, depth=4, shots=256, seed=1, **options)
    assert_near(upea.analyze(experiment.run()), 0.3, stderr_below=8e-3)
    assert experiment.preview().depth == 4


@pytest.mark.parametrize("keywords", [{}, {"evolution": "trotter"}, {"order": 1, "steps": 9}])
@pytest.mark.parametrize("backend", ["aer", "exact"])
def test_an_energy(keywords, backend):
    options = {"ladder": True, "depth": 12, "seed": 1, "backend": backend}
    estimate = upea.estimate_energy("X + Z", "0", **options, **keywords)
    assert_near(estimate, 2**0.5)
    assert abs(estimate.lowest.value + 2**0.5) < 2 * np.ptp(estimate.lowest.interval) < 0.3


def test_a_large_molecule_takes_the_shortcut():
    estimate = upea.estimate_energy(CIRCUITS / "h2o.fcidump", ladder=True, precision=1e-3, seed=1)
    assert "14-qubit system alone" in estimate.record.runs[0].simulated
    # The state's faint levels may pass for a blend, which widens the reported error. So the
    # precision is judged by the fit's own error bar.
    stderr = estimate._fit.levels[0].stderr * estimate.record.quantity.value_per_turn
    assert abs(estimate.value + 75.012578) < SIGMAS * stderr < SIGMAS * 1.25e-3


def test_own_runs_pool_with_ours():
    experiment = upea.Experiment(PAIR, ladder=True, depth=5, shots=64, seed=1)
    plan, counts = experiment.plan, []
    for row, shots in enumerate(plan.shots):
        state = Statevector(plan.bound(row).remove_final_measurements(False))
        state.seed(row)
        counts.append(state.sample_counts(shots, [0]))
    other = upea.Experiment(PAIR, ladder=True, depth=9, shots=500, seed=2).run()
    pooled = upea.analyze([experiment.record_from(counts), other])
    assert pooled.record.shots == 564
    assert_near(pooled, 0.3, stderr_below=2e-3)


def test_the_command_line(capsys):
    command = [
        "phase",
        str(CIRCUITS / "phase_gate.qasm"),
        "--state",
        "1",
        "--ladder",
        "--seed",
        "1",
    ]
    files = ["--export", "c.qasm", "--plot", "p.png", "--out", "r.json"]
    assert main([*command, "--calls", "9000", "--depth", "9", "--compare", *files]) == 0
    assert "depth 9, " in capsys.readouterr().out
    assert_near(upea.analyze("r.json"), 0.3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bits": 3}, "bits"),
        ({"depth": 0}, "depth of 1"),
        ({"calls": 9, "shots": 9}, "only one"),
        ({"estimator": "mode"}, "estimator"),
    ],
)
def test_options_that_do_not_apply(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        upea.Experiment(GATE, ladder=True, **options)


@pytest.mark.long
def test_a_sweep_of_energies():
    table = upea.studies.sweep(
        problems={"x": upea.EnergyProblem("0.2 X + Z", "1")},
        methods=["ladder", "upea"],
        backends=["exact"],
        repeats=30,
        workers=1,
    )
    assert table.rmse.max() < 2e-3
    assert list(table.unitary_calls) == [16, 15]
