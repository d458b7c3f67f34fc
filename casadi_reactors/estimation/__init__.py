"""Estimators derived from a plant. Each is a block: connect it, run it sampled, or replay a log."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
