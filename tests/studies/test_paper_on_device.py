"""`upea paper --backend`, and the dry run of a sweep, on simulators."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import upea
from tests.support import SIGMAS
from upea.cli import main
from upea.inference import outcome_probabilities, pea_bias, qca_bias, uqca_bias
from upea.inference.paper import comparison
from upea.records.scans import member_records
from upea.studies import PaperOnDevice, sweep

SMALL = ["--phases", "4", "--fractions", "0", "--shots", "512"]


@pytest.fixture(scope="module")
def ideal():
    return upea.analyze(PaperOnDevice("exact", phases=8, fractions=8, shots=2048).run())


def verdicts(members):
    claims = comparison.claims_of(comparison.points_of(members), 4)
    return {claim.claim: claim.verdict for claim in claims}


@pytest.mark.parametrize(
    ("figure", "method", "quantity", "theory"),
    [
        (comparison.ONE_SHOT, "pea", "bias", pea_bias),
        (comparison.ONE_SHOT, "pea", "circular bias", comparison.pea_circular_bias),
        (comparison.COUNTING, "pea", "bias", qca_bias),
        (comparison.COUNTING, "upea", "bias", uqca_bias),
    ],
)
def test_without_noise_the_points_follow_the_theory(ideal, figure, method, quantity, theory):
    curve = comparison.Curve.of(ideal._points, figure, method, quantity)
    assert len(curve.x) == 8
    assert curve._replace(values=curve.values - theory(curve.x, 4)).p_value > 1e-4
    assert curve.p_value < 1e-6


def test_without_noise_every_claim_holds(ideal):
    assert ideal.claims.verdict.tolist() == ["holds"] * 10
    assert "no circuit ran" in repr(ideal) and "computed and not repeated" in repr(ideal)


def test_pea_in_the_place_of_upea_fails_and_the_reverse_shows_nothing(ideal):
    members = member_records(ideal.record)
    all_pea, all_upea = (
        verdicts({(kind, x, value): members[kind, method, value] for kind, x, value in members})
        for method in ("pea", "upea")
    )
    about_upea = [claim for claim in all_pea if "UPEA" in claim and "MAE" not in claim]
    assert [all_pea[claim] for claim in about_upea] == ["FAILS"] * 5
    assert set(all_upea.values()) == {"unclear"}


@given(st.floats(0, 1), st.integers(2, 6))
def test_the_circular_bias_is_the_direction_of_the_mean(phase, bits):
    errors = np.arange(2**bits) / 2**bits - phase
    mean = outcome_probabilities(phase, bits) @ np.exp(2j * np.pi * errors)
    found = comparison.pea_circular_bias(np.array(phase), bits)
    assert found == pytest.approx(np.angle(mean) / (2 * np.pi), abs=1e-9)


def test_standard_errors_allow_for_errors_that_a_batch_shares():
    rng = np.random.default_rng(0)
    batches = np.arange(32).repeat(16)
    points = []
    for _ in range(400):
        errors = rng.normal(size=32)[batches] + rng.normal(size=len(batches))
        points += comparison._points("figure", "upea", 0, {"bias": errors}, batches)
    curve = comparison.Curve.of(points, "figure", "upea", "bias")
    assert 1e-4 < curve.p_value < 1 - 1e-4
    as_if_independent = np.full(400, np.sqrt(2 / len(batches)))
    assert curve._replace(stderrs=as_if_independent).p_value < 1e-6


def test_points_with_no_shots_are_left_out(ideal):
    members = member_records(ideal.record)
    for label, member in members.items():
        if label[:2] == ("count", "upea"):
            members[label] = replace(member, counts=member.counts.take(slice(0)))
    members["phase", "pea", 0.3] = members["count", "upea", 1 / 16]
    assert list(verdicts(members).values()) == ["holds"] * 7


def test_both_methods_get_the_same_shots_gates_and_mitigation():
    study = PaperOnDevice("fake_fez", phases=4, fractions=0, bits=2, shots=256)
    members = member_records(study.run())
    runs = [member.runs[0] for member in members.values()]
    assert {(x.twirl, x.decouple, x.verify, x.copies) for x in runs} == {(True, True, "state", ())}
    assert len({run.cost.two_qubit_gates for run in runs}) == 1
    assert {(x.shots, x.settings.mirror.mean()) for x in members.values()} == {(256, 0.5)}
    assert study.preview().shots == 256  # all eight points run at once


def test_the_command_saves_its_run_and_does_not_repeat_it(monkeypatch, capsys):
    command = ["paper", "--backend", "exact", "--out", "out", *SMALL]
    monkeypatch.setattr("upea.reports.plots.save_figure", lambda _, path: path.touch())
    assert main(command) == 0
    first = capsys.readouterr().out
    assert len(pd.read_csv("out/device_points.csv")) == 2 * 4 * 5
    assert Path("out/device_figures.png").exists()
    monkeypatch.setattr(PaperOnDevice, "run", None)
    assert main(command) == 0
    assert capsys.readouterr().out == first
    for extra in (["--estimator", "mode"], ["--save-model", "x.yaml", "x"]):
        assert main(["analyze", "out/record.json", *extra]) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "out", "--shots", "0"], "--shots is for a run on a backend"),
        (["--dry-run"], "add --backend"),
        (["--backend", "aer"], "--out"),
        (["--backend", "aer", "--out", "out", "--trials", "512"], "give --shots"),
        (["--backend", "aer", "--out", "out", "--phases", "3"], "at least 4"),
        (["--backend", "aer", "--out", "out", "--phases", "0", "--fractions", "0"], "at least 4"),
        (["--backend", "aer", "--out", "out", "--shots", "16"], "256"),
        (["--backend", "exact", "--out", "out", "--no-wait", *SMALL], "leave out --no-wait"),
        (["--backend", "nowhere", "--out", "out"], "nowhere"),
    ],
)
def test_bad_options_are_refused_before_any_work(arguments, cause, capsys):
    assert main(["paper", *arguments]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


@pytest.mark.long
@pytest.mark.parametrize("backend", ["readout", "realistic_fez"])
def test_under_noise_upea_has_no_bias_but_its_count_has(backend):
    report = upea.analyze(PaperOnDevice(backend, phases=8, fractions=8, shots=4096).run())
    assert report.claims.verdict.tolist() == ["holds"] * 9 + ["FAILS"]
    ours = report.table.query("method == 'upea' and figure < 'figure_7' and quantity != 'MAE'")
    assert (ours.value.abs() < SIGMAS * ours.stderr).all()


def test_a_sweeps_dry_run_counts_only_what_is_missing():
    options = {"backends": ["exact"], "methods": ["upea"], "shots": 16, "out": "out", "workers": 1}
    sweep(**options, repeats=2)
    (row,) = sweep(**options, repeats=5, dry_run=True).itertuples()
    assert (row.trials, row.shots) == (3, 48) and np.isnan(row.qpu_seconds)


def test_a_device_model_is_priced_as_one_submission():
    options = {"backends": ["fake_fez"], "methods": ["upea"], "bits": 2, "shots": 64}
    (row,) = sweep(**options, repeats=3, dry_run=True).itertuples()
    assert row.jobs == 1 and 3 < row.qpu_seconds < 3.1
