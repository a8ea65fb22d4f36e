"""The types of arrays, and of random numbers."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

Ints = NDArray[np.int64]
Complexes = NDArray[np.complex128]
Rng = np.random.Generator
