"""The estimators of qiskit-algorithms, by their names and arguments, on upea's methods.

Each also takes upea's options, and its result has the whole `estimate`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
