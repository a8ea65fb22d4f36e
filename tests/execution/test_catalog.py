import pytest

from tests.support import write
from upea import InputError
from upea.execution.catalog import find_backend, list_backends

MINE = "backends:\n  aer:\n    kind: aer\n    description: {}\n"


def test_the_flag_wins_over_the_working_directory_over_the_package():
    assert "without noise" in find_backend("aer").description
    write("backends.yaml", MINE.format("here"))
    assert find_backend("aer").description == "here"
    assert find_backend("aer", write("b.yaml", MINE.format("flag"), "utf-16")).description == "flag"
    assert "fake_fez" in list_backends("b.yaml")


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("{kind: qpu}", "mine"),
        ("{kind: aer, nois: {}}", "mine.*nois"),
        ("{kind: aer, noise: {readout: {zero_to_one: 8}}}", "noise.readout.zero_to_one"),
        ("{kind: aer, noise: {thermal: {t1_us: 1, t2_us: 3}}}", "t2_us"),
        ("{kind: aer, noise_scale: .nan}", "noise_scale"),
        ("{kind: fake}", "device"),
        ("{kind: aer, kind: exact}", "twice"),
        ("!!python/object/apply:os.getcwd []", "not valid YAML"),
        ("[" * 99 + "]" * 99, "deep"),
    ],
)
def test_errors_name_the_key(entry, cause):
    with pytest.raises(InputError, match=cause):
        list_backends(write("b.yaml", f"backends:\n  mine: {entry}"))


@pytest.mark.parametrize("key", ["token", "API_KEY", "account"])
def test_a_token_is_refused_and_not_repeated(key):
    secret = "s3cr3t" * 8
    with pytest.raises(InputError, match=r"token|account") as caught:
        list_backends(write("b.yaml", f"backends:\n  mine: {{kind: ibm, {key}: {secret}}}"))
    assert "s3cr3t" not in str(caught.value)


def test_keywords_take_any_letter_case():
    path = write("b.yaml", "backends: {Mine: {kind: IBM, mode: Batch, decoupling: xy4}}")
    entry = find_backend("Mine", path)
    assert (entry.kind, entry.mode, entry.decoupling) == ("ibm", "batch", "XY4")
