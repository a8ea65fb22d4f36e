"""The one table that says which kind of data each form of circuit gives."""

from __future__ import annotations

import pkgutil

from upea.errors import InputError, excerpt
from upea.inference.fit import Fit
from upea.records.schema import Protocol

# By name, so that only the one in use is loaded.
FITS = {
    **dict.fromkeys(
        ("register", "iterative", "chained"), "upea.inference.register.fit:RegisterFit"
    ),
    **dict.fromkeys(("hadamard", "stepped", "layered"), "upea.inference.hadamard.fit:HadamardFit"),
    "angle": "upea.inference.hadamard.angles:AngleFit",
    "ladder": "upea.inference.grover.fit:GroverFit",
}


def kind_of(protocol: Protocol) -> type[Fit]:
    """Return the class that fits a form's outcomes."""
    if protocol.form not in FITS:
        raise InputError(
            f"this upea cannot analyse a form of circuit named {excerpt(protocol.form)}"
        )
    kind: type[Fit] = pkgutil.resolve_name(FITS[protocol.form])
    return kind
