"""The manual's `python`, `sh` and `yaml` examples run, and its links lead somewhere."""

import importlib.util
import re
import shlex

import matplotlib.pyplot as plt
import pytest

import upea
from tests.support import ROOT, write
from upea.cli import main
from upea.execution.catalog import list_backends
from upea.studies import read_study

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_examples(page):
    if page != PAGES[0]:  # the README must fetch the files itself
        assert main(["examples"]) == 0
    names = {}
    for language, text in examples(page):
        if "pyscf" in text and not importlib.util.find_spec("pyscf"):
            continue
        if language == "python":
            exec(text, names)
        elif language == "yaml":
            assert (list_backends if text.startswith("backends") else read_study)(write("x", text))
        else:
            for line in text.splitlines():
                assert main(shlex.split(line.removeprefix("upea "))) == 0, line
    plt.close("all")
    return names


# The page on hardware runs against the stand-in, beside the other tests that need it.
OWN_TESTS = ("hardware", "shor")


@pytest.mark.long_cases("devices", "energies", "resources", "studies")
@pytest.mark.parametrize(
    "page", [x for x in PAGES[1:] if examples(x) and x.stem not in OWN_TESTS], ids=lambda x: x.stem
)
def test_examples_run(page):
    run_examples(page)


def test_the_readmes_example():
    assert run_examples(PAGES[0])["estimate"].value == pytest.approx(1 / 8, abs=2e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    public = [*upea.__all__, *upea.inference.__all__, *upea.studies.__all__]
    for name in [*public, *upea.Options.__annotations__]:
        assert name in text


def test_the_manuals_hhl_solves_its_system():
    names = run_examples(ROOT / "docs" / "shor.md")
    found = names["Statevector"](names["circuit"]).data[[0b1000, 0b1100]]
    assert names["matrix"] @ found == pytest.approx([1, 0])
