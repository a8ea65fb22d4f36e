"""The one table that says which kind of data each form of circuit gives."""

import pkgutil

from upea.errors import InputError, excerpt
from upea.inference.fit import Fit
from upea.records.schema import Protocol

# By name, so that only the one in use is loaded.
FITS = {
    **dict.fromkeys(("register", "iterative", "chained"), "register.fit:RegisterFit"),
    **dict.fromkeys(("hadamard", "stepped", "layered"), "hadamard.fit:HadamardFit"),
    "angle": "hadamard.angles:AngleFit",
    "ladder": "grover.fit:GroverFit",
}


def kind_of(protocol: Protocol) -> type[Fit]:
    """Return the class that fits a form's outcomes."""
    if protocol.form not in FITS:
        raise InputError(f"this upea cannot analyse a form named {excerpt(protocol.form)}")
    kind: type[Fit] = pkgutil.resolve_name(f"upea.inference.{FITS[protocol.form]}")
    return kind
