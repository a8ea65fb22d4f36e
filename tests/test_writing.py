"""Every writer of a record: nothing is lost, and the file keeps its mode."""

import os
import stat
import threading
from pathlib import Path

import pytest

import upea
from tests.support import phase_gate
from upea import launch

PROBLEM = upea.PhaseProblem(phase_gate(0.3), "1")


@pytest.fixture
def path():
    upea.Experiment(PROBLEM, bits=3, shots=1000, seed=1, out="run.json").run()
    return Path("run.json")


def extension(shots):
    return upea.Experiment(PROBLEM, extend="run.json", shots=shots)


def test_an_extension_of_a_record_that_has_changed_is_refused_before_it_runs(path):
    first, second = extension(3000), extension(2000)
    first.run()
    with pytest.raises(upea.InputError, match="changed while"):
        second.run()
    extension(2000).run()
    assert upea.Record.load(path).shots == 6000


@pytest.mark.parametrize(
    "intrude", [lambda _: extension(2000).run(), lambda old: old.save("run.json", overwrite=True)]
)
def test_nothing_writes_a_record_while_a_run_extends_it(path, monkeypatch, intrude):
    old, refusals, check = upea.Record.load(path), [], launch._check

    def other_writer():
        with pytest.raises(upea.ExecutionError, match="Another process") as refusal:
            intrude(old)
        refusals.append(refusal)

    def meanwhile(*arguments):
        monkeypatch.setattr(launch, "_check", check)
        thread = threading.Thread(target=other_writer)
        thread.start()
        thread.join()

    monkeypatch.setattr(launch, "_check", meanwhile)
    extension(3000).run()
    assert refusals
    assert upea.Record.load(path).shots == 4000


def test_the_mode_is_kept_and_leftovers_are_cleared(path):
    path.chmod(0o600)
    Path(".run.json.tmp").write_text("half a record")
    extension(64).run()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert not list(Path().glob(".run*"))


def test_a_read_only_record_is_refused_before_the_run(path, monkeypatch):
    path.chmod(0o444)
    monkeypatch.setattr("upea.launch.gather", None)
    with pytest.raises(upea.InputError, match="read-only"):
        extension(64).run()


def test_a_replacement_that_fails_once_is_tried_again(path, monkeypatch):
    real = os.replace

    def held(*_):
        monkeypatch.setattr(os, "replace", real)
        raise PermissionError(13, "in use")

    monkeypatch.setattr(os, "replace", held)
    assert extension(64).run() == upea.Record.load(path)
    assert os.replace is real


def test_the_longest_name_can_be_written(path):
    upea.Record.load(path).save(long := "r" * 250 + ".json")
    assert upea.Record.load(long).shots == 1000
