"""Link functions between a mean and its linear predictor."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymcglm._arrays import Floats

Map = Callable[[Floats], Floats]
_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Link:
    """`mean` is NaN outside the link's domain, and `slope` is dmu/deta."""

    name: str
    predictor: Map
    mean: Map
    slope: Map
    lower: float = -np.inf  # the mean lies strictly between the bounds
    upper: float = np.inf

    @property
    def one_sided(self) -> bool:
        """Whether the linear predictor cannot cross zero."""
        return self.name in ("sqrt", "inverse", "1/mu^2")


def _probability(name: str, quantile: Map, distribution: Map, density: Map) -> Link:
    # Rounding would make a mean exactly 0 or 1 in the tails, where its variance must stay positive.
    return Link(
        name,
        quantile,
        lambda eta: np.minimum(np.maximum(distribution(eta), _EPS), 1 - _EPS),
        lambda eta: np.maximum(density(eta), _EPS),
        0.0,
        1.0,
    )


def _gumbel_density(eta: Floats) -> Floats:
    return np.exp(eta - np.exp(np.minimum(eta, 700)))


_LINKS = [
    Link("identity", lambda mu: mu, lambda eta: eta, np.ones_like),
    Link("log", np.log, np.exp, np.exp, lower=0.0),
    _probability(
        "logit",
        special.logit,
        special.expit,
        lambda eta: special.expit(eta) * special.expit(-eta),
    ),
    _probability(
        "probit",
        special.ndtri,
        special.ndtr,
        lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
    ),
    _probability(
        "cauchit",
        lambda mu: np.tan(np.pi * (mu - 0.5)),
        lambda eta: np.arctan2(1, -eta) / np.pi,
        lambda eta: 1 / (np.pi * (1 + eta**2)),
    ),
    _probability(
        "cloglog",
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(np.minimum(eta, 700))),
        _gumbel_density,
    ),
    _probability(
        "loglog",
        lambda mu: -np.log(-np.log(mu)),
        lambda eta: np.exp(-np.exp(np.minimum(-eta, 700))),
        lambda eta: _gumbel_density(-eta),
    ),
    Link("sqrt", np.sqrt, lambda eta: np.where(eta > 0, eta**2, np.nan), lambda eta: 2 * eta, 0.0),
    Link("inverse", lambda mu: 1 / mu, lambda eta: 1 / eta, lambda eta: -1 / eta**2),
    Link("1/mu^2", lambda mu: mu**-2.0, lambda eta: eta**-0.5, lambda eta: -(eta**-1.5) / 2, 0.0),
]
LINKS = {link.name: link for link in _LINKS}
