"""The symmetric families: y = mu + sqrt(phi) z, where z has the log-density h.

Each gives h and its first two derivatives, its tail, and the table m[k, n] = E z^k h^(n)(z).
"""

import functools
import math
import numbers
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_choice
from pymcglm.structures.base import Description, description

Derivatives = tuple[Floats, Floats, Floats]
# Only these (k, n) are needed and nonzero: the rest vanish by symmetry.
_EVEN = [(k, n) for n in range(1, 5) for k in range(n % 2, n + 1, 2)]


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
    for k, n in _EVEN:
        moments[k, n] = weights @ (z**k * derivatives[n - 1])
    return moments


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
        for k, n in _EVEN:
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
        for k, n in _EVEN:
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


class _Named:
    """A family with no shape parameter, which prints as the name that selects it."""

    _shape: ClassVar[Any] = None

    def __repr__(self) -> str:
        return type(self).__name__.lower()


class Normal(_Named, PowerExponential):
    def __init__(self) -> None:
        super().__init__(0.0)


class Laplace(_Named, PowerExponential):
    _rate = 1.0

    def __init__(self) -> None:
        super().__init__(1.0)


class Cauchy(_Named, _TWithDf):
    df = 1.0


def _logistic(x: Floats) -> tuple[Floats, ...]:
    """The logistic log-density and its first four derivatives."""
    slope, density = np.tanh(x / 2), special.expit(x) * special.expit(-x)
    value = -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))
    return value, -slope, -2 * density, 2 * slope * density, density * (1 - 3 * slope**2)


class Logistic2(_Named, Family):
    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        value, slope, bend, *_ = _logistic(z)
        return value, slope, bend

    def _higher_derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        *_, third, fourth = _logistic(z)
        return third, fourth

    def _tail(self, z: Floats) -> Floats:
        return special.expit(-z)

    def _tail_inverse(self, tail: Floats) -> Floats:
        return -special.logit(tail)


@functools.cache
def _logistic1_area() -> float:
    return float(0.05 * np.exp(_logistic(np.arange(-7, 7, 0.05) ** 2)[0]).sum())


class Logistic1(_Named, Family):
    """The logistic density of z^2."""

    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        value, slope, bend, *_ = _logistic(z**2)
        return value - np.log(_logistic1_area()), 2 * z * slope, 2 * slope + 4 * z**2 * bend

    def _higher_derivatives(self, z: Floats) -> tuple[Floats, Floats]:
        _, _, bend, third, fourth = _logistic(z**2)
        return 12 * z * bend + 8 * z**3 * third, 12 * bend + 48 * z**2 * third + 16 * z**4 * fourth

    def _tail(self, z: Floats) -> Floats:
        half_width = (np.sqrt(z**2 + 36) - z) / 2
        total = np.zeros_like(half_width)
        for node, weight in zip(*special.roots_legendre(64), strict=True):
            total += weight * np.exp(_logistic((z + half_width * (node + 1)) ** 2)[0])
        return total * half_width / _logistic1_area()

    def _tail_inverse(self, tail: Floats) -> Floats:
        grid = np.linspace(10, 0, 400)
        z = np.interp(np.log(tail), np.log(self._tail(grid)), grid)
        for _ in range(2):
            z += (self._tail(z) - tail) / np.exp(self._log_density(z)[0])
        return z


_BY_NAME = {repr(f): f for f in (Normal(), Cauchy(), Logistic1(), Logistic2(), Laplace())}
_POSITIVE = "mcglm(..., link='log', variance='tweedie', power={})"
_SPELLINGS = {
    "gaussian gauss norm": "family='normal'",
    "t student studentt": "family=StudentT(5), with its degrees of freedom",
    "generalizedt": "family=GeneralizedT(2, 5), with its shapes",
    "powerexponential gennorm": "family=PowerExponential(0.2), with its shape",
    "kotz": "family=Kotz(3), with its shape",
    "logistic": "family='logistic2', which is the usual logistic distribution",
    "doubleexponential": "family='laplace'",
    "lognormal loggaussian": "symmetric('log(y) ~ x', data)",
    "loglogistic": "symmetric('log(y) ~ x', data, family='logistic2')",
    "weibull exponential": "gumbel('log(time) ~ x', data), which is the Weibull model",
    "gumbel extreme extremevalue minima": "gumbel('y ~ x', data)",
    "maxima": "gumbel('y ~ x', data, extreme='maxima')",
    "poisson quasipoisson": "mcglm(..., link='log', variance='tweedie')",
    "gamma": _POSITIVE.format(2),
    "inversegaussian": _POSITIVE.format(3),
    "tweedie": _POSITIVE.format("'estimate'"),
    "negativebinomial negbin nbinom nb": (
        "mcglm(..., link='log', variance='poisson_tweedie', power=2)"
    ),
    "binomial quasibinomial bernoulli beta": "mcglm(..., link='logit', variance='binomialP')",
}


def read_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    # A class or an object, ours or another package's, goes by its name.
    name = family if isinstance(family, str) else getattr(family, "__name__", type(family).__name__)
    plain = "".join(filter(str.isalnum, name.partition("(")[0])).lower()
    for names, ours in _SPELLINGS.items():
        if plain in names.split():
            raise InputError(f"symmetric has no family {name!r}. Write {ours}.")
    check_choice("family", family, _BY_NAME)
    return _BY_NAME[family]
