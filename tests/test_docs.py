"""The manual's examples run, its links lead somewhere, and it lists the public names."""

import inspect
import re

import pytest

import upea
from tests.manual import (
    IBM_PAGES,
    PAGES,
    README,
    blocks,
    check_output,
    name_of,
    page_named,
    run_examples,
)
from upea.cli import cli

OWN_TESTS = [*IBM_PAGES, "README", "how-to/shor", "tutorials/noise-benchmark"]
API = page_named("api").read_text("utf-8")
PACKAGES = (upea, upea.inference, upea.studies, upea.compat)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page) and name_of(page) not in OWN_TESTS], ids=name_of
)
def test_examples_run(page):
    run_examples(page)


def test_the_readmes_example():
    assert run_examples(README)["estimate"].value == pytest.approx(1 / 8, abs=2e-3)


def test_the_manuals_hhl_solves_its_system():
    names = run_examples(page_named("how-to/shor"))
    assert names["matrix"] @ names["solution"] == pytest.approx([1, 0])


def test_the_noise_tutorial_shows_what_its_text_says():
    names = run_examples(page_named("tutorials/noise-benchmark"))
    rmse = names["table"].query("noise_scale > 0").set_index("method").rmse
    assert rmse["upea"] < rmse["upea_mle"] < rmse["pea_mle"]
    by_phase = names["by_phase"]
    textbook = by_phase.query("method == 'pea'")
    assert (textbook.true_value + textbook.bias).tolist() == pytest.approx([0.25] * 2 + [0.375] * 2)
    ours = by_phase.query("method == 'upea'")
    assert (ours.bias.abs() < 4 * ours.bias_se).all()


def test_an_output_may_differ_in_its_digits_but_not_in_its_words():
    printed = "phase  0.30 ± 1e-3 turns\nrun  4 bits\n"
    check_output("phase 0.2999 ± 0.0011 turns\n...\n", printed)
    with pytest.raises(AssertionError):
        check_output("phase 0.30 ± 1e-3 rad\n", printed)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_resolve(page):
    """The website's build checks its own links. This checks them as the repository shows them."""
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_list_has_every_public_name():
    for package in PACKAGES:
        for name in package.__all__:
            assert re.search(rf"`{name}\b|## upea\.{name}", API), name
    for name in upea.Options.__annotations__:
        assert f"`{name}`" in API
    for name in cli.commands:
        assert f"`upea {name}" in API


def test_the_listed_signatures_are_the_real_ones():
    functions = {name: getattr(package, name) for package in PACKAGES for name in package.__all__}
    listed = re.findall(r"`(\w+)\(([^`]+)\)`", API)
    listed = [(name, arguments) for name, arguments in listed if name in functions]
    assert len(listed) > 30
    for name, arguments in listed:
        names = re.findall(r"(?:^|, )\**([a-z_]+)", arguments)
        assert names == list(inspect.signature(functions[name]).parameters)[: len(names)], name
