"""Correlations that are functions of a distance, and of parameters that enter nonlinearly."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from pymcglm._arrays import Floats

_NEARLY_ONE = 0.95  # at the largest distance
_NEARLY_ZERO = 0.05  # at the usual distance between neighbours

# For the side -1 or 1: a value at which the correlation is all but at its limit, and that limit.
Ends = dict[float, tuple[float, float]]


class Correlation(Protocol):
    def at(self, distances: Floats, shape: Floats) -> tuple[Floats, Floats]:
        """Its (n,) values and (k, n) derivatives; NaN if the k parameters cannot be."""

    def starts(self) -> list[Floats]:
        """Parameters that span the plausible ones."""

    def edge(self, shape: Floats) -> tuple[int, str] | None:
        """Which parameter has run to an end of its range, and the words for that."""

    def ends(self) -> Ends:
        """Where a parameter's range is open."""


@dataclass(frozen=True)
class Autoregressive:
    """phi^distance. `near` is the usual distance between neighbours, and `far` the largest."""

    signed: bool  # every distance is whole and some are odd, so a negative phi has a meaning
    often_odd: bool  # otherwise -phi fits about as well as phi, and is seldom what is meant
    near: float
    far: float

    def at(self, distances: Floats, shape: Floats) -> tuple[Floats, Floats]:
        phi = shape[0] if abs(shape[0]) < 1 and (self.signed or shape[0] >= 0) else np.nan
        slopes = distances * phi ** (distances - 1)
        return phi**distances, np.where(np.isfinite(slopes), slopes, 0)[None]

    def starts(self) -> list[Floats]:
        neighbours = [0.1, 0.3, 0.5, 0.7, 0.85, 0.95]
        neighbours += [-each for each in neighbours] * self.often_odd
        return [np.copysign([abs(each) ** (1 / self.near)], each) for each in neighbours]

    def edge(self, shape: Floats) -> tuple[int, str] | None:
        if abs(shape[0]) ** self.far > _NEARLY_ONE or abs(shape[0]) ** self.near > 0.9999:
            return 0, f"runs to {np.sign(shape[0]):g}: the correlation does not fade with time"
        if abs(shape[0]) ** self.near < _NEARLY_ZERO:
            return 0, "runs to 0, where the term cannot be told from Identity()"
        return None

    def ends(self) -> Ends:
        highest = 0.999 ** (1 / self.far)
        return {
            -1: (-highest, -1) if self.signed else (1e-3 ** (1 / self.near), 0),
            1: (highest, 1),
        }


@dataclass(frozen=True)
class MaternCorrelation:
    """2^(1 - nu) / Gamma(nu) u^nu K_nu(u), at u = distance / range."""

    smoothness: float
    near: float
    far: float

    def at(self, distances: Floats, shape: Floats) -> tuple[Floats, Floats]:
        if shape[0] <= 0:
            values = (distances == 0) * (1.0 if shape[0] == 0 else np.nan)
            return values, 0 * values[None]
        nu, u = self.smoothness, distances / shape[0]
        if nu == 0.5:
            values = np.exp(-u)
            return values, (u * values / shape[0])[None]
        front = u**nu * 2 ** (1 - nu) / math.gamma(nu)
        with np.errstate(invalid="ignore"):  # 0 times infinity, at either end
            values, slopes = front * special.kv(nu, u), front * u * special.kv(nu - 1, u) / shape[0]
        limit = ~np.isfinite(values + slopes)
        return np.where(limit, u < 1, values), np.where(limit, 0, slopes)[None]

    def starts(self) -> list[Floats]:
        ranges = np.geomspace(self.near / 2, max(self.far / 2, 2 * self.near), 7)
        return list(ranges[:, None] / math.sqrt(2 * self.smoothness))

    def edge(self, shape: Floats) -> tuple[int, str] | None:
        near, far = self.at(np.array([self.near, self.far]), shape)[0]
        if far > _NEARLY_ONE:
            return 0, "runs to infinity: the correlation does not fade over these distances"
        if near < _NEARLY_ZERO:
            return 0, "runs to 0, where the term cannot be told from Identity()"
        return None

    def ends(self) -> Ends:
        longest = self.far * 1000 ** (0.5 / min(self.smoothness, 1))
        return {-1: (self.near / (7 + self.smoothness), 0), 1: (longest, np.inf)}


@dataclass(frozen=True)
class Banded:
    """A correlation for each lag. A distance takes the last lag that it reaches."""

    lags: tuple[float, ...]

    def at(self, distances: Floats, shape: Floats) -> tuple[Floats, Floats]:
        band = np.searchsorted(self.lags, distances, side="right")
        valid = np.where(np.abs(shape) < 1, shape, np.nan)
        return np.r_[1.0, valid][band], np.eye(len(shape) + 1)[1:, band]

    def starts(self) -> list[Floats]:
        steps = np.array(self.lags) / self.lags[0]
        return [each**power for each in (0.0, 0.3, 0.6, 0.85) for power in (steps, steps / steps)]

    def edge(self, shape: Floats) -> tuple[int, str] | None:
        largest = int(np.abs(shape).argmax())
        words = f"runs to {np.sign(shape[largest]):g}"
        return (largest, words) if abs(shape[largest]) > 0.999 else None

    def ends(self) -> Ends:
        return {}  # the matrix becomes singular first
