"""Plots of a fit. Each function returns its matplotlib figure.

Where a function takes `response`, that is a name or a list of names; by default, every response
gets a panel.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
