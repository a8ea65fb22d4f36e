"""Recognise PySCF's objects, without importing PySCF or the modules that read them."""

import numpy as np


def is_pyscf(source: object) -> bool:
    """Return whether an object's class is or inherits from one of PySCF's."""
    return any(kind.__module__.split(".")[0] == "pyscf" for kind in type(source).__mro__)


def is_solution(state: object) -> bool:
    """Return whether a state is one of PySCF's objects, alone or paired with a root's number."""
    if isinstance(state, tuple | list) and len(state) == 2:
        state = state[0]
    return is_pyscf(state) and not isinstance(state, np.ndarray)
