"""The forms of circuit. This is the one place that chooses among them."""

from upea.builders.forms.angle import Angle
from upea.builders.forms.base import Form
from upea.builders.forms.grover import Grover
from upea.builders.forms.hadamard import Hadamard
from upea.builders.forms.iterative import Iterative
from upea.builders.forms.register import Register
from upea.builders.forms.stepped import Stepped
from upea.evolution.base import Evolution
from upea.options import Choices

FORMS: list[type[Form]] = [Angle, Grover, Stepped, Hadamard, Iterative, Register]


def choose_form(evolution: Evolution, choices: Choices) -> Form:
    """Return the first form that the options ask for, and that suits the evolution."""
    return next(filter(None, (form.chosen(evolution, choices) for form in FORMS)))
