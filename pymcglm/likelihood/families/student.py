"""Student's t, the generalised t, and Cauchy's."""

from typing import Any

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm.likelihood.families.base import Derivatives, Family, Named
from pymcglm.structures.base import description


@description
class GeneralizedT(Family):
    """Density proportional to (s + z^2)^(-(r + 1) / 2). r may be "estimate"."""

    s: float
    r: Any

    _shape = ("r", 1.0, 200.0)

    def __post_init__(self) -> None:
        self._check("s", lambda s: s > 0, "positive")
        self._check("r", lambda r: r >= 0.3, "at least 0.3, or 'estimate'")

    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        s, r = self.s, self.r
        constant = -np.log(s) / 2 - special.betaln(0.5, r / 2)
        weight = (r + 1) / (s + z**2)
        value = constant - (r + 1) / 2 * np.log1p(z**2 / s)
        return value, -weight * z, -weight * (s - z**2) / (s + z**2)

    def _higher_derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        pole = 1 / (z + 1j * np.sqrt(self.s))
        return -2 * (self.r + 1) * (pole**3).real, 6 * (self.r + 1) * (pole**4).real

    @property
    def _log_reach(self) -> float:
        return float(np.log(self.s / self.r) / 2 + 4 + 40 / self.r)

    def _tail(self, z: Floats) -> Floats:
        return special.stdtr(self.r, -z * np.sqrt(self.r / self.s))

    def _tail_inverse(self, tail: Floats) -> Floats:
        return -special.stdtrit(self.r, tail) * np.sqrt(self.s / self.r)


class _TWithDf(Family):
    """The generalised t with s = r = df."""

    df: Any

    @property
    def _general(self) -> GeneralizedT:
        return GeneralizedT(self.df, self.df)

    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        return self._general._log_density(z)

    def _tail(self, z: Floats) -> Floats:
        return self._general._tail(z)

    def _tail_inverse(self, tail: Floats) -> Floats:
        return self._general._tail_inverse(tail)

    def _moments(self) -> Floats:
        return self._general._moments()


@description
class StudentT(_TWithDf):
    """Student's t, with `df` degrees of freedom. With "estimate", profile likelihood chooses df.

    >>> StudentT(5)
    StudentT(5)
    """

    df: Any

    _shape = ("df", 1.0, 200.0)

    def __post_init__(self) -> None:
        self._check("df", lambda df: df >= 0.3, "at least 0.3, or 'estimate'")


class Cauchy(Named, _TWithDf):
    df = 1.0
