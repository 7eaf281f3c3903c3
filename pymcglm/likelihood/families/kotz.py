"""Kotz's family."""

import math
from typing import Any

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm.likelihood.families.base import EVEN_MOMENTS, Derivatives, Family
from pymcglm.structures.base import description


@description
class Kotz(Family):
    """Density proportional to z^(2 N - 2) exp(-r z^2), for N >= 1, or N = "estimate".

    For N > 1 the density is zero at the centre and the likelihood has many local maxima; the fit
    searches among them. Corrections exist for N = 1 and N > 5/2.
    """

    N: Any
    r: float = 0.5

    _shape = ("N", 1.0, 20.0)

    def __post_init__(self) -> None:
        self._check("N", lambda n: n >= 1, "at least 1, or 'estimate'")
        self._check("r", lambda r: r > 0, "positive")

    @property
    def _rough(self) -> bool:
        return bool(self.N > 1)

    @property
    def _multimodal(self) -> bool:
        return bool(self.N > 1)

    @property
    def _has_information(self) -> bool:
        return not 1 < self.N <= 1.5

    @property
    def _why_no_expansion(self) -> str | None:
        return "the Kotz moments are infinite for 1 < N <= 5/2" if 1 < self.N <= 2.5 else None

    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        power, r = self.N - 1, self.r
        constant = (power + 0.5) * np.log(r) - special.gammaln(power + 0.5)
        square = z**2 + max(smoothing**2, 1e-300)
        slope = 2 * (power / square - r)
        bend = slope - 4 * power / square * (z**2 / square)
        return constant + power * np.log(square) - r * z**2, slope * z, bend

    def _moments(self) -> Floats:
        shape, moments = self.N - 0.5, np.zeros((5, 5))
        for k, n in EVEN_MOMENTS:
            half = (n - k) // 2
            if self.N > 1 and shape > half:
                inverse_moment = self.r**half / special.poch(shape - half, half)
                moments[k, n] = (
                    2 * (1 - self.N) * (-1) ** n * math.factorial(n - 1) * inverse_moment
                )
        moments[0, 2] -= 2 * self.r
        moments[[1, 2], [1, 2]] -= 2 * shape
        return moments

    def _tail(self, z: Floats) -> Floats:
        return special.gammaincc(self.N - 0.5, self.r * z**2) / 2

    def _tail_inverse(self, tail: Floats) -> Floats:
        return np.sqrt(special.gammainccinv(self.N - 0.5, 2 * tail) / self.r)
