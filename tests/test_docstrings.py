"""Every public function describes its arguments and its result, and has an example that runs."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import upea

PUBLIC = {
    name: getattr(package, name)
    for package in (upea, upea.inference, upea.studies)
    for name in package.__all__
}
FUNCTIONS = [name for name, member in PUBLIC.items() if inspect.isfunction(member)]
CLASSES = [name for name in PUBLIC if name.endswith(("Problem", "Experiment"))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_arguments_and_result_are_described(name):
    text = inspect.getdoc(PUBLIC[name])
    for parameter in inspect.signature(PUBLIC[name]).parameters:
        assert f"\n    {parameter}: " in text
    assert "\nReturns:\n" in text


@pytest.mark.long_cases("reproduce_paper")
@pytest.mark.parametrize("name", FUNCTIONS + CLASSES)
def test_the_example_runs(name):
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, {"upea": upea}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    assert attempted and not failed
