"""Studies: the paper's figures and claims, and sweeps over methods and noise."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
