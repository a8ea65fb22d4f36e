"""Replacements for the estimators of qiskit-algorithms, with the same names and arguments.

A program that was written for that package runs on upea's methods once its import is changed.
Each class also takes upea's options as keyword arguments, and each result holds upea's complete
`Estimate` in its attribute `estimate`.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
