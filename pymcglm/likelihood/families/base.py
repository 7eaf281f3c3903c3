"""What a family is: the log-density h of the standardised error z, and its moments.

Each gives h and its first two derivatives, its tail, and the table m[k, n] = E z^k h^(n)(z).
"""

import functools
import math
import numbers
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm._pickling import PicklesAsData
from pymcglm.structures.base import Description

Derivatives = tuple[Floats, Floats, Floats]
# Only these (k, n) are needed and nonzero: the rest vanish by symmetry.
EVEN_MOMENTS = [(k, n) for n in range(1, 5) for k in range(n % 2, n + 1, 2)]


class Family(Description):
    """The distribution of the standardised error z."""

    _scale_power: ClassVar[float] = 0.5  # the scale is phi to this power
    _sign: ClassVar[float] = 1.0  # -1 for a mirror image
    _shape: ClassVar[tuple[str, float, float] | None] = None  # a field, and where to profile it

    @property
    def _rough(self) -> bool:
        """Whether h must be smoothed at zero for Newton's method."""
        return False

    @property
    def _multimodal(self) -> bool:
        return False

    @property
    def _why_no_expansion(self) -> str | None:
        return None

    @property
    def _has_information(self) -> bool:
        return True

    @property
    def _profiled(self) -> bool:
        return self._shape is not None and getattr(self, self._shape[0]) == "estimate"

    def _with_shape(self, value: float) -> "Family":
        assert self._shape is not None
        return replace(self, **{self._shape[0]: value})  # type: ignore[type-var]

    def _check(self, name: str, valid: Any, wanted: str) -> None:
        value = getattr(self, name)
        if value == "estimate" and self._shape is not None and name == self._shape[0]:
            return
        if not isinstance(value, numbers.Real) or not math.isfinite(value) or not valid(value):
            raise InputError(f"{type(self).__name__}'s {name} must be {wanted}, not {value!r}.")

    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        raise NotImplementedError

    def _higher_derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        raise NotImplementedError

    def _tail(self, z: Floats) -> Floats:
        """P(Z > z), for z >= 0."""
        raise NotImplementedError

    def _tail_inverse(self, tail: Floats) -> Floats:
        raise NotImplementedError

    def _below_and_above(self, z: Floats) -> tuple[Floats, Floats]:
        """P(Z <= z) and P(Z > z), each accurate when it is small."""
        tail = self._tail(np.abs(z))
        return np.where(z < 0, tail, 1 - tail), np.where(z < 0, 1 - tail, tail)

    def _quantile(self, probability: Floats) -> Floats:
        smaller = np.minimum(probability, 1 - probability)
        return np.sign(probability - 0.5) * self._tail_inverse(smaller)

    def _moments(self) -> Floats:
        return _integrated_moments(self)

    @property
    def _log_reach(self) -> float:
        """Beyond z = exp(this), the tail is negligible."""
        return 4.0


@functools.lru_cache(maxsize=64)
def _integrated_moments(family: Family) -> Floats:
    # In log z, the trapezoid rule converges exponentially for light and heavy tails alike.
    step = 0.02
    z = np.exp(np.arange(-45, family._log_reach, step))
    log_density, *derivatives = (*family._log_density(z), *family._higher_derivatives(z))
    weights = 2 * step * z * np.exp(log_density)
    moments = np.zeros((5, 5))
    for k, n in EVEN_MOMENTS:
        moments[k, n] = weights @ (z**k * derivatives[n - 1])
    return moments


class Named(PicklesAsData):
    """A family with no shape parameter, which prints as the name that selects it."""

    _shape: ClassVar[Any] = None

    def __repr__(self) -> str:
        return type(self).__name__.lower()
