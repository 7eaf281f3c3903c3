"""What each observation's third and fourth cumulants add to V, when blocks are few."""

from collections.abc import Iterator

import numpy as np

from pymcglm._arrays import Floats, block_diagonal, record
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.gap_changes import gap_changes
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.subspace import WHOLE_SPACE, WholeSpace
from pymcglm.moments.estimator.sums import Additive, flat
from pymcglm.moments.estimator.system import System
from pymcglm.moments.estimator.whitening import Factored, Whitened


@record
class _Cumulants(Additive):
    """Sums over the diagonals that span every W_i's: see `_diagonals`.

    With missing cells no few diagonals span them, so those blocks give their terms of V directly.
    """

    third: Floats
    fourth: Floats
    direct: Floats | float = 0.0


def cumulant_terms(
    system: System, theta: Floats, published: bool, space: WholeSpace = WHOLE_SPACE
) -> Floats:
    """V_lambda(i, j) gains sum_l k4_l W_i[l, l] W_j[l, l], and V_lambda_beta(i, .) gains
    sum_l k3_l W_i[l, l] (C^-1 D)[l, .]. As `published`, k4_l = r_l^4 - 3 C_ll^2 and k3_l = 0."""
    layout, (owner, target, gather) = system.layout, system.pieces
    precision, (first, second) = layout.precision(theta), layout.pairs
    shrinkage = 1 - np.bincount(layout.beta_owner) / system.census.observed
    loadings = 2 * block_diagonal(
        precision[first] * precision[second], gather * precision[target, owner]
    )

    def of_batch(batch: Batch, white: Whitened) -> _Cumulants:
        if white.gaps is None:
            return _batch_cumulants(batch, white, layout, precision, shrinkage, published)
        count, direct = loadings.shape[1], _with_gaps(batch, white, layout, loadings, shrinkage)
        return _Cumulants(np.zeros((count, layout.betas)), np.zeros((count, count)), direct)

    sums = system.total(of_batch, theta)
    kept = space.reduce(loadings)
    return _joined(kept @ sums.third, kept @ sums.fourth @ kept.T) + sums.direct


def _joined(third: Floats, fourth: Floats) -> Floats:
    betas = third.shape[1]
    result = block_diagonal(np.zeros((betas, betas)), fourth)
    result[betas:, :betas], result[:betas, betas:] = third, third.T
    return result


def _diagonals(white: Whitened) -> Iterator[tuple[Factored, list[int], Floats]]:
    """diag(L^-T Y L^-1) times V, for Y = I and each piece, with their places among those of all
    responses. On its response, every W_i's diagonal is a combination of these.
    """
    end = len(white.factored)
    for t, (own, halves) in enumerate(zip(white.factored, white.pieces, strict=True)):
        parts = [own.root.precisions()[None], own.root.diagonals(halves)]
        index = [t, *range(end, end := end + len(halves))]
        yield own, index, stacks.joined(parts)


def _batch_cumulants(
    batch: Batch,
    white: Whitened,
    layout: Layout,
    precision: Floats,
    shrinkage: Floats,
    published: bool,
) -> _Cumulants:
    third = np.zeros((len(white.factored) + sum(map(len, white.pieces)), layout.betas))
    fourth = np.zeros((len(third), len(third)))
    weights = 1.0 if batch.weights is None else batch.weights**2
    for t, (own, index, diagonals) in enumerate(_diagonals(white)):
        if published:
            squares = (batch.responses[t].values - own.mean) ** 2
            kurtosis = squares**2 - 3 * own.variances() ** 2
        else:
            skewness, kurtosis = _conditional_cumulants(white, t, precision, shrinkage[t])
            skewness, gradients = skewness * weights / own.scale**2, white.gradients
            if len(gradients) < len(diagonals):
                back = _summed_like(diagonals, own.solve_transposed(gradients) * skewness)
                paired = flat(diagonals) @ flat(back).T
            else:
                paired = flat(own.solve(diagonals * skewness)) @ flat(gradients).T
            third[index] = paired * precision[t, layout.beta_owner]
        kurtosis = _summed_like(diagonals, kurtosis * weights / (own.scale**2) ** 2)
        fourth[np.ix_(index, index)] = flat(diagonals * kurtosis) @ flat(diagonals).T
    return _Cumulants(third, fourth)


