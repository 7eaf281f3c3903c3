"""A start for a structure with nonlinear terms: the best of a small grid, by Gaussian deviance."""

from collections.abc import Sequence

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.factors.dense import predictor

_ENOUGH_ROWS = 5_000
_LINEAR_SHARES = (0.3, 0.05, 0.7)  # of the variance


def start_with_kernels(
    batches: Sequence[Batch], r: int, linear: Floats, residuals: Floats, added: Floats, size: float
) -> Floats | None:
    """The working parameters of response r; None if none of the grid is positive definite.

    `linear` are the linear terms' taus for a mean variance of 1, or zeros. `residuals` and the
    `added` variance are divided by the variance function, and `size` is the rest of their variance.
    """
    largest = sorted(batches, key=lambda batch: -len(batch.rows))
    enough = np.searchsorted(np.cumsum([batch.rows.size for batch in largest]), _ENOUGH_ROWS)
    some, kernels = largest[: enough + 1], batches[0].responses[r].kernels

    def tried(share: float, shapes: Sequence[Floats]) -> tuple[float, Floats]:
        tau, is_variance = share * linear, np.ones(len(linear), bool)
        for kernel, shape in zip(kernels, shapes, strict=True):
            tau[kernel.where] = [*[(1 - share) / len(kernels)] * kernel.variances, *shape]
            is_variance[kernel.where][kernel.variances :] = False
        tau[is_variance] *= size
        logs, squares, rows = _deviance_parts(some, r, tau, residuals, added)
        if added.any() or not 0 < squares < np.inf:
            return logs + squares, tau
        tau[is_variance] *= squares / rows
        return logs + rows * np.log(squares / rows), tau

    shares = _LINEAR_SHARES if linear.any() else (0.0,)
    grids = [kernel.correlation.starts() for kernel in kernels]
    shapes = [grid[k % len(grid)] for k, grid in enumerate(grids)]
    for k, grid in enumerate(grids):
        shapes[k] = min(grid, key=lambda s: tried(shares[0], [*shapes[:k], s, *shapes[k + 1 :]])[0])
    deviance, tau = min((tried(share, shapes) for share in shares), key=lambda each: each[0])
    return tau if np.isfinite(deviance) else None


def _deviance_parts(
    batches: Sequence[Batch], r: int, tau: Floats, residuals: Floats, added: Floats
) -> tuple[float, float, int]:
    """log|Omega|, r' Omega^-1 r, and the number of rows."""
    logs = squares = 0.0
    for batch in batches:
        with np.errstate(all="ignore"):
            omega = predictor(batch.responses[r].matrices, batch.responses[r].kernels, tau)[0]
        if added.any():
            omega = omega + stacks.identity(len(omega)) * added[batch.rows]
        try:
            root, inverse = stacks.cholesky(omega)
        except stacks.OutsideRegion:
            return np.inf, np.inf, 0
        logs += 2 * np.log(stacks.diagonal(root)).sum(axis=0).mean() * batch.rows.shape[1]
        squares += np.sum(stacks.apply(inverse, residuals[batch.rows]) ** 2)
    return logs, squares, sum(batch.rows.size for batch in batches)
