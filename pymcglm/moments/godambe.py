"""The covariance of the estimates, S^-1 V S^-T, in both conventions."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats
from pymcglm.moments import stacks
from pymcglm.moments.batches import Batch, ResponseBatch
from pymcglm.moments.census import Census
from pymcglm.moments.equations import Additive, Equations, System, flat, invert_information
from pymcglm.moments.layout import Layout, Slot
from pymcglm.moments.whitening import Factored, Whitened

_MANY_BLOCKS = 50
_BLOCKS_PER_PARAMETER = 5
_ROWS_PER_COEFFICIENT = 10


@dataclass(frozen=True)
class Godambe:
    covariance: Floats  # of the working parameters
    variability: Floats  # V_lambda
    moments: str  # where the third and fourth moments came from


@dataclass(frozen=True)
class _Cumulants(Additive):
    """Sums over the diagonals that span every W_i's: see `_diagonals`."""

    third: Floats
    fourth: Floats


@dataclass(frozen=True)
class _BlockSums(Additive):
    mean_sensitivity: Floats
    outer: Floats
    not_binary: Floats  # for each response, how many batches are not single yes/no trials


def godambe(system: System, equations: Equations, convention: str) -> Godambe:
    layout, theta = system.layout, equations.theta
    squared = replace(system, weight_power=2).at(theta) if system.weighted else equations
    bread = invert_information(equations.beta_information)
    regression = bread if squared is equations else bread @ squared.beta_information @ bread
    gaussian = linalg.block_diag(squared.beta_information, 2 * squared.lambda_information)
    rest = slice(layout.betas, None)
    try:
        inverse = invert_information(equations.lambda_information)
    except np.linalg.LinAlgError:  # only after a failed fit, which says why
        inverse = np.full_like(equations.lambda_information, np.nan)
    if convention == "r":
        variability = (gaussian + _cumulant_terms(system, theta, published=True))[rest, rest]
        covariance = linalg.block_diag(regression, inverse @ variability @ inverse)
        return Godambe(covariance, variability, "diagonal fourth cumulants, as in R")
    many = _blocks_are_many(layout, system.census)
    sums = system.total(lambda batch, white: _block_sums(batch, white, layout, theta, many), theta)
    if many:
        variability, moments = sums.outer, f"summed over {system.census.blocks:,} blocks"
    else:
        variability = gaussian + _cumulant_terms(system, theta, published=False)
        moments = "diagonal cumulants, because the blocks are few"
        if not _is_positive_definite(variability):
            variability = gaussian
            moments = "Gaussian values, because the blocks are few and their cumulants invalid"
    variability = variability + _binary_allowance(system, equations, bread, sums.not_binary)
    if np.isnan(inverse).any():
        return Godambe(linalg.block_diag(regression, inverse), variability[rest, rest], moments)
    influence = linalg.block_diag(bread, inverse)
    influence[rest, : layout.betas] = -inverse @ sums.mean_sensitivity @ bread
    covariance = influence @ variability @ influence.T
    return Godambe(with_regression_block(covariance, regression), variability[rest, rest], moments)


def with_regression_block(covariance: Floats, regression: Floats) -> Floats:
    """Replace the leading block, keeping the canonical correlations with the other parameters.

    The whole stays positive semi-definite, and does not depend on how the betas are coded.
    """
    count = len(regression)
    result = (covariance + covariance.T) / 2
    old, scale = (
        result[:count, :count],
        np.sqrt(np.diag(result[:count, :count]) + np.diag(regression)),
    )
    old, new = (block / np.outer(scale, scale) for block in (old, regression))
    # Diagonalise both at once, against their sum: either may be singular.
    totals, axes = np.linalg.eigh(old + new)
    kept = totals > 1e-13 * totals.max()
    root, whitener = (axes[:, kept] * totals[kept] ** power for power in (0.5, -0.5))
    shares, turn = np.linalg.eigh(whitener.T @ old @ whitener)
    shares = np.clip(shares, 0, 1)
    stretch = np.sqrt((1 - shares) / np.where(shares > 1e-13, shares, np.inf))
    transport = scale[:, None] * ((root @ turn * stretch) @ (whitener @ turn).T) / scale
    result[:count, count:] = transport @ result[:count, count:]
    result[count:, :count] = result[:count, count:].T
    result[:count, :count] = (regression + regression.T) / 2
    return result


