"""The Gumbel family, y = mu + phi z, and its moments under censoring.

Every moment follows from g_k = E z^k exp(z), summed over a unit's observations.
"""

import functools
from typing import ClassVar

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._pickling import PicklesAsData
from pymcglm.likelihood.families.base import Derivatives, Family

_EDGES = np.arange(-60, 4.6, 0.5)  # outside these, z has no mass to double precision
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(14)
_POWERS = np.arange(5)[:, None]


class Minima(PicklesAsData, Family):
    """Density exp(z - exp z): the logarithm of a Weibull lifetime."""

    _scale_power: ClassVar[float] = 1.0

    def __repr__(self) -> str:
        return "Gumbel, for minima"

    def _log_density(self, z: Floats, smoothing: float = 0.0) -> Derivatives:
        hazard = np.exp(z)
        return z - hazard, 1 - hazard, -hazard

    def _below_and_above(self, z: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(np.minimum(z, 700))
        return -np.expm1(-hazard), np.exp(-hazard)

    def _quantile(self, probability: Floats) -> Floats:
        return np.log(-np.log1p(-probability))

    def _moments(self) -> Floats:
        return moment_table(_cumulative()[:, -1:])[:, :, 0]


class Maxima(Minima):
    """The mirror image: z is -(y - mu) / phi."""

    _sign: ClassVar[float] = -1.0

    def __repr__(self) -> str:
        return "Gumbel, for maxima"


def log_above(z: Floats) -> Derivatives:
    """log P(Z > z), and its derivatives."""
    value = -np.exp(z)
    return value, value, value


def log_below(z: Floats) -> Derivatives:
    hazard = np.exp(np.minimum(z, 700))
    slope = 1 / special.exprel(hazard)
    return np.log(-np.expm1(-hazard)), slope, slope * (1 - hazard - slope)


def moment_table(g: Floats) -> Floats:
    """m[k, n] from g_k, for arrays of shape (..., 5, units)."""
    table = np.zeros((*g.shape[:-1], 5, g.shape[-1]))
    table[..., 2:, :] = -g[..., None, :]
    table[..., 1, 1, :] = -g[..., 0, :]
    return table


def _rate(z: Floats) -> Floats:
    """d g_k / d w when observation stops at w = z, as (5, len(z))."""
    return (z**_POWERS + _POWERS * z ** np.maximum(_POWERS - 1, 0)) * np.exp(z - np.exp(z))


def _integrate(lower: Floats, upper: Floats, chance_running: object = None) -> Floats:
    half, total = (upper - lower) / 2, np.zeros((5, len(lower)))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        z = lower + half * (node + 1)
        total += weight * _rate(z) * (chance_running(z) if callable(chance_running) else 1)
    return total * half


@functools.cache
def _cumulative() -> Floats:
    return np.pad(_integrate(_EDGES[:-1], _EDGES[1:]).cumsum(axis=1), [(0, 0), (1, 0)])


def limited_moments(w: Floats) -> Floats:
    """Type I: g_k and its first two derivatives in the standardised limit w, as (3, 5, units)."""
    w = np.clip(w, _EDGES[0], _EDGES[-1])
    panel = np.searchsorted(_EDGES, w, side="right") - 1
    first = _rate(w)
    previous = np.vstack([np.zeros_like(w), first[:-1]])
    second = _POWERS * previous + first * (1 - np.exp(w))
    return np.array([_cumulative()[:, panel] + _integrate(_EDGES[panel], w), first, second])


@functools.lru_cache(maxsize=4096)
def group_moments(size: int, failures: int) -> Floats:
    """Type II: g_k of a group that is observed up to a given failure.

    An item adds to g while it is running and fewer than `failures` others have failed. That is
    an integral of positive terms, where sums over order statistics would alternate in sign.
    """
    if failures == size:
        return size * _cumulative()[:, -1]

    def chance_running(z: Floats) -> Floats:
        return special.betaincc(failures, size - failures, -np.expm1(-np.exp(z)))

    # That chance drops sharply in a large group, so panels also follow its quantiles.
    drop = special.betaincinv(failures, size - failures, special.ndtr(np.linspace(-8, 8, 33)))
    edges = np.unique([*_EDGES, *np.log(-np.log1p(-drop.clip(1e-25, 1 - 1e-15)))])
    return size * _integrate(edges[:-1], edges[1:], chance_running).sum(axis=1)
