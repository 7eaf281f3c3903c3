"""The logistic families of types I and II."""

import functools

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm.likelihood.families.base import Derivatives, Family, Named


def _logistic(x: Floats) -> tuple[Floats, ...]:
    """The logistic log-density and its first four derivatives."""
    slope, density = np.tanh(x / 2), special.expit(x) * special.expit(-x)
    value = -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x)))
    return value, -slope, -2 * density, 2 * slope * density, density * (1 - 3 * slope**2)


class Logistic2(Named, Family):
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


class Logistic1(Named, Family):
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
