import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from pandas.testing import assert_frame_equal
from qiskit_aer.noise import NoiseModel, depolarizing_error

import upea
from tests.support import CIRCUITS, SIGMAS, write
from upea.cli import main
from upea.inference import cramer_rao_bound
from upea.studies import plot_sweep, read_study, sweep
from upea.studies.sweeps import grid, workers

STUDY = "methods: [pea, upea]\nbackends: [readout, exact]\nshots: [16, 256]\nrepeats: 10\nseed: 3\n"


def run_study(**options):
    return sweep(**read_study(write("study.yaml", STUDY)), **options)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return sweep(**read_study(write(tmp_path_factory.mktemp("s") / "s.yaml", STUDY)), workers=1)


@pytest.mark.long
def test_the_table_measures_what_theory_predicts():
    table = sweep(backends=["exact"], shots=1024, repeats=100, workers=1).set_index("method")
    ours, plain = table.loc["upea"], table.loc["pea"]
    assert abs(ours.rmse - cramer_rao_bound(4, 1024)) < SIGMAS * ours.rmse_se
    assert abs(ours.bias) < SIGMAS * ours.bias_se
    assert abs(ours.coverage - 0.95) < SIGMAS * ours.coverage_se
    assert abs(plain.mae - 1 / 64) < SIGMAS * plain.mae_se < 0.005


@pytest.mark.long
def test_two_cores_give_the_same_table(serial):
    assert len(serial) == 8
    assert_frame_equal(run_study(workers=2), serial, check_exact=True)


@pytest.mark.long
def test_dask_gives_the_same_table_though_a_worker_dies(serial):
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        victim = client.run(os.getpid).popitem()[1]

        def kill_once(items, *_):
            for index, item in enumerate(items):
                if index == 1:
                    os.kill(victim, signal.SIGKILL)
                yield item

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(grid, "track", kill_once)
            assert_frame_equal(run_study(dask=client), serial, check_exact=True)
        assert list(workers.run_tasks(abs, [(-1,)], None, cluster.scheduler_address)) == [1]


def test_a_killed_sweep_resumes_and_a_finished_one_does_nothing(serial, monkeypatch):
    command = ["sweep", str(write("study.yaml", STUDY)), "--out", "out", "--workers", "1"]
    process, log = (
        subprocess.Popen([sys.executable, "-m", "upea", *command]),
        Path("out/trials.jsonl"),
    )
    while process.poll() is None and not (log.exists() and log.stat().st_size):
        time.sleep(0.005)
    process.kill()
    process.wait()
    assert 0 < len(log.read_text().splitlines()) < 80
    log.write_text(log.read_text()[:-20])
    assert_frame_equal(run_study(out="out", workers=1), serial, check_exact=True)
    monkeypatch.setattr(grid, "run_trials", None)
    assert main(command) == 0
    assert_frame_equal(pd.read_csv("out/table.csv"), serial)


def test_a_changed_study_reuses_no_trials():
    def rmse(error):
        noise = f"{{depolarizing: {{two_qubit: {error}}}}}"
        write("backends.yaml", f"backends: {{mine: {{kind: aer, noise: {noise}}}}}")
        return sweep(backends=["mine"], methods=["upea"], repeats=2, out="out", workers=1).rmse[0]

    assert rmse(0.01) != rmse(0.02)


def test_a_local_workers_death_loses_nothing(tmp_path):
    def square_after_dying_once(number):
        if number == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return number**2

    found = workers.run_tasks(square_after_dying_once, [(n,) for n in range(8)], 2, None)
    assert sorted(found) == [number**2 for number in range(8)]
    assert (tmp_path / "died").exists()


@pytest.mark.long
def test_own_problems_methods_and_noise_with_awkward_labels():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.002, 2), "cx")
    table = sweep(
        problems={"=1+1": upea.CountProblem("a & b")},
        methods={"$\\bad$": {"window": "sine"}},
        backends={"mine": model},
        bits=[2, 3],
        repeats=2,
        out="out",
        workers=2,
    )
    assert table.mae.max() < 0.1
    assert table.two_qubit_gates[0] < table.two_qubit_gates[1]
    assert pd.read_csv("out/table.csv").problem[0] == "'=1+1"
    figure, axes = plt.subplots()
    assert (
        plot_sweep(table, "bits", ax=axes, unit="inputs").get_ylabel()
        == "root-mean-square error (inputs)"
    )
    figure.savefig(io.BytesIO())
    plt.close(figure)


def test_a_study_file_finds_its_problems_beside_it():
    Path("deep").mkdir()
    write("deep/h.txt", "0.5 Z")
    text = "problems: {z: {kind: energy, file: h.txt, state: '1'}}\nmethods: [upea]\nrepeats: 2"
    assert sweep(**read_study(write("deep/s.yaml", text)), workers=1).mae[0] < 1e-3
    assert read_study(CIRCUITS / "study.yaml")["repeats"] == 20


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wait": False}, "only IBM's service has a queue"),
        ({"wait": False, "dry_run": True}, "submits nothing"),
        ({"methods": ["best"]}, "no method"),
        ({"methods": {"mine": {"shots": 5}}}, "cannot set shots"),
        ({"problems": ["mystery"]}, "random_phase"),
        ({"shots": []}, "empty"),
        ({"bits": [4, 99]}, "bits"),
        ({"repeats": 1}, "repeats"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(options, cause):
    with pytest.raises(upea.InputError, match=cause):
        sweep(**options, out="out")
    assert not Path("out").exists()
