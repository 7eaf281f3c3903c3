"""The power exponential family, with the normal and Laplace's."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm.likelihood.families.base import EVEN_MOMENTS, Derivatives, Family, Named
from pymcglm.structures.base import description


@description
class PowerExponential(Family):
    """Density proportional to exp(-|z|^(2 / (1 + k)) / 2), for -1 < k <= 1, or k = "estimate".

    k = 0 is the normal. Corrections exist for k < 1/3.
    """

    k: Any

    _shape = ("k", -0.9, 1.0)
    _rate: ClassVar[float] = 0.5

    def __post_init__(self) -> None:
        self._check("k", lambda k: -1 < k <= 1, "above -1 and at most 1, or 'estimate'")

    @property
    def _exponent(self) -> float:
        return float(2 / (1 + self.k))

    @property
    def _rough(self) -> bool:
        return self._exponent < 2

    @property
    def _why_no_expansion(self) -> str | None:
        if self.k < 1 / 3:
            return None
        return "the density is too sharp at its centre for the moments of its derivatives to exist"

    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        a, rate = self._exponent, self._rate
        constant = np.log(rate) / a - np.log(2) - special.gammaln(1 + 1 / a)
        square = z**2 + max(smoothing**2, 1e-300)
        weight = rate * a * square ** (a / 2 - 1)
        return constant - weight * square / a, -weight * z, -weight * (1 + (a - 2) * z**2 / square)

    def _moments(self) -> Floats:
        # Gamma's recurrence continues E|z|^q below q = -1, as integration by parts would.
        a, moments = self._exponent, np.zeros((5, 5))
        for k, n in EVEN_MOMENTS:
            if n > 2 and self._why_no_expansion:
                continue
            shifted = (a - n + k + 1) / a
            factors = a - np.arange(n)
            if k == 0:
                factors[-1], shifted = a, shifted + 1
            size = special.gamma(shifted) / special.gamma(1 / a) * self._rate ** ((n - k) / a)
            moments[k, n] = -factors.prod() * size
        return moments

    def _tail(self, z: Floats) -> Floats:
        return special.gammaincc(1 / self._exponent, self._rate * z**self._exponent) / 2

    def _tail_inverse(self, tail: Floats) -> Floats:
        gamma = special.gammainccinv(1 / self._exponent, 2 * tail)
        return (gamma / self._rate) ** (1 / self._exponent)


class Normal(Named, PowerExponential):
    def __init__(self) -> None:
        super().__init__(0.0)


class Laplace(Named, PowerExponential):
    _rate = 1.0

    def __init__(self) -> None:
        super().__init__(1.0)
