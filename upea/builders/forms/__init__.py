"""The forms of circuit. This is the one place that chooses among them."""

from __future__ import annotations

from upea.builders.forms.base import Form
from upea.builders.forms.chained import Chained
from upea.builders.forms.grover import Grover
from upea.builders.forms.hadamard import Hadamard
from upea.builders.forms.iterative import Iterative
from upea.builders.forms.register import Register
from upea.builders.forms.stepped import Stepped
from upea.errors import InputError, excerpt
from upea.options import Choices
from upea.problems.base import Problem
from upea.records.schema import Protocol

# The first that the options ask for is taken.
FORMS: list[type[Form]] = [Grover, Stepped, Hadamard, Chained, Iterative, Register]


def choose_form(problem: Problem, choices: Choices) -> Form:
    """Return the form that the options ask for."""
    asked = (form for form in FORMS if form.is_asked(choices) and form.suits(problem))
    return next(asked).chosen(problem, choices)


def form_of(protocol: Protocol) -> Form:
    """Return the form that a record was made with."""
    for form in FORMS:
        if form.name == protocol.form:
            return form(protocol)
    raise InputError(f"this upea has no form of circuit named {excerpt(protocol.form)}")