def _blocks_are_many(layout: Layout, census: Census) -> bool:
    """Enough to estimate fourth moments, from residuals that the fit has barely shrunk."""
    effective = census.rows**2 / census.squared_sizes  # one giant block makes it near 1
    needed = max(_MANY_BLOCKS, _BLOCKS_PER_PARAMETER * (layout.size - layout.betas))
    widest = np.bincount(layout.beta_owner).max()
    return bool(effective >= needed and census.rows >= _ROWS_PER_COEFFICIENT * widest)


def _is_positive_definite(matrix: Floats) -> bool:
    try:
        invert_information(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _block_sums(
    batch: Batch, white: Whitened, layout: Layout, theta: Floats, with_outer: bool
) -> _BlockSums:
    precision = np.linalg.inv(layout.correlation(theta))
    outer = np.zeros(())
    if with_outer:
        scores = block_scores(white, layout, precision)
        scores = scores if batch.weights is None else scores * batch.weights
        outer = scores @ scores.T
    pairs = zip(layout.slots, batch.responses, strict=True)
    not_binary = np.array([not _is_binary(slot, own) for slot, own in pairs], dtype=float)
    return _BlockSums(_mean_sensitivity(batch, white, layout, theta), outer, not_binary)


def _is_binary(slot: Slot, response: ResponseBatch) -> bool:
    return bool(
        slot.form.variance.binomial
        and (response.trials is None or (response.trials == 1).all())
        and ((response.values == 0) | (response.values == 1)).all()
    )


def _binary_allowance(
    system: System, equations: Equations, bread: Floats, not_binary: Floats
) -> Floats:
    """The square of each binary response's bias correction, to add to V.

    A binary variance is fixed by its mean. Near a mean of 1/2, tau then has no first-order error
    left, and the correction alone would put it many standard errors from the truth.
    """
    layout = system.layout
    allowance = np.zeros((layout.size, layout.size))
    binary = [layout.slots[r].dispersion for r in np.flatnonzero(not_binary == 0)]
    if binary:
        precision = np.linalg.inv(layout.correlation(equations.theta))
        correction = np.zeros(layout.size)
        correction[layout.betas :] = system.correction(equations.sums, precision, bread)
        for own in binary:
            allowance[own, own] = np.outer(correction[own], correction[own])
    return allowance


def block_scores(white: Whitened, layout: Layout, precision: Floats) -> Floats:
    """Each block's estimating functions, (parameters, B), unweighted and uncorrected."""
    mixed = np.tensordot(precision, white.residuals, 1)
    first, second = layout.pairs
    scores = [
        np.einsum("jib,ib->jb", white.gradients[slot.beta], own)
        for slot, own in zip(layout.slots, mixed, strict=True)
    ]
    products = np.einsum("rib,rib->rb", mixed[first], mixed[second])
    scores.append(2 * (products - mixed.shape[1] * precision[first, second, None]))
    for piece in white.pieces:
        moved = white.space.apply(piece.matrix, white.residuals[piece.target])
        trace = white.space.trace(piece.matrix)
        scores.append(2 * (np.sum(mixed[piece.target] * moved, axis=0) - trace)[None])
    return np.concatenate(scores)


def _mean_sensitivity(batch: Batch, white: Whitened, layout: Layout, theta: Floats) -> Floats:
    """-S_lambda_beta. It is linear in dSigma/dbeta, so no F is needed for any beta."""
    correlation = layout.correlation(theta)
    precision, (first, second) = np.linalg.inv(correlation), layout.pairs
    result = np.zeros((layout.size - layout.betas, layout.betas))
    for s, (slot, own) in enumerate(zip(layout.slots, white.factored, strict=True)):
        variance = slot.form.variance
        if not variance.bases:
            continue
        unit = stacks.identity(len(own.root))
        # -S(i, j) = 2 <A_i, F_j>; the first A serves every rho.
        partners = [unit] + [
            piece.matrix * (precision[piece.target, s] * correlation[piece.target, s])
            + (piece.target == s) * stacks.transpose(piece.matrix)
            for piece in white.pieces
        ]
        scale_rate = variance.log_slope(own.mean, slot.powers(theta)) / 2
        added_rate = variance.added_slope(own.mean) / own.scale**2
        rates = np.array([_pair_with_rows(a, own, scale_rate, added_rate) for a in partners])
        rates *= own.slope if batch.weights is None else own.slope * batch.weights
        paired = 2 * flat(rates) @ flat(batch.responses[s].basis).T
        involved = precision[first, second] * ((first == s) | (second == s))
        result[:, slot.beta] = np.concatenate([np.outer(involved, paired[0]), paired[1:]])
    return result


def _pair_with_rows(
    partner: Floats, own: Factored, scale_rate: Floats, added_rate: Floats
) -> Floats:
    """<partner, F>, for the F of a unit change in each row's mean."""
    back = stacks.transpose(own.inverse_root)
    if own.omega is None:  # F = root^-1 diag(scale_rate) root
        return scale_rate * own.space.row_products(stacks.multiply(back, partner), own.root)
    half = stacks.half(partner, own.lower)
    adjoint = stacks.sandwich(back, (half + stacks.transpose(half)) / 2)
    through_scale = 2 * scale_rate * np.sum(adjoint * own.omega, axis=1)
    return through_scale + added_rate * stacks.diagonal(adjoint)


def _cumulant_terms(system: System, theta: Floats, published: bool) -> Floats:
    """What diagonal third and fourth cumulants add to the Gaussian variability."""
    layout, (_, owner, target) = system.layout, system.pieces
    precision, (first, second) = np.linalg.inv(layout.correlation(theta)), layout.pairs
    rows = system.census.rows
    sums = system.total(
        lambda batch, white: _batch_cumulants(batch, white, layout, precision, rows, published),
        theta,
    )
    loadings = 2 * linalg.block_diag(
        precision[first] * precision[second], system.gather * precision[target, owner]
    )
    third = loadings @ sums.third
    fourth = loadings @ sums.fourth @ loadings.T
    return np.block([[np.zeros((layout.betas, layout.betas)), third.T], [third, fourth]])


def _diagonals(own: Factored, matrices: list[Floats]) -> Floats:
    """diag(L^-T Y L^-1) for Y = I and each piece. On its response, every W_i's is a combination."""
    back = stacks.transpose(own.inverse_root)
    moved = [back] + [stacks.multiply(back, y) for y in matrices]
    return np.array([own.space.row_products(each, back) / own.scale**2 for each in moved])


def _batch_cumulants(
    batch: Batch, white: Whitened, layout: Layout, precision: Floats, rows: int, published: bool
) -> _Cumulants:
    responses = len(white.factored)
    third = np.zeros((responses + len(white.pieces), layout.betas))
    fourth = np.zeros((len(third), len(third)))
    weights = 1.0 if batch.weights is None else batch.weights**2
    for t, own in enumerate(white.factored):
        acting = [a for a, piece in enumerate(white.pieces) if piece.target == t]
        index = [t, *(responses + a for a in acting)]
        diagonals = _diagonals(own, [white.pieces[a].matrix for a in acting])
        if published:
            kurtosis = (batch.responses[t].values - own.mean) ** 4 - 3 * own.variances() ** 2
        else:
            shrinkage = 1 - len(batch.responses[t].basis) / rows
            skewness, kurtosis = _conditional_cumulants(white, t, precision, shrinkage)
            paired = flat(own.solve(diagonals * skewness * weights)) @ flat(white.gradients).T
            third[index] = paired * precision[t, layout.beta_owner]
        fourth[np.ix_(index, index)] = flat(diagonals * kurtosis * weights) @ flat(diagonals).T
    return _Cumulants(third, fourth)


def _conditional_cumulants(
    white: Whitened, t: int, precision: Floats, shrinkage: float
) -> tuple[Floats, Floats]:
    """Each observation's cumulants, from its residual given all the other observations.

    A raw residual would bring in its group's shared effect, whose noise swamps the estimate.
    """
    own = white.factored[t]
    back = stacks.transpose(own.inverse_root)
    within = stacks.multiply(back, own.inverse_root)
    variance = own.scale**2 / (precision[t, t] * own.space.row_products(back, back))
    mixed = np.tensordot(precision[t], white.residuals, 1)
    residual = own.solve_transposed(mixed) * variance / np.sqrt(shrinkage)
    across = np.abs(precision[t]) / np.sqrt(precision[t, t] * np.diag(precision))

    def overlap(order: int) -> Floats:
        """How many observations' cumulants one such residual holds."""
        return own.space.correlation_sums(within, order) * np.sum(across**order)

    return residual**3 / overlap(3), (residual**4 - 3 * variance**2) / overlap(4)
