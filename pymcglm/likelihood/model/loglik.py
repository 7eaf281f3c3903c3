"""The log-likelihood of a location-scale model, and its first two derivatives."""

from dataclasses import dataclass, replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.likelihood.families.base import Derivatives, Family
from pymcglm.likelihood.families.extreme_value import log_above, log_below
from pymcglm.likelihood.model.censoring import Scheme
from pymcglm.likelihood.model.links import SmoothLink
from pymcglm.likelihood.model.predictors import Linear, Part, Rows, spread, through
from pymcglm.likelihood.model.symbolic import Jet

MAX_ITER = 300


@dataclass(frozen=True)
class Point:
    theta: Floats
    loglik: float
    score: Floats
    curvature: Floats  # minus the Hessian
    moves: Floats  # (2 n, p): the gradients of mu / scale and of log(scale)
    log_scale: Floats
    height: Floats  # |mu| / scale


@dataclass(frozen=True)
class Likelihood:
    family: Family
    scheme: Scheme
    location: Part
    link: SmoothLink
    dispersion: Part
    dispersion_link: SmoothLink
    size: int
    max_iter: int = MAX_ITER

    def location_jet(self, theta: Floats, rows: Rows = slice(None)) -> Jet:
        jet = self.centred_jet(theta, rows)
        return replace(jet, value=jet.value + self.scheme.origin)

    def centred_jet(self, theta: Floats, rows: Rows = slice(None)) -> Jet:
        """The location, measured from the scheme's origin."""
        eta = self.location.jet(theta, rows)
        return through(eta, *self.link.inverse(eta.value))

    def dispersion_jet(self, theta: Floats, rows: Rows = slice(None)) -> Jet:
        eta = self.dispersion.jet(theta, rows)
        return through(eta, *self.dispersion_link.inverse(eta.value))

    def log_scale_jet(self, theta: Floats, rows: Rows = slice(None)) -> Jet:
        eta = self.dispersion.jet(theta, rows)
        return through(eta, *self._log_scale(eta.value))

    def _log_scale(self, eta: Floats) -> Derivatives:
        value, slope, bend = self.dispersion_link.log_inverse(eta)
        power = self.family._scale_power
        return power * value, power * slope, power * bend

    @property
    def is_linear(self) -> bool:
        return isinstance(self.location, Linear) and isinstance(self.dispersion, Linear)

    def _centred_location(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self.link.inverse(self.location.jet(theta).value)[0]

    def residuals(self, theta: Floats) -> Floats:
        return self.scheme.centred - self._centred_location(theta)

    def location_and_scale(self, theta: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            scale = np.exp(self._log_scale(self.dispersion.jet(theta).value)[0])
        return self._centred_location(theta) + self.scheme.origin, scale

    def simulated(self, theta: Floats, rng: np.random.Generator) -> "Likelihood":
        """The same model, with responses drawn from it and censored by its design."""
        (mean, scale), sign = self.location_and_scale(theta), self.family._sign
        z = self.family._quantile(rng.uniform(1e-300, 1, len(mean)))
        return replace(self, scheme=self.scheme.recorded(mean + sign * scale * z, sign))

    def evaluate(self, theta: Floats, smoothing: float = 0.0) -> Point | None:
        """None where the likelihood or its derivatives are not finite."""
        with np.errstate(all="ignore"):
            point = self._evaluate(theta, smoothing)
        finite = np.isfinite(point.loglik) and np.isfinite(point.curvature).all()
        return point if finite else None

    def _evaluate(self, theta: Floats, smoothing: float) -> Point:
        etas = self.location.jet(theta), self.dispersion.jet(theta)
        mean, mean_slope, mean_bend = self.link.inverse(etas[0].value)
        log_scale, scale_slope, scale_bend = self._log_scale(etas[1].value)
        per_mean = self.family._sign * np.exp(-log_scale)
        z, observed = (self.scheme.centred - mean) * per_mean, self.scheme.observed
        h, h1, h2 = self._log_terms(z, smoothing)
        first = -h1, -observed.astype(float) - z * h1
        mixed = h1 + z * h2
        slopes = mean_slope * per_mean, scale_slope
        bends = mean_bend * per_mean, scale_bend
        hessian, moves = np.zeros((self.size, self.size)), []
        for a, part in enumerate((self.location, self.dispersion)):
            gradient, second = etas[a].gradient, etas[a].hessian
            own = (gradient.T * (first[a] * bends[a])) @ gradient
            if second is not None:
                own += np.tensordot(first[a] * slopes[a], second, 1)
            hessian[part.index[:, None], part.index] += own
            moves.append(spread(slopes[a][:, None] * gradient, part.index, self.size))
        of_mean, of_scale = moves[0].T, moves[1].T
        hessian += (of_mean * h2 + of_scale * mixed) @ moves[0]
        hessian += ((of_mean + of_scale * z) * mixed) @ moves[1]
        score = of_mean @ first[0] + of_scale @ first[1]
        loglik = float(h.sum() - log_scale @ observed)
        height = np.abs(mean * per_mean)
        return Point(theta, loglik, score, -hessian, np.concatenate(moves), log_scale, height)

    def _log_terms(self, z: Floats, smoothing: float) -> Derivatives:
        terms, observed = self.family._log_density(z, smoothing), self.scheme.observed
        if observed.all():
            return terms
        above = self.scheme.mirrors or self.family._sign > 0
        h, h1, h2 = np.where(observed, terms, log_above(z) if above else log_below(z))
        return h, h1, h2
