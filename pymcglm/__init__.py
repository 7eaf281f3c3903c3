"""Regression and hypothesis tests for several, non-normal, correlated responses."""

import lazy_loader as _lazy_loader

from pymcglm import _moved

__version__ = "0.1.0"

# __init__.pyi lists the public names.
__getattr__, __dir__, _names = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("plots", "rcompat", "_pack")]

_moved.register()
