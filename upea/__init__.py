"""Unbiased quantum phase estimation on Qiskit, for phases, counts, probabilities and energies."""

import lazy_loader

# The public names are in __init__.pyi. Each is loaded on first use, so that nobody waits for a
# library that they do not need.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

__version__ = "0.5.0"
