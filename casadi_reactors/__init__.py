"""Optimal operation, control and estimation of chemical reactors, on CasADi.

The public names are listed in ``__init__.pyi`` and imported on first use, which keeps start-up quick.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
