"""A part of a report that may be impossible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pymcglm._errors import InputError

T = TypeVar("T")


@dataclass(frozen=True)
class Made(Generic[T]):
    """The thing, or why there is none. With neither, it does not apply."""

    value: T | None = None
    reason: str = ""

    def excuse(self, what: str) -> list[str]:
        return [f"No {what}: {self.reason}"] * bool(self.reason)


def attempt(make: Callable[[], T]) -> Made[T]:
    try:
        return Made(make())
    except InputError as error:
        return Made(reason=str(error))
    except np.linalg.LinAlgError:
        return Made(reason="The covariance of the estimates is singular.")
