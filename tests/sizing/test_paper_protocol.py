import json

import numpy as np
import pytest

import upea
from tests.support import CIRCUITS, SIGMAS, assert_near, one_qubit_state, phase_gate, z_score
from upea.cli import main
from upea.inference import circular_distance, mle_phase, paper_fraction
from upea.sizing.paper import MAX_CHAINED_SHOTS, SEPARATE_SHOTS

PHASE = upea.PhaseProblem(phase_gate(0.3), "1")
COUNT = upea.CountProblem("a & b")


def run(problem, **options):
    options = {"method": "paper", "backend": "exact", "seed": 1} | options
    return upea.analyze(upea.Experiment(problem, **options).run())


def assert_follows_the_paper(record):
    assert len(set(record.settings.offset)) == record.shots
    assert not record.settings.mirror.any()
    assert record.protocol.window == "uniform"
    assert not any(each.twirl or each.decouple or each.verify for each in record.runs)


def test_a_phase_gets_the_paper_s_likelihood_and_no_mitigation_even_under_noise():
    estimate = run(PHASE, shots=100, bits=3, backend="over_rotation")
    assert_follows_the_paper(estimate.record)
    expected = mle_phase(estimate.record.estimates(), 3)
    assert circular_distance(estimate.value, expected) == pytest.approx(0, abs=1e-7)


def test_a_few_runs_of_a_count_get_the_paper_s_estimator_and_correction():
    estimate = run(COUNT, shots=3, backend="aer")
    assert_follows_the_paper(estimate.record)
    assert estimate.record.protocol.chained_rounds == 3
    assert estimate.value == pytest.approx(4 * paper_fraction(estimate.record.estimates(), 4))
    assert estimate.value != estimate.uncorrected


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shots": MAX_CHAINED_SHOTS + 1},
        {"shots": 3, "chained": False},
        {"shots": 3, "backend": "over_rotation"},
    ],
)
def test_other_counts_run_as_separate_shots_and_say_so(options):
    experiment = upea.Experiment(COUNT, method="paper", **{"backend": "exact", "bits": 2} | options)
    record = experiment.run()
    assert_follows_the_paper(record)
    assert (record.protocol.chained_rounds, record.analysis.estimator) == (0, "mixture")
    assert SEPARATE_SHOTS in record.runs[0].notes


def test_an_amplitude_is_unbiased_as_run_but_not_before_its_correction():
    problem = upea.AmplitudeProblem(one_qubit_state(0.02), 0)
    estimates = [run(problem, shots=1, bits=2, seed=seed) for seed in range(150)]
    assert z_score([estimate.value for estimate in estimates], 0.02) < SIGMAS
    assert z_score([estimate.uncorrected for estimate in estimates], 0.02) > SIGMAS


@pytest.mark.parametrize(
    "option",
    [
        {"mirror": True},
        {"offsets": 8},
        {"twirl": True},
        {"decouple": True},
        {"verify": True},
        {"window": "sine"},
        {"estimator": "mode"},
        {"correction": False},
        {"ladder": True},
        {"depth": 0},
        {"iterative": True},
        {"approximation_degree": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("problem", [PHASE, COUNT], ids=["phase", "count"])
def test_an_option_that_contradicts_the_protocol_is_refused(problem, option):
    with pytest.raises(upea.InputError, match=f"{next(iter(option))}=.* contradicts"):
        upea.Experiment(problem, method="paper", **option)


def test_options_that_agree_are_accepted():
    record = run(PHASE, shots=50, mirror=False, twirl="auto", offset_range="circle").record
    assert_follows_the_paper(record)
    assert record.settings.offset.max() > 1 / 16 > run(PHASE, shots=50).record.settings.offset.max()


def test_tasks_that_the_paper_lacks_are_refused():
    with pytest.raises(upea.InputError, match="needs a ladder"):
        upea.estimate_gap("ZZ + ZI", "00", "01", method="paper")
    with pytest.raises(upea.InputError, match="no protocol"):
        upea.find_order(2, 15, method="paper")
    with pytest.raises(upea.InputError, match="'upea', 'pea' or 'paper'"):
        upea.Experiment(PHASE, method="papr")


@pytest.mark.parametrize("again", [{}, {"method": "paper"}])
@pytest.mark.parametrize(("problem", "estimator"), [(PHASE, "mle"), (COUNT, "mixture")])
def test_an_extension_keeps_the_protocol(problem, estimator, again):
    upea.Experiment(problem, method="paper", shots=100, backend="exact", out="run.json").run()
    record = upea.Experiment(problem, extend="run.json", shots=30, **again).run()
    assert_follows_the_paper(record)
    assert (record.shots, record.analysis.estimator) == (130, estimator)
    assert record.settings.offset.max() < 1 / 16


def test_another_protocol_s_record_is_not_extended_as_the_paper_s():
    run(PHASE, method="upea", shots=100, out="run.json")
    with pytest.raises(upea.InputError, match="was not run with"):
        run(PHASE, extend="run.json")


def test_a_precision_keeps_the_protocol():
    estimate = run(PHASE, precision=1e-3)
    assert_follows_the_paper(estimate.record)
    assert_near(estimate, 0.3, stderr_below=1.1e-3)


def test_the_command(capsys):
    arguments = ["phase", str(CIRCUITS / "phase_gate.qasm"), "--state", "1", "--method", "paper"]
    assert main([*arguments, "--shots", "100", "--json", "--out", "run.json"]) == 0
    assert np.isfinite(json.loads(capsys.readouterr().out)["value"])
    assert_follows_the_paper(upea.Record.load("run.json"))
    assert main([*arguments, "--mirror"]) == 2
