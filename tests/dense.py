"""The oracle: the published equations with N R x N R matrices and finite differences."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

MEANS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "logit": stats.logistic.cdf,
    "probit": stats.norm.cdf,
    "cauchit": stats.cauchy.cdf,
    "cloglog": lambda eta: 1 - np.exp(-np.exp(eta)),
    "loglog": lambda eta: np.exp(-np.exp(-eta)),
    "sqrt": lambda eta: eta**2,
    "inverse": lambda eta: 1 / eta,
    "1/mu^2": lambda eta: eta**-0.5,
}
OMEGAS = {"identity": lambda u: u, "inverse": np.linalg.inv, "expm": linalg.expm}
POWERS = {"constant": 0, "binomialPQ": 2}


@dataclass
class Curved:
    """An Omega that is not linear in its parameters, and some valid ones."""

    omega: object
    example: list

    def __len__(self):
        return len(self.example)


@dataclass
class DenseResponse:
    y: np.ndarray
    x: np.ndarray
    z: list  # or a Curved
    link: str = "identity"
    variance: str = "constant"
    covariance: str = "identity"
    power: float | str = 1.0
    offset: np.ndarray | float = 0.0
    trials: np.ndarray | float = 1.0

    @property
    def free_powers(self):
        return POWERS.get(self.variance, 1) if self.power == "estimate" else 0

    def moments(self, beta, rest):
        mu = MEANS[self.link](self.x @ beta + self.offset)
        power = rest[: self.free_powers] if self.free_powers else [self.power]
        p, q = power[0], power[-1]
        if self.variance.startswith("binomial"):
            v = mu**p * (1 - mu) ** q / self.trials
        else:
            v = np.ones_like(mu) if self.variance == "constant" else mu**p
        added = {"poisson_tweedie": mu, "geom_tweedie": mu**2}.get(self.variance, 0 * mu)
        taus = rest[self.free_powers :]
        if isinstance(self.z, Curved):
            omega = self.z.omega(*taus)
        else:
            omega = OMEGAS[self.covariance](np.tensordot(taus, self.z, 1))
        sigma = np.diag(added) + np.sqrt(np.outer(v, v)) * omega
        if self.covariance == "inverse" and not added.any():
            return mu, np.linalg.inv(np.linalg.cholesky(np.linalg.inv(sigma)).T)
        return mu, np.linalg.cholesky(sigma)


def derivative(function, theta, i):
    step = np.eye(len(theta))[i] * min(2e-4, 1e-5 + abs(theta[i]) / 100)
    near = function(theta + step) - function(theta - step)
    far = function(theta + 2 * step) - function(theta - 2 * step)
    return (8 * near - far) / (12 * step[i])


class Dense:
    def __init__(self, responses, theta, weights=None, convention="exact"):
        self.responses, self.n, count = responses, len(responses[0].y), len(responses)
        self.p = sum(r.x.shape[1] for r in responses)
        self.first_tau = self.p + count * (count - 1) // 2
        y = np.concatenate([r.y for r in responses])
        self.seen = ~np.isnan(y)  # everything below is of the observed cells
        self.w = np.tile(np.ones(self.n) if weights is None else weights, count)[self.seen]
        self.mu, self.c = self.mean(theta), self.covariance(theta)
        self.r = y[self.seen] - self.mu
        self.inverse = np.linalg.inv(self.c)
        self.d = np.column_stack([derivative(self.mean, theta, j) for j in range(self.p)])
        self.dc = [derivative(self.covariance, theta, i) for i in range(len(theta))]
        if convention == "r":
            self.dc[self.first_tau :] = [
                self.as_in_r(dc, theta) for dc in self.dc[self.first_tau :]
            ]
        self.big_w = [self.inverse @ dc @ self.inverse for dc in self.dc[self.p :]]

    def parts(self, theta):
        betas = np.split(theta[: self.p], np.cumsum([r.x.shape[1] for r in self.responses]))
        sizes = [r.free_powers + len(r.z) for r in self.responses]
        rests = np.split(theta[self.first_tau :], np.cumsum(sizes))
        return [r.moments(*own) for r, *own in zip(self.responses, betas, rests, strict=False)]

    def mean(self, theta):
        return np.concatenate([mu for mu, _ in self.parts(theta)])[self.seen]

    def correlation(self, theta):
        upper = np.zeros((len(self.responses),) * 2)
        upper[np.triu_indices(len(upper), 1)] = theta[self.p : self.first_tau]
        return np.eye(len(upper)) + upper + upper.T

    def covariance(self, theta):
        root = linalg.block_diag(*(root for _, root in self.parts(theta)))
        root = root[self.seen]
        return root @ np.kron(self.correlation(theta), np.eye(self.n)) @ root.T

    def as_in_r(self, dc, theta):
        roots, rho = [root for _, root in self.parts(theta)], self.correlation(theta)
        spans = [slice(r * self.n, (r + 1) * self.n) for r in range(len(roots))]
        r = np.argmax([np.abs(dc[span, span]).max() for span in spans])
        inverse = np.linalg.inv(roots[r])
        inner = inverse.T @ dc[spans[r], spans[r]] @ inverse
        phi = np.tril(inner) - np.diag(np.diag(inner)) / 2
        for s in set(range(len(roots))) - {r}:
            dc[spans[r], spans[s]] = rho[r, s] * roots[r].T @ phi @ roots[s]
            dc[spans[s], spans[r]] = dc[spans[r], spans[s]].T
        return dc

    def information(self, power=1):
        return self.d.T * self.w**power @ self.inverse @ self.d

    def row_scores(self):
        """Terms whose sums over a block's observations are its estimating functions."""
        beta = self.d.T * (self.inverse @ self.r)
        rest = [self.r * (w @ self.r) - np.diag(w @ self.c) for w in self.big_w]
        return np.vstack([beta, rest]) * self.w

    def psi(self, correct):
        psi, bread = self.row_scores().sum(axis=1), np.linalg.inv(self.information())
        psi[self.p :] += [correct * np.trace(bread @ self.d.T @ w @ self.d) for w in self.big_w]
        return psi

    def sensitivity(self, power=1):
        """-S_lambda, with a column for every parameter."""
        return np.array([[np.sum(w * dc * self.w**power) for dc in self.dc] for w in self.big_w])

    def covariance_as_in_r(self):
        bread = np.linalg.inv(self.information())
        diagonals = np.array([np.diag(w) for w in self.big_w]) * self.w
        kurtosis = self.r**4 - 3 * np.diag(self.c) ** 2
        v = 2 * self.sensitivity(2)[:, self.p :] + diagonals * kurtosis @ diagonals.T
        inverse = np.linalg.inv(self.sensitivity()[:, self.p :])
        return linalg.block_diag(bread @ self.information(2) @ bread, inverse @ v @ inverse)

    def sandwich(self, variability):
        top = np.pad(self.information(), [(0, 0), (0, len(self.big_w))])
        inverse = np.linalg.inv(np.vstack([top, self.sensitivity()]))
        return inverse @ variability @ inverse.T

    def summed_over(self, blocks):
        labels = np.tile(blocks, len(self.responses))[self.seen]
        scores = self.row_scores() @ (labels[:, None] == np.unique(blocks))
        return scores @ scores.T

    def gaussian_variability(self):
        return linalg.block_diag(self.information(2), 2 * self.sensitivity(2)[:, self.p :])

    def cumulant_variability(self):
        """From each observation's residual given all others, as docs/methods.md describes."""
        diagonal = np.diag(self.inverse)
        kept = [1 - r.x.shape[1] / np.isfinite(r.y).sum() for r in self.responses]
        kept = np.repeat(kept, self.n)[self.seen]
        residual = self.inverse @ self.r / diagonal / np.sqrt(kept)
        partial = np.abs(self.inverse) / np.sqrt(np.outer(diagonal, diagonal))
        third = residual**3 / np.sum(partial**3, axis=1)
        fourth = (residual**4 - 3 / diagonal**2) / np.sum(partial**4, axis=1)
        diagonals = np.array([np.diag(w) for w in self.big_w]) * self.w
        cross = diagonals * third * self.w @ self.inverse @ self.d
        extra = [[np.zeros((self.p, self.p)), cross.T], [cross, diagonals * fourth @ diagonals.T]]
        return self.gaussian_variability() + np.block(extra)
