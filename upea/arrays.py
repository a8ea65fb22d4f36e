"""Short names for NumPy's array types and its random generator, for use in annotations."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Complexes = NDArray[np.complex128]
Rng = np.random.Generator
