"""R's mcglm and htmcglm, under R's names, argument names, defaults and output columns.

A dot in an argument's name becomes an underscore, and + joins lists of matrices as c() does.
docs/r-users.md lists every difference.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