def _summed_like(diagonals: Floats, values: Floats) -> Floats:
    """Over the rows or the blocks that share their diagonals."""
    shared = tuple(axis for axis in (-2, -1) if diagonals.shape[axis] < values.shape[axis])
    return values.sum(axis=shared, keepdims=True) if shared else values


def _conditional_cumulants(
    white: Whitened, t: int, precision: Floats, shrinkage: float
) -> tuple[Floats, Floats]:
    """Each observation's cumulants, from its residual given all the other observations.

    A raw residual would bring in its group's shared effect, whose noise swamps the estimate.
    """
    own = white.factored[t]
    variance = own.scale**2 / (precision[t, t] * own.root.precisions())
    mixed = np.tensordot(precision[t], white.residuals, 1)
    residual = own.solve_transposed(mixed) * variance / np.sqrt(shrinkage)
    across = np.abs(precision[t]) / np.sqrt(precision[t, t] * np.diag(precision))
    # How many observations' cumulants one such residual holds. The other responses are taken to be
    # correlated within a block as this one is, which spares a matrix over them all.
    cubes, fourths = own.root.overlaps()
    squares = residual**2  # numpy's higher powers of negative numbers are very slow
    skewness = squares * residual / (cubes * np.sum(across**3))
    return skewness, (squares**2 - 3 * variance**2) / (fourths * np.sum(across**4))


def _with_gaps(
    batch: Batch, white: Whitened, layout: Layout, loadings: Floats, shrinkage: Floats
) -> Floats:
    """The same terms from each block's whole C^-1, whose rows for missing cells are zero."""
    assert batch.missing is not None
    (responses, size, count), changes = white.residuals.shape, gap_changes(white, layout)
    inverses = np.array([stacks.blocks_first(own.inverse_factor()) for own in white.factored])

    def unwhitened(rows: Floats) -> Floats:
        """Times L^-1, from (B, ..., R, m) to (B, ..., R m)."""
        by_response = np.moveaxis(rows.reshape(len(rows), -1, responses, size), 2, 0) @ inverses
        return np.moveaxis(by_response, 0, 2).reshape(count, *rows.shape[1:-2], -1)

    precision, z = white.precision, unwhitened(changes.gaps.g)
    grams = precision[:, :, None, None, None] * (inverses.mT[:, None] @ inverses)
    inverse = grams.transpose(2, 0, 3, 1, 4).reshape(count, responses * size, -1) - z.mT @ z
    spans = np.zeros((loadings.shape[1], responses, size, count))
    for t, (own, index, unscaled) in enumerate(_diagonals(white)):
        spans[index, t] = unscaled / own.scale**2
    diagonals = (
        np.tensordot(loadings, spans, 1).reshape(len(loadings), -1, count).transpose(2, 0, 1)
    )
    through = changes.between @ z[:, None] - 2 * unwhitened(changes.weighed)
    diagonals = diagonals + np.sum(through * z[:, None], axis=2)
    seen = ~batch.missing.reshape(responses * size, -1).T
    variance = seen / np.where(seen, np.diagonal(inverse, axis1=1, axis2=2), 1)
    residual = unwhitened(precision @ white.residuals.transpose(2, 0, 1)) * variance
    residual /= np.sqrt(np.repeat(shrinkage, size))
    partial = np.abs(inverse) * np.sqrt(variance[:, :, None] * variance[:, None])
    weights = 1.0 if batch.weights is None else batch.weights[:, None] ** 2
    squares = residual**2
    skewness = weights * squares * residual / np.maximum(np.sum(partial**3, axis=2), 1)
    kurtosis = weights * (squares**2 - 3 * variance**2) / np.maximum(np.sum(partial**4, axis=2), 1)
    filled = changes.gaps.filled_gradients(white.gradients, layout.beta_slices)
    gradients = unwhitened(precision @ filled.transpose(3, 1, 0, 2))
    return _joined(
        np.tensordot(diagonals * skewness[:, None], gradients, ([0, 2], [0, 2])),
        np.tensordot(diagonals * kurtosis[:, None], diagonals, ([0, 2], [0, 2])),
    )
