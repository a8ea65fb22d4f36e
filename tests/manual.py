"""Runs the examples of a page of the manual. CONTRIBUTING.md says what each kind of block means."""

import contextlib
import io
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import yaml

import upea
from tests.support import ROOT, write
from upea.cli import main
from upea.execution.catalog import list_backends
from upea.studies import read_study

README = ROOT / "README.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
# These pages submit jobs, so they run against the stand-in, beside the other tests that need it.
IBM_PAGES = ["tutorials/hardware", "how-to/ibm-jobs", "how-to/paper-on-a-device", "how-to/sweeps"]
_NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(e[-+]?\d+)?")


def page_named(name):
    return ROOT / "docs" / f"{name}.md"


def name_of(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def blocks(page):
    """Return the language and the text of each code block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_examples(page):
    """Run a page from top to bottom, and return the names that its Python code defined."""
    # A page that shows how to fetch the example files must work from an empty folder.
    if not any("upea examples" in text for _, text in blocks(page)):
        assert main(["examples"]) == 0
    names = {}
    printed = ""
    for language, text in blocks(page):
        if language == "output":
            check_output(text, printed)
        else:
            printed = run_block(language, text, names)
    plt.close("all")
    return names


def run_block(language, text, names):
    """Run one block, and return what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            if "pyscf" in text:
                pytest.importorskip("pyscf")  # it has no build for Windows
            exec(text, names)
        elif language == "sh":
            for line in text.splitlines():
                program, *arguments = shlex.split(line)
                assert program == "upea"
                assert main(arguments) == 0, line
        elif language == "yaml":
            _save_yaml(text)
        elif language == "csv":
            upea.analyze(write("table.csv", text))
        else:
            # The rest are a diagram, and the install command that tests/test_package.py covers.
            assert language == "text" or text == "pip install .\n"
    return printed.getvalue()


def check_output(shown, printed):
    """Check that each line shown was printed. Digits may differ, as they do between platforms."""
    assert shown
    printed_lines = {_without_digits(line) for line in printed.splitlines()}
    for line in shown.splitlines():
        assert line == "..." or _without_digits(line) in printed_lines, printed


def _without_digits(line):
    return "".join(_NUMBER.sub("#", line).split())


def _save_yaml(text):
    content = yaml.safe_load(text)
    if not isinstance(content.get("backends"), dict):
        assert read_study(write("study.yaml", text))
        return
    catalog = Path("backends.yaml")
    earlier = yaml.safe_load(catalog.read_text("utf-8"))["backends"] if catalog.exists() else {}
    catalog.write_text(yaml.dump({"backends": earlier | content["backends"]}), "utf-8")
    assert list_backends(catalog)
