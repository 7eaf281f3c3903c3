"""The distributions of the error."""

import functools

from pymcglm._moved import moved_class

__getattr__ = functools.partial(moved_class, "likelihood.families")
