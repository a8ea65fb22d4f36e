"""Distributions, likelihoods and estimators. Nothing here imports Qiskit.

Phases are in turns: a phase φ stands for the eigenvalue exp(2πiφ). The public names are listed in
`__init__.pyi`, and each is imported on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
