"""The table that says which subclass of `Fit` analyses the outcomes of each form of circuit.

A "form" is a family of circuits, which a record names in `protocol.form`. Forms whose outcomes
follow the same likelihood give the same "kind" of data, and share a subclass.
"""

import pkgutil

from upea.errors import InputError, excerpt
from upea.inference.fit import Fit
from upea.records.schema import Protocol

# Each class is named as "module:class", so that only the one in use is imported.
FITS = {
    "register": "register.fit:RegisterFit",
    "iterative": "register.fit:RegisterFit",
    "chained": "register.fit:RegisterFit",
    "hadamard": "hadamard.fit:HadamardFit",
    "stepped": "hadamard.fit:HadamardFit",
    "layered": "hadamard.fit:HadamardFit",
    "chebyshev": "hadamard.chebyshev:ChebyshevFit",
    "angle": "hadamard.angles:AngleFit",
    "ladder": "grover.fit:GroverFit",
    "sampling": "sampling:SamplingFit",
}


def fit_class_for(protocol: Protocol) -> type[Fit]:
    """Return the class that fits the outcomes of the protocol's form."""
    if protocol.form not in FITS:
        raise InputError(
            f"the record's circuits have the form {excerpt(protocol.form)}, which this version of "
            "upea does not know. Analyse the record with the version that wrote it, or a newer one"
        )
    kind: type[Fit] = pkgutil.resolve_name(f"upea.inference.{FITS[protocol.form]}")
    return kind
