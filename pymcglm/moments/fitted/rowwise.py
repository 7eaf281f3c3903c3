"""A fit's quantities row by row, gathered from its batches into the order of the data."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from pymcglm._arrays import Floats
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.whitening import Factored, Whitened
from pymcglm.moments.solver.fit import FittedModel


def by_row(fitted: FittedModel, function: Callable[[Whitened], Floats]) -> Floats:
    """Gather a function whose values are (k, m, B) into (k, N)."""
    return _by_row(fitted, lambda batch, white: function(white))


def _by_row(fitted: FittedModel, function: Callable[[Batch, Whitened], Floats]) -> Floats:
    system, model = fitted.batched.system, fitted.batched.in_memory("This")
    parts = system.each(function, fitted.theta)
    result = np.empty((len(parts[0]), len(model.rows)))
    for batch, part in zip(system.batches, parts, strict=True):
        result[:, batch.rows] = part
    return result


def means(fitted: FittedModel) -> Floats:
    outcomes, slots = fitted.batched.model.outcomes, fitted.batched.layout.slots
    return np.array(
        [
            outcome.form.link.mean(outcome.mean.at(fitted.theta[slot.beta]))
            for outcome, slot in zip(outcomes, slots, strict=True)
        ]
    )


def residuals(fitted: FittedModel, kind: str) -> Floats:
    """(R, N) residuals."""
    if kind == "whitened":
        return fitted.batched.model.with_same_gaps(_by_row(fitted, _uncorrelated))
    raw = np.array([outcome.values for outcome in fitted.batched.model.outcomes]) - means(fitted)
    if kind == "raw":
        return raw
    return raw / np.sqrt(variances(fitted))


def _uncorrelated(batch: Batch, white: Whitened) -> Floats:
    """The residuals over the Cholesky factor of their covariance, response after response."""
    shape, root = white.residuals.shape, np.linalg.cholesky(white.correlation)
    if batch.missing is None:
        flat = white.residuals.reshape(len(root), -1)
        return linalg.solve_triangular(root, flat, lower=True).reshape(shape)
    factors = np.array([stacks.blocks_first(own.factor()) for own in white.factored])
    raw = np.einsum("rbij,rjb->bri", factors, white.residuals).reshape(shape[2], -1, 1)
    seen = ~batch.missing.reshape(raw.shape[1], -1).T[:, :, None]
    joint = np.einsum("rs,rbij->brisj", root, factors).reshape(shape[2], raw.shape[1], -1) * seen
    observed = np.linalg.cholesky(joint @ joint.mT + np.eye(raw.shape[1]) * ~seen)
    return np.linalg.solve(observed, raw * seen)[:, :, 0].T.reshape(shape)


def variances(fitted: FittedModel) -> Floats:
    return by_row(fitted, lambda white: np.array([own.variances() for own in white.factored]))


def block_diagonal(
    fitted: FittedModel, function: Callable[[Factored], Floats]
) -> list[sparse.csr_array]:
    """For each response, a matrix of its blocks, such as L, as a sparse N x N matrix."""
    system, size = fitted.batched.dense("This").system, len(fitted.batched.model.rows)

    def entries(batch: Batch, white: Whitened) -> tuple[Floats, np.ndarray]:
        places = np.array(np.broadcast_arrays(batch.rows[:, None], batch.rows[None]))
        values = np.array([np.broadcast_to(function(f), places.shape[1:]) for f in white.factored])
        return values.reshape(len(values), -1), places.reshape(2, -1)

    values, places = map(np.hstack, zip(*system.each(entries, fitted.theta), strict=True))
    return [sparse.csr_array((own, tuple(places)), shape=(size, size)) for own in values]
