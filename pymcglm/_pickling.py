"""Pickles that name only public paths, so that our modules can move."""

from typing import Any, TypeVar

import pymcglm

T = TypeVar("T")


def public(named: T) -> T:
    """For a class or function that `pymcglm` exports."""
    named.__module__ = "pymcglm"
    return named


class PicklesAsData:
    """Pickles as a call of `pymcglm.load` on the bytes of a saved file."""

    def __reduce__(self) -> tuple[Any, ...]:
        return pymcglm.load, (pymcglm._pack(self),)
