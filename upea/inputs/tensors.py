"""Read a matrix-product state (MPS): a list of arrays, or an object of TeNPy or of quimb.

The result has one tensor for each qubit, starting with qubit 0, indexed [left bond, bit, right
bond]. Spin up is the bit 0, since it has Z = +1, and an occupied mode is the bit 1. Neither library
is imported.
"""

from typing import Any

import numpy as np

from upea.arrays import Complexes
from upea.errors import InputError

# A larger bond dimension would take minutes to bring into canonical form.
MAX_BOND_DIMENSION = 1024
# The orders of axes that programs use, each with the places of the left bond, the bit and the right
# bond in it. The first is the documented one.
_LAYOUTS = {
    "(left, physical, right)": (0, 1, 2),
    "(left, right, physical)": (0, 2, 1),
    "(physical, left, right)": (1, 0, 2),
}
# The names that TeNPy's sites give to their states, in the order of the bits. A site of spin-1/2
# fermions becomes two qubits, the first for spin up.
_TENPY_STATES = (("empty", "down", "up", "full"), ("up", "down"), ("empty", "full"), ("0", "1"))

_AMBIGUOUS_AXES = (
    "The shapes of the state's tensors fit several orders of axes, and they were read as {}. To "
    "avoid this warning, give the first and the last tensor three axes too, with a bond of size 1."
)


def is_matrix_product(state: object) -> bool:
    """Return whether a state is meant as tensors, as opposed to a vector or a circuit."""
    if isinstance(state, np.ndarray):
        return state.ndim == 4
    if isinstance(state, list | tuple):
        # A column vector written as nested lists has items with one axis only.
        return bool(state) and all(_has_two_axes(item) for item in state[:2])
    return _library_of(state) == "tenpy" or (
        _library_of(state) == "quimb" and hasattr(state, "tensors")
    )


def tensors_of(state: Any, notes: list[str]) -> list[Complexes]:
    """Return the checked tensors of a state for which `is_matrix_product` holds."""
    if _library_of(state) == "tenpy":
        return _checked(_from_tenpy(state))
    if _library_of(state) == "quimb":
        return _checked(_from_quimb(state))
    arrays = [_numbers(item, number) for number, item in enumerate(state)]
    readings = {}
    errors = []
    for name, axes in _LAYOUTS.items():
        try:
            readings[name] = _checked(_in_layout(arrays, axes))
        except InputError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    name, tensors = next(iter(readings.items()))
    if len(readings) > 1 and any(len(tensor) > 1 for tensor in tensors):
        notes.append(_AMBIGUOUS_AXES.format(name))
    return tensors


def _library_of(state: object) -> str | None:
    modules = (kind.__module__.split(".")[0] for kind in type(state).__mro__)
    return next((name for name in modules if name in ("tenpy", "quimb")), None)


def _has_two_axes(item: object) -> bool:
    if isinstance(item, list | tuple):
        return bool(item) and isinstance(item[0], list | tuple | np.ndarray)
    return isinstance(item, np.ndarray) and item.ndim >= 2


def _numbers(item: Any, number: int) -> Complexes:
    try:
        return np.asarray(item).astype(complex, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"tensor {number} of the state is not an array of numbers") from None


def _in_layout(arrays: list[Complexes], axes: tuple[int, int, int]) -> list[Complexes]:
    """Return arrays with their axes in the standard order. An end may lack its outer bond."""
    tensors = []
    for number, array in enumerate(arrays):
        if array.ndim == 2 and number in (0, len(arrays) - 1):
            array = np.expand_dims(array, axes[2] if number else axes[0])
        if array.ndim != 3:
            raise InputError(
                f"tensor {number} of the state has {array.ndim} axes. A matrix-product state has "
                "one tensor for each qubit, with the three axes (left, physical, right)"
            )
        tensors.append(array.transpose(axes))
    return tensors


def _checked(tensors: list[Complexes]) -> list[Complexes]:
    """Refuse tensors unless they are finite and their shapes form an open chain of qubits."""
    bond = 1
    for number, tensor in enumerate(tensors):
        left, physical, right = tensor.shape
        if physical != 2:
            raise InputError(
                f"tensor {number} of the state has the shape {tensor.shape}, whose middle axis is "
                "not a qubit's, of size 2. The axes must be (left, physical, right)"
            )
        if left != bond and number:
            raise InputError(
                f"tensor {number} of the state has a left bond of size {left}, but the one before "
                f"it has a right bond of size {bond}. The axes must be (left, physical, right)"
            )
        if left != bond or (number == len(tensors) - 1 and right != 1):
            raise InputError(
                "the state's outer bonds must have the size 1. A periodic or an infinite "
                "matrix-product state is not supported"
            )
        if not 1 <= right <= MAX_BOND_DIMENSION:
            raise InputError(
                f"tensor {number} of the state has a bond of size {right}, which must be from 1 to "
                f"{MAX_BOND_DIMENSION}. Compress the state first"
            )
        if not np.isfinite(tensor).all():
            raise InputError(f"tensor {number} of the state has an entry that is NaN or infinite")
        bond = right
    return tensors


def _from_tenpy(state: Any) -> list[Complexes]:
    is_pure = hasattr(state, "get_B") and state.get_B(0, form=None).rank == 3
    if not is_pure or state.bc != "finite":
        raise InputError(
            f"cannot use TeNPy's {type(state).__name__} as a state: give an MPS with bc='finite'"
        )
    tensors = []
    for number, site in enumerate(state.sites):
        labels = site.state_labels
        fitting = (x for x in _TENPY_STATES if len(x) == site.dim and set(x) <= labels.keys())
        names = next(fitting, None)
        if names is None:
            raise InputError(
                f"site {number} of the state is {type(site).__name__} with {site.dim} states. Only "
                "spins of 1/2, and fermions with or without spin, can be read as qubits"
            )
        # A state that is in no canonical form is the plain product of its stored tensors.
        tensor = state.get_B(number, form=None if None in state.form else "B")
        array = tensor.transpose(["vL", "p", "vR"]).to_ndarray().astype(complex)
        array = array[:, [labels[name] for name in names]]
        if site.dim == 4:
            # The first tensor only copies its bit into the bond, and the second holds the numbers.
            tensors.append(np.eye(2 * len(array), dtype=complex).reshape(len(array), 2, -1))
            array = array.reshape(2 * len(array), 2, -1)
        tensors.append(array)
    return tensors


def _from_quimb(state: Any) -> list[Complexes]:
    is_chain = hasattr(state, "site_ind") and hasattr(state, "cyclic")
    if not is_chain or state.cyclic or len(state.tensors) != state.L:
        raise InputError(
            f"cannot use quimb's {type(state).__name__} as a state: give a MatrixProductState "
            "with open ends and one tensor for each site"
        )
    tensors = []
    for site in range(state.L):
        tensor = state[site]
        left, right = (
            [x for x in tensor.inds if 0 <= other < state.L and x in state[other].inds]
            for other in (site - 1, site + 1)
        )
        names = [*left, state.site_ind(site), *right]
        if len(names) != len(tensor.inds):
            raise InputError(f"tensor {site} of the state has a bond that joins no neighbour")
        array = _numbers(tensor.transpose(*names).data, site)
        left_size = int(np.prod(array.shape[: len(left)]))
        tensors.append(array.reshape(left_size, array.shape[len(left)], -1))
    return tensors
