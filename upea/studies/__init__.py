"""Studies: reproduce the paper that upea is based on, or compare methods in a parameter sweep."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
