"""What a sweep really runs: repeated powers on a noisy backend, and the method that is named."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from qiskit.quantum_info import Operator
from qiskit_aer.noise import NoiseModel, depolarizing_error

import upea
from tests.support import STORED, phase_gate
from upea.evolution.base import Control
from upea.studies import read_study, sweep
from upea.studies.sweeps.powers import powers_of
from upea.studies.sweeps.trials import Cell

SMALL = {"shots": 32, "repeats": 2, "workers": 1}


def experiment(problem, method, bits, backend="depolarizing"):
    options = {"backend": backend, "backends_file": None, "bits": bits, "shots": 16}
    return Cell({}, problem, method, options, 0).prepare(0)


def test_a_noisy_sweep_repeats_u_unless_told_to_merge_and_says_which():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "cx")
    methods = {"default": "ladder", "ladder": {"merge": True}}
    table = sweep(methods=methods, backends={"ideal": "aer", "mine": model}, bits=2, **SMALL)
    assert table.columns[-1] == "powers"
    assert table.powers.tolist() == ["computed", "repeated", "computed", "computed"]
    assert table.two_qubit_gates.tolist() == [2, 2 * 4, 2, 2]


@pytest.mark.parametrize(
    "problem",
    [
        "random_phase",
        "random_amplitude",
        upea.PhaseProblem(phase_gate(0.3), "1"),
        upea.PhaseProblem(np.diag(np.exp([0, 1j, 2j, 0.4j])), "11"),
        upea.CountProblem("a & b"),
    ],
    ids=["random phase", "random amplitude", "one qubit", "matrix", "count"],
)
def test_a_registers_gates_grow_with_its_calls(problem):
    """From 4 bits to 7, the calls grow 8 times. All other gates grow less than (7/4)² ≈ 3 times."""

    def growth(method, word):
        small, large = (experiment(problem, method, bits) for bits in (4, 7))
        assert powers_of(large) == word
        return len(large.transpiled) / len(small.transpiled)

    assert growth({"merge": True}, "computed") < 3 < growth("upea", "repeated")


@pytest.mark.parametrize("textbook", [False, True])
def test_barriers_leave_the_grover_steps_as_they_are(textbook):
    problem = upea.CountProblem("a & ~b", textbook=textbook)
    plain, separated = (
        problem.exact_evolution(),
        replace(problem.exact_evolution(), has_barriers=True),
    )
    for blocks_of in (lambda x: x.register_blocks(3), lambda x: x.blocks(4, Control.REVERSAL)):
        for old, new in zip(blocks_of(plain), blocks_of(separated), strict=True):
            assert (new.controls, new.repeats) == (old.controls, old.repeats)
            assert Operator(new.circuit) == Operator(old.circuit)
            assert new.circuit.data[-1].name == "barrier"


@pytest.mark.parametrize("merge", [True, False])
def test_a_dry_run_says_when_its_promise_rests_on_computed_powers(merge):
    problem = upea.PhaseProblem(phase_gate(0.3), "1")
    preview = upea.Experiment(problem, backend="depolarizing", bits=2, merge=merge).preview()
    assert ("computed" in preview.advice) == merge
    assert any("computed" in note for note in preview.notes) == merge


def test_a_name_with_further_options_is_still_that_method():
    options = {"backends": ["readout"], "bits": 2, **SMALL}
    named = sweep(methods={"rpe": {"merge": False}, "pea": {"merge": False}}, **options)
    assert_frame_equal(named, sweep(methods=["rpe", "pea"], **options), check_exact=True)
    assert np.isnan(named.coverage[0])  # a rival gives no interval, where upea's own methods do


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": {"rpe": {"ladder": False}}}, "means ladder=True"),
        ({"methods": {"rpe": {"estimator": "mle"}}}, "its own estimator"),
        ({"methods": {"pea": {"estimator": "mle"}}}, "means estimator='mode'"),
        ({"methods": {"upea": {"method": "pea"}}}, "means method='upea'"),
        ({"methods": {"unmitigated": {"twirl": True}}}, "means twirl=False"),
        ({"methods": {"rpe": "ladder"}}, "wrong name"),
        ({"methods": {"upea": "pea"}}, "wrong name"),
        ({"true_values": [0.2, 1.5]}, "from 0 to 1"),
        ({"true_values": [float("nan")]}, "from 0 to 1"),
        ({"true_values": [0.2, 0.2]}, "twice"),
        ({"true_values": []}, "empty"),
        ({"true_values": 0.2, "problems": {"x": upea.CountProblem("a")}}, "of its own"),
    ],
)
def test_a_contradiction_is_refused_before_any_work(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        sweep(**options, out="out")
    assert not Path("out").exists()


def test_a_released_folder_resumes_and_loses_nothing():
    released = STORED / "fourth_release" / "sweep"
    folder = shutil.copytree(released, Path("out"))
    old_log, old_table = (released / "trials.jsonl").read_text(), released / "table.csv"

    def trials_in(text):
        return pd.DataFrame(map(json.loads, text.splitlines()))

    def resume(name):
        return sweep(**read_study(folder / name), out=folder, workers=1)

    table = resume("study.yaml")
    was_merged = (table.problem == "random phase") & (table.backend == "readout")
    # Under the label "rpe", the release ran upea's register. Kitaev's method has changed since.
    is_stored = ~was_merged & ~table.method.isin(["rpe", "kitaev"])
    old_rows = pd.read_csv(old_table)[is_stored]
    assert_frame_equal(table.loc[is_stored, : old_rows.columns[-1]], old_rows, check_dtype=False)

    amplitudes = resume("amplitudes.yaml")
    # Only a noisy register had its Grover steps merged.
    are_amplitudes_stored = (amplitudes.method == "ladder") | (amplitudes.backend == "aer")
    stored_biases = trials_in(old_log).groupby("cell").error.mean()
    assert amplitudes.bias[are_amplitudes_stored].isin(stored_biases).all()

    log = (folder / "trials.jsonl").read_text()
    assert log.startswith(old_log)
    added = trials_in(log.removeprefix(old_log))
    assert len(added) == 2 * ((~is_stored).sum() + (~are_amplitudes_stored).sum())
    assert not added.cell.isin(trials_in(old_log).cell).any()
    assert (folder / "table_earlier.csv").read_bytes() == old_table.read_bytes()
