"""The forms of circuit: the ways to measure the phase of an evolution.

`sizing/` ranks all the forms in `FORMS` that the options allow and that suit the evolution.
"""

from upea.builders.forms.angle import Angle
from upea.builders.forms.base import Form
from upea.builders.forms.chebyshev import Chebyshev
from upea.builders.forms.grover import Grover
from upea.builders.forms.hadamard import Hadamard
from upea.builders.forms.iterative import Iterative
from upea.builders.forms.register import Register
from upea.builders.forms.sampling import Sampling
from upea.builders.forms.stepped import Stepped
from upea.options import Choices

__all__ = ["FORMS", "Hadamard", "Register", "Sampling", "allowed_forms"]

# The first that applies is the default register, or the default ladder.
FORMS: list[type[Form]] = [
    Register,
    Iterative,
    Hadamard,
    Stepped,
    Grover,
    Chebyshev,
    Angle,
    Sampling,
]


def allowed_forms(choices: Choices, *, ladders: bool) -> list[type[Form]]:
    """Return the ladders, or the other forms, that the options allow."""
    return [form for form in FORMS if form.is_ladder == ladders and form.is_allowed_by(choices)]
