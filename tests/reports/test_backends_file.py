"""Adding an entry to a backends.yaml keeps the rest of the file, or is refused."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import upea
from tests.support import write
from upea.execution.catalog import find_backend, users_backends
from upea.reports.backends_file import add_entry

ENTRY = {"kind": "fake", "device": "fez", "measured": {"sx": [[0, 1e-05]]}}
TEXT = "# Zoë’s “own” – file\nbackends:\n    a:  { kind: aer,description: it’s }  \n# end\n"


def add(path, name="twin", device="fez", overwrite=False):
    add_entry(path, name, ENTRY | {"device": device}, overwrite=overwrite)
    assert find_backend(name, path).device == device
    return path.read_bytes()


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        ("", "utf-8"),
        ("", "cp1252"),
        ("", "utf-16-le"),
        ("\ufeff", "utf-8"),
        ("\ufeff", "utf-16-le"),
        ("\ufeff", "utf-16-be"),
        ("\ufeff", "utf-32-le"),
    ],
)
def test_the_old_bytes_stay_in_any_encoding(mark, encoding, line_end):
    path = write("mine.yaml", mark + TEXT.replace("\n", line_end), encoding)
    old = path.read_bytes()
    new = add(path)
    assert new.startswith(old)
    assert new.decode(encoding).replace(line_end, "").isprintable() == (not mark)
    assert add(path, device="kingston", overwrite=True) != new
    assert add(path, overwrite=True) == new


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", ""),
        ("# only a comment", ""),
        ("backends:", ""),
        ("backends:  # none yet\n", ""),
        ("backends:\n  a: {kind: aer}", ""),
        ("backends:\n  a:\n    kind: aer\n    description: |\n      # text\n", ""),
        ("backends:\n  a: &a {kind: aer}\n  b: *a\t\n", ""),
        ("---\nbackends:\n  a: {kind: aer}  # kept", "\n...\n"),
        ("```yaml\nbackends:\n  a: {kind: aer}\n```\n", ""),
        ("backends: {a: {kind: aer}", ",}  # kept\n"),
        ('{"backends": {"a": {"kind": "aer"}', "}}"),
    ],
)
def test_any_layout_takes_an_entry(before, after):
    new = add(write("mine.yaml", before + after)).decode()
    assert new.startswith(before) and new.endswith(after)


@pytest.mark.parametrize("empty", ["{}", "{ }", "null", "~"])
@pytest.mark.parametrize("comment", ["", "  # kept"])
def test_an_empty_list_of_backends_takes_an_entry(empty, comment):
    new = add(write("mine.yaml", f"# top\nbackends: {empty}{comment}\n# end\n")).decode()
    assert new.startswith("# top\nbackends:") and new.endswith(f"{comment}\n# end\n")


def test_replacing_an_entry_keeps_its_neighbours():
    before, after = (
        "backends:\r\n  a: {kind: aer} # “a”\r\n  ",
        "\r\n\r\n  # b’s\r\n  b: {kind: aer}",
    )
    path = write("mine.yaml", f"{before}twin:\r\n    kind: aer{after}")
    new = add(path, overwrite=True).decode()
    assert new.startswith(before) and new.endswith(after)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=30)
@given(st.sampled_from(["O’Neil", "true", "1e3", "a: #b"]) | st.text(min_size=1).filter(str.strip))
def test_any_name_is_found_again(name):
    path = write("mine.yaml", "backends: {}\n")
    add(path, name)
    assert list(users_backends(path)) == [name]


def test_a_curly_quote_in_a_name_equals_a_plain_one():
    path = write("mine.yaml", "backends:\n  O’Neil: {kind: aer}\n")
    assert find_backend("O’Neil", path).kind == "aer"
    with pytest.raises(upea.InputError, match="already has"):
        add(path, "O’Neil")
    add(path, "O’Neil", overwrite=True)
    assert len(users_backends(path)) == 1


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("backends:\n  twin: &a {kind: aer}\n  b: *a\n", "twin", "refer to one that is replaced"),
        ("backends: [a]\n", "twin", "cannot add"),
        ("backends:\n\ta: b\n", "twin", "not valid YAML"),
        ("backends:\n", "my_token", "does not belong"),
    ],
)
def test_what_cannot_be_kept_or_read_again_is_refused(text, name, cause):
    path = write("mine.yaml", text)
    with pytest.raises(upea.InputError, match=cause):
        add(path, name, overwrite=True)
    assert path.read_text() == text
