"""The covariance of the estimates, S^-1 V S^-T, in both conventions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.block_sums import block_sums
from pymcglm.moments.estimator.information import invert_information, invert_within
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.estimator.variability import (
    binary_allowance,
    block_share,
    exact_variability,
    published_variability,
)


class Godambe(NamedTuple):
    covariance: Floats  # of the working parameters
    variability: Floats  # V_lambda
    moments: str  # where the third and fourth moments came from


def godambe(
    system: System, equations: Equations, convention: str, share: float | None = None
) -> Godambe:
    """S^-1 V S^-T, where S is block triangular: psi_beta's mean does not depend on lambda.

    `share` is the weight in V of the blocks' sums. By default it follows from their number.
    """
    layout, theta = system.layout, equations.theta
    squared = replace(system, weight_power=2).at(theta) if system.weighted else equations
    bread = invert_information(equations.beta_information)
    regression = bread if squared is equations else bread @ squared.beta_information @ bread
    rest = slice(layout.betas, None)
    if not (free := system.free(theta)).size:
        zeros = np.zeros_like(equations.lambda_information)
        return Godambe(linalg.block_diag(regression, zeros), zeros, "not needed, as all are fixed")
    try:
        inverse = invert_within(equations.lambda_information, free)
    except np.linalg.LinAlgError:  # only after a failed fit, which says why
        inverse = np.full_like(equations.lambda_information, np.nan)
    if convention == "r":
        variability = published_variability(system, squared)[rest, rest]
        covariance = linalg.block_diag(regression, inverse @ variability @ inverse)
        return Godambe(covariance, variability, "diagonal fourth cumulants, as in R")
    share = block_share(layout, system.census) if share is None else share
    many = share > 0
    sums = system.total(lambda batch, white: block_sums(batch, white, layout, theta, many), theta)
    variability, moments = exact_variability(system, squared, sums.outer, share)
    variability = variability + binary_allowance(system, equations, bread, sums.not_binary)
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
