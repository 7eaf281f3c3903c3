"""Variance functions: Sigma = diag(a) + V^1/2 Omega V^1/2, where V is a product of powers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats


@dataclass(frozen=True)
class Base:
    """One factor of V, which is raised to a power. `log_slope` is d log(value) / d mu."""

    name: str
    value: Callable[[Floats], Floats]
    log_slope: Callable[[Floats], Floats]


@dataclass(frozen=True)
class Variance:
    """a = mu^added_power, or 0 if that is None. The mean lies strictly between the bounds."""

    name: str
    bases: tuple[Base, ...]
    lower: float = 0.0
    upper: float = np.inf
    added_power: int | None = None

    @property
    def binomial(self) -> bool:
        return self.upper == 1

    def added(self, mean: Floats) -> Floats:
        return np.zeros_like(mean) if self.added_power is None else mean**self.added_power

    def added_slope(self, mean: Floats) -> Floats:
        power = self.added_power
        return np.zeros_like(mean) if power is None else power * mean ** (power - 1)

    def product(self, mean: Floats, powers: Floats) -> Floats:
        """V, before it is divided by the trials."""
        product = None
        for base, power in zip(self.bases, powers.tolist(), strict=True):
            own = base.value(mean) ** power
            product = own if product is None else product * own
        return np.ones(mean.shape) if product is None else product

    def log_slope(self, mean: Floats, powers: Floats) -> Floats:
        """d log(V) / d mu."""
        slopes = (p * base.log_slope(mean) for base, p in zip(self.bases, powers, strict=True))
        return sum(slopes, np.zeros_like(mean))


_MEAN = Base("mu", lambda mu: mu, lambda mu: 1 / mu)
_COMPLEMENT = Base("1-mu", lambda mu: 1 - mu, lambda mu: -1 / (1 - mu))
_BOTH = Base("mu(1-mu)", lambda mu: mu * (1 - mu), lambda mu: 1 / mu - 1 / (1 - mu))

VARIANCES = {
    variance.name: variance
    for variance in [
        Variance("constant", (), lower=-np.inf),
        Variance("tweedie", (_MEAN,)),
        Variance("poisson_tweedie", (_MEAN,), added_power=1),
        Variance("geom_tweedie", (_MEAN,), added_power=2),
        Variance("binomialP", (_BOTH,), upper=1.0),
        Variance("binomialPQ", (_MEAN, _COMPLEMENT), upper=1.0),
    ]
}
