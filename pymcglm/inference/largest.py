"""The distribution of the largest of several correlated |t|: Tukey's and Dunnett's.

It is held as an inflation, P(max |Z| > z) / P(|Z| > z), which rises from 1 to the number of
comparisons. So a tail of any size keeps its relative accuracy, and lies between the plain p-value
and Bonferroni's. One table serves every df, p-value and quantile, so that intervals agree with
tests. scipy integrates afresh for each number, to an absolute error, which does neither.
"""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from pymcglm._arrays import Floats, record
from pymcglm.inference.wald import critical_value, two_sided

_FARTHEST = 30.0  # the inflation is constant beyond this z
_STEPS = np.arange(-4.5, 9, 0.05)
_NODES, _NODE_WEIGHTS = _STEPS + 1 - np.exp(-_STEPS), 1 + np.exp(-_STEPS)
_NORMAL_DF = 1e9
_MOST_PRODUCTS = 2**25


@record
class Largest:
    count: int
    inflation: Callable[[Floats], Floats]

    def tail(self, ratios: Floats, dfs: Floats) -> Floats:
        """P(max |T| > c) = P(|T| > c) E[inflation(c S) given |T| > c], where T = Z / S."""
        factors = [self._factor(abs(c), df) for c, df in zip(ratios, dfs, strict=True)]
        return np.minimum(two_sided(ratios, dfs) * np.clip(factors, 1, self.count), 1)

    def _factor(self, c: float, df: float) -> float:
        if df > _NORMAL_DF:
            return float(self.inflation(np.minimum(c, _FARTHEST)))
        # The trapezoid rule in log S, around its mode, and stretched along its long left tail.
        log_s = np.log(np.sqrt(df) / np.hypot(np.sqrt(df), c)) + _NODES / np.sqrt(2 * df)
        z = c * np.exp(log_s)
        density = df * (log_s - np.expm1(2 * log_s) / 2) + special.log_ndtr(-z)
        weights = np.exp(density - density.max()) * _NODE_WEIGHTS
        return float(weights @ self.inflation(np.minimum(z, _FARTHEST)) / weights.sum())

    def quantile(self, level: float, dfs: Floats) -> Floats:
        from scipy.optimize import brentq

        def excess(c: float, df: float) -> float:
            return float(self.tail(np.array([c]), np.array([df]))[0] - (1 - level))

        distinct, which = np.unique(dfs.round(10), return_inverse=True)
        bounds = 1.01 * critical_value(level, distinct, self.count)
        roots = [
            brentq(excess, 0, bound, (df,), xtol=1e-13)
            for df, bound in zip(distinct, bounds, strict=True)
        ]
        return np.array(roots)[which]


@functools.lru_cache(maxsize=16)
def of_range(means: int) -> Largest:
    """All pairs of k independent means.

    P(range > w) = k int phi(x) [Phi(x)^(k - 1) - (Phi(x) - Phi(x - w))^(k - 1)] dx
    """
    from scipy.interpolate import CubicSpline

    z = np.r_[np.arange(0, 8, 0.01), np.arange(8, _FARTHEST + 0.05, 0.1)]
    w = np.sqrt(2) * z[:, None]
    x = w / 2 + np.arange(-9, 9, 0.1)
    below = special.log_ndtr(x)
    with np.errstate(divide="ignore"):
        within = np.log1p(-np.exp(special.log_ndtr(x - w) - below))
    terms = -np.exp((means - 1) * below - x**2 / 2) * np.expm1((means - 1) * within)
    tail = 0.1 * means * terms.sum(axis=1) / np.sqrt(2 * np.pi)
    spline = CubicSpline(z, np.log(tail / special.erfc(z / np.sqrt(2))))
    return Largest(means * (means - 1) // 2, lambda at: np.exp(spline(at)))


def of_correlated(correlation: Floats) -> Largest:
    """Any correlations, singular ones too.

    With Z = r_j Z_j + W, Z_j is the largest in size once it passes m_j = max_i |W_i| / (1 - r_ij
    sign W_i). So P(max |Z| > z) = sum_j E[2 Phi(-max(z, m_j))], over a fixed Sobol sequence.
    """
    from scipy.stats import qmc

    distinct = ~np.triu(np.abs(correlation) > 1 - 1e-10, 1).any(axis=0)
    correlation, count = correlation[np.ix_(distinct, distinct)], int(distinct.sum())
    if count == 1:
        return Largest(1, np.ones_like)
    sizes, axes = np.linalg.eigh(correlation)
    # The symmetric root is unique, so rounding cannot turn the points where eigenvalues tie.
    root = axes * np.sqrt(sizes.clip(0)) @ axes.T
    power = int(np.clip(np.log2(_MOST_PRODUCTS / count**2), 12, 17))
    points = qmc.Sobol(count, seed=0).random_base2(power) + 2.0**-31
    draws = root @ special.ndtri(points).T
    z = np.arange(0, _FARTHEST + 0.001, 0.002)
    shares = np.zeros(len(z) + 1)
    for j in range(count):
        others = np.arange(count) != j
        r = correlation[others, j, None]
        rest = draws[others] - r * draws[j]
        passes = np.maximum(rest / (1 - r), -rest / (1 + r)).max(axis=0)
        bins = np.minimum(passes / z[1] + 0.5, len(z)).astype(np.intp)
        shares += np.bincount(bins, minlength=len(z) + 1) / len(passes)
    single, shares = special.erfc(z / np.sqrt(2)), shares[:-1]
    tail = single * (np.cumsum(shares) - shares) + np.cumsum((shares * single)[::-1])[::-1]
    # The tail at 0 is 1, so its error is known; that is taken out in proportion to the tail.
    tail = tail / (1 + (tail[0] - 1) * tail / tail[0])
    inflation = tail / single
    return Largest(count, lambda at: np.interp(at, z, inflation))
