"""The covariance of the estimates, S^-1 V S^-T, in both conventions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymcglm._arrays import Floats, block_diagonal
from pymcglm._implicit import AnyMatrix
from pymcglm.moments.estimator.block_sums import block_sums
from pymcglm.moments.estimator.information import invert_information
from pymcglm.moments.estimator.pair_form import PairForm
from pymcglm.moments.estimator.subspace import WHOLE_SPACE, subspace_for
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.estimator.variability import (
    binary_allowance,
    block_share,
    exact_variability,
    published_variability,
)


class Godambe(NamedTuple):
    covariance: AnyMatrix  # of the working parameters
    variability: AnyMatrix  # V_lambda
    moments: str  # where the third and fourth moments came from


def godambe(
    system: System,
    equations: Equations,
    convention: str,
    share: float | None = None,
    wanted: Floats | None = None,
) -> Godambe:
    """S^-1 V S^-T, where S is block triangular: psi_beta's mean does not depend on lambda.

    `share` is the weight in V of the blocks' sums. By default it follows from their number.
    `wanted` are rows on lambda. With it, only their covariance need be right.
    """
    layout, theta = system.layout, equations.theta
    squared = replace(system, weight_power=2).at(theta) if system.weighted else equations
    if (bread := equations.bread) is None:
        bread = invert_information(equations.beta_information)
    regression = bread if squared is equations else bread @ squared.beta_information @ bread
    betas, free, information = layout.betas, system.free(theta), equations.lambda_information
    if not free.size:
        zeros = np.zeros(information.shape)
        return Godambe(block_diagonal(regression, zeros), zeros, "not needed, as all are fixed")
    if convention == "r":
        share = 0.0
    elif share is None:
        share = block_share(layout, system.census)
    space = WHOLE_SPACE
    if share == 0 or wanted is not None:  # the sums over blocks reach every rho
        rows = np.zeros((0, len(free))) if wanted is None else wanted
        space = subspace_for(information, squared.lambda_information, free, system.crossed, rows)
    if convention == "r":
        variability = published_variability(system, squared, space)
        moments = "diagonal fourth cumulants, as in R"
    else:
        many = share > 0
        sums = system.total(
            lambda batch, white: block_sums(batch, white, layout, theta, many), theta
        )
        variability, moments = exact_variability(system, squared, space, sums.outer, share)
        allowance = binary_allowance(system, equations, bread, sums.not_binary)
        variability[-len(allowance) :, -len(allowance) :] += allowance
    of_lambda = variability[betas:, betas:]
    try:
        inverse = space.inverse(information, free)
    except np.linalg.LinAlgError:  # only after a failed fit, which says why
        inverse = np.full_like(of_lambda, np.nan)
    if convention == "r" or np.isnan(inverse).any():
        covariance = block_diagonal(regression, inverse @ of_lambda @ inverse)
    else:
        influence = block_diagonal(bread, inverse)
        influence[betas:, :betas] = -inverse @ space.reduce(sums.mean_sensitivity) @ bread
        covariance = influence @ variability @ influence.T
        if share > 0:
            covariance = with_regression_block(covariance, regression)
        else:  # that block is the same already, but for rounding
            covariance[:betas, :betas] = regression
            covariance = (covariance + covariance.T) / 2
    return Godambe(space.covariance(covariance, betas), space.variability(of_lambda), moments)


def with_regression_block(covariance: AnyMatrix, regression: Floats) -> AnyMatrix:
    """Replace the leading block, keeping the canonical correlations with the other parameters.

    The whole stays positive semi-definite, and does not depend on how the betas are coded.
    """
    if isinstance(covariance, PairForm):
        return replace(covariance, core=with_regression_block(covariance.core, regression))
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
