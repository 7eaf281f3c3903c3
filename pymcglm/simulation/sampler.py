"""Draw responses with a McGLM's means and covariance, through a Gaussian copula."""

from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.whitening import Factored, Whitened
from pymcglm.moments.factors.dense import DenseSpace
from pymcglm.simulation.margins import Margin, choose_margin

# Larger blocks keep the model's correlations for their normals, which attenuates them a little.
_LARGEST_CALIBRATED = 200
_QUICK_SECONDS = 10
CLOSE = 0.05


@dataclass(frozen=True)
class _Latent:
    """One batch's standard normals: from `root`, or else from the model's own factors."""

    rows: Ints
    factored: list[Factored]
    root: Floats | None
    gap: float

    def draw(self, rng: np.random.Generator, mixing: Floats) -> Floats:
        noise = rng.normal(size=(len(mixing), *self.rows.shape))
        if self.root is not None:
            stacked = noise.reshape(-1, self.rows.shape[1]).T[:, :, None]
            return (self.root @ stacked)[:, :, 0].T.reshape(noise.shape)
        return np.array(
            [
                own.root.times(part) / np.sqrt(own.root.variances())
                for own, part in zip(self.factored, np.tensordot(mixing, noise, 1), strict=True)
            ]
        )


class Sampler:
    def __init__(self, batched: BatchedModel, theta: Floats) -> None:
        model = batched.in_memory("Simulation")
        small = len(model.outcomes) * model.blocks.sizes.min() <= _LARGEST_CALIBRATED
        if batched.is_low_rank and small and batched.dense_seconds() < _QUICK_SECONDS:
            batched = batched.dense("Simulation")  # to calibrate those blocks
        system, outcomes = batched.system, model.outcomes
        if system.evaluate(theta) is None:
            raise InputError(
                "Those values give a mean or a covariance that cannot be. Change them."
            )
        correlation = batched.layout.correlation(theta)
        self.mixing = np.linalg.cholesky(correlation)
        whitened = system.each(lambda batch, white: white, theta)
        moments = np.empty((len(outcomes), 2, batched.census.rows))
        for batch, white in zip(system.batches, whitened, strict=True):
            moments[:, :, batch.rows] = [[own.mean, own.variances()] for own in white.factored]
        chosen = [choose_margin(o, *own) for o, own in zip(outcomes, moments, strict=True)]
        self.margins: list[Margin] = [margin for margin, _ in chosen]
        exact = all(margin.kind == "normal" for margin in self.margins)
        independent = len(outcomes) == 1 and batched.census.largest == 1
        hermite = None if exact or independent else np.array([m.hermite() for m in self.margins])
        self.latents = [
            _latent(batch, white, correlation, hermite)
            for batch, white in zip(system.batches, whitened, strict=True)
        ]
        self.correlation_gap = max(latent.gap for latent in self.latents)
        self.variance_gap = max(gap for _, gap in chosen)
        self.notes = [
            f"{o.name}: {margin}." for o, margin in zip(outcomes, self.margins, strict=True)
        ]
        self.notes.append(
            "The means and covariance are exactly the model's."
            if exact
            else f"The means are the model's; variances are within {self.variance_gap:.1%} and "
            f"correlations within about {self.correlation_gap:.3f} of its own."
        )

    def draw(self, rng: np.random.Generator) -> Floats:
        """(R, N) responses."""
        normals = np.empty((len(self.margins), len(self.margins[0].mean)))
        for latent in self.latents:
            normals[:, latent.rows] = latent.draw(rng, self.mixing)
        return np.array([m.of_normal(z) for m, z in zip(self.margins, normals, strict=True)])


def _latent(batch: Batch, white: Whitened, correlation: Floats, hermite: Floats | None) -> _Latent:
    if hermite is None:
        return _Latent(batch.rows, white.factored, None, 0.0)
    size, count = len(correlation) * len(batch.rows), batch.rows.shape[1]
    terms = hermite[:, :, batch.rows].transpose(1, 3, 0, 2).reshape(-1, count, size)
    if size > _LARGEST_CALIBRATED or not isinstance(batch.space, DenseSpace):
        # A correlation r loses at most r (1 - a_1 b_1); r is at most that within one response.
        largest = max(own.root.largest_correlation() for own in white.factored)
        bound = max(largest, np.abs(correlation - np.eye(len(correlation))).max())
        return _Latent(batch.rows, white.factored, None, float(bound * (1 - terms[0].min() ** 2)))
    factors = np.array([stacks.blocks_first(own.factor()) for own in white.factored])
    factors /= np.linalg.norm(factors, axis=3, keepdims=True)
    target = np.einsum("rs,rbik,sbjk->brisj", correlation, factors, factors).reshape(
        count, size, size
    )

    def achieved(latent: Floats) -> Floats:
        total = np.zeros_like(latent)
        for term in terms[::-1]:
            total = (total + term[:, :, None] * term[:, None]) * latent
        return total

    low, high = -np.ones_like(target), np.ones_like(target)
    for _ in range(14):
        middle = (low + high) / 2
        short = achieved(middle) < target
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    apart = 1 - np.eye(size)
    sizes, axes = np.linalg.eigh(np.where(target == 0, 0, (low + high) / 2) * apart + np.eye(size))
    # Matching pair by pair may ask for an impossible matrix; the gap below reports what is lost.
    root = (axes * np.sqrt(sizes.clip(0))[:, None]) @ axes.mT
    root /= np.linalg.norm(root, axis=2, keepdims=True)
    gap = np.abs((achieved(root @ root.mT) - target) * apart).max()
    return _Latent(batch.rows, [], root, float(gap))
