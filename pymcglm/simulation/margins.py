"""Distributions with a given mean and variance, as functions of a standard normal variable."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymcglm._arrays import Floats, Ints
from pymcglm.moments.model.response import BoundResponse

_DESCRIPTIONS = {
    "normal": "normal",
    "gamma": "gamma",
    "beta": "beta",
    "count": "negative binomial, or a sum of Bernoulli trials where it is underdispersed",
    "binomial": "beta-binomial, or a sum of Bernoulli trials where it is underdispersed",
}
_GRID = np.arange(-5.48, 5.5, 0.04)
HERMITE_TERMS = 12


@dataclass(frozen=True)
class Margin:
    """One response's distribution in each row. A binomial one is in successes, not proportions."""

    kind: str
    mean: Floats
    variance: Floats
    trials: Floats

    def __str__(self) -> str:
        binary = self.kind == "binomial" and (self.trials == 1).all()
        return "Bernoulli" if binary else _DESCRIPTIONS[self.kind]

    def take(self, rows: Ints) -> "Margin":
        return Margin(self.kind, self.mean[rows], self.variance[rows], self.trials[rows])

    def of_normal(self, z: Floats) -> Floats:
        """The response whose quantile is that of z."""
        mean, variance = self.mean, self.variance
        if self.kind == "normal":
            return mean + np.sqrt(variance) * z
        u = special.ndtr(z).clip(1e-15, 1 - 1e-15)
        if self.kind == "gamma":
            return special.gammaincinv(mean**2 / variance, u) * variance / mean
        if self.kind == "beta":
            size = mean * (1 - mean) / variance - 1
            return special.betaincinv(mean * size, (1 - mean) * size, u)
        plain = mean * (1 - mean / self.trials) if self.kind == "binomial" else mean
        over, counts = variance > plain * (1 + 1e-6), np.empty(len(z))
        wide = _beta_binomial if self.kind == "binomial" else _negative_binomial
        for rows, quantile in (
            (np.flatnonzero(over), wide),
            (np.flatnonzero(~over), _bernoulli_sum),
        ):
            if len(rows):
                counts[rows] = quantile(self.take(rows), u[rows])
        return counts / self.trials

    def hermite(self) -> Floats:
        """(terms, rows): two rows whose normals correlate by r correlate by sum a_k b_k r^k."""
        if self.kind == "normal":
            return np.eye(HERMITE_TERMS, 1) * np.ones(len(self.mean))
        # They vary slowly, so rows with nearly the same moments share them.
        share = self.mean / self.trials
        centre = special.logit(share) if self.kind in ("beta", "binomial") else np.log(share)
        keys = np.round(
            12 * np.array([centre, np.log(self.variance / self.mean), np.log(self.trials)])
        )
        _, first, which = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        values = self.take(np.repeat(first, len(_GRID))).of_normal(np.tile(_GRID, len(first)))
        weights = np.exp(-(_GRID**2) / 2)
        weights /= weights.sum()
        centred = values.reshape(len(first), -1)
        centred = centred - (centred @ weights)[:, None]
        orders = np.arange(1, HERMITE_TERMS + 1)[:, None]
        polynomials = special.eval_hermitenorm(orders, _GRID) / np.sqrt(special.factorial(orders))
        spread = np.sqrt(np.maximum(centred**2 @ weights, 1e-300))
        return (polynomials * weights @ centred.T / spread)[:, which.ravel()]


def margin_kind(outcome: BoundResponse) -> str:
    """The distribution that suits the observed values."""
    form = outcome.form.variance
    trials = np.ones(len(outcome.values)) if outcome.trials is None else outcome.trials
    counts = np.concatenate([np.nan_to_num(outcome.values) * trials, trials])
    whole = np.allclose(counts, np.round(counts), rtol=0, atol=1e-6)
    if not form.bases:
        return "normal"
    if form.binomial:
        return "binomial" if whole else "beta"
    return "count" if whole else "gamma"


def choose_margin(outcome: BoundResponse, mean: Floats, variance: Floats) -> tuple[Margin, float]:
    trials = np.ones(len(mean)) if outcome.trials is None else outcome.trials
    return possible_margin(margin_kind(outcome), mean, variance, trials)


def possible_margin(
    kind: str, mean: Floats, variance: Floats, trials: Floats
) -> tuple[Margin, float]:
    """The margin, and the largest relative change to a variance that its kind cannot have."""
    trials = np.maximum(np.round(trials), 1) if kind == "binomial" else np.ones(len(mean))
    margin = Margin(kind, mean * trials, variance * trials**2, trials)
    least = margin.mean % 1 * (1 - margin.mean % 1) * (kind in ("count", "binomial"))
    most = np.maximum(0.999 * margin.mean * (trials - margin.mean), least)
    possible = np.clip(margin.variance, least, most if kind in ("binomial", "beta") else np.inf)
    change = np.abs(possible / margin.variance - 1).max(initial=0)
    return replace(margin, variance=possible), float(change)


def _negative_binomial(margin: Margin, u: Floats) -> Floats:
    from scipy.stats import nbinom

    size = margin.mean**2 / (margin.variance - margin.mean)
    return np.asarray(nbinom.ppf(u, size, margin.mean / margin.variance))


def _bernoulli_sum(margin: Margin, u: Floats) -> Floats:
    """A binomial and one more trial of its own chance, which together match both moments."""
    from scipy.stats import binom

    mean = margin.mean
    squares = np.maximum(mean - margin.variance, 1e-7 * mean)  # the sum of the squared chances
    size = np.maximum(np.ceil(mean**2 / squares - 1e-4), np.ceil(mean)) - 1
    spread = np.sqrt(np.maximum(((size + 1) * squares - mean**2) / np.maximum(size, 1), 0))
    chance = np.minimum((mean + spread) / (size + 1), 1)
    extra = np.clip(mean - size * chance, 0, 1)
    count = np.where(size > 0, binom.ppf(u, size, chance), 0)
    return count + (binom.cdf(count, size, chance) - extra * binom.pmf(count, size, chance) < u)


def _beta_binomial(margin: Margin, u: Floats) -> Floats:
    n, chance = margin.trials, margin.mean / margin.trials
    size = (n - 1) / (margin.variance / (margin.mean * (1 - chance)) - 1) - 1
    a, b = chance * size, (1 - chance) * size
    log_mass = special.betaln(a, n + b) - special.betaln(a, b)
    counts, below, open_rows = np.zeros(len(u)), np.zeros(len(u)), np.arange(len(u))
    # scipy's own quantile sums each row's masses in a Python loop.
    for k in range(int(n.max())):
        below[open_rows] += np.exp(log_mass[open_rows])
        open_rows = i = open_rows[(below[open_rows] < u[open_rows]) & (k < n[open_rows])]
        if not len(i):
            break
        counts[i] = k + 1
        log_mass[i] += np.log((n[i] - k) * (k + a[i]) / ((k + 1) * (n[i] - k - 1 + b[i])))
    return counts
