"""Short names for NumPy's array types and its random generator, and a quicker `np.unique`."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Complexes = NDArray[np.complex128]
Rng = np.random.Generator
Scalar = TypeVar("Scalar", bound=np.generic)


def distinct(values: NDArray[Scalar]) -> NDArray[Scalar]:
    """Return the distinct values in increasing order, as `np.unique` does.

    Unless it is asked for counts or indices, `np.unique` imports `numpy.ma`, which takes longer
    than simulating a small run.
    """
    return np.unique(values, return_counts=True)[0]
