"""V, the variance of the estimating functions that a space keeps."""

import numpy as np

from pymcglm._arrays import Floats, block_diagonal
from pymcglm.moments.estimator.cumulants import cumulant_terms
from pymcglm.moments.estimator.estimating_functions import bias_correction
from pymcglm.moments.estimator.information import solve_information
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.subspace import WholeSpace
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.model.census import Census

_MANY_BLOCKS = 50
_BLOCKS_PER_PARAMETER = 5
_ROWS_PER_COEFFICIENT = 10
_DOUBLINGS = 2  # from the fewest blocks whose sums count, to those whose sums stand alone


def gaussian_variability(squared: Equations, space: WholeSpace) -> Floats:
    """V_beta = J and V_lambda = -2 S_lambda, from equations whose weights are squared."""
    return block_diagonal(
        squared.beta_information, 2 * space.information(squared.lambda_information)
    )


def published_variability(system: System, squared: Equations, space: WholeSpace) -> Floats:
    """V_lambda(i, j) = -2 S(i, j) + sum_l (r_l^4 - 3 C_ll^2) W_i[l, l] W_j[l, l], as in R."""
    cumulants = cumulant_terms(system, squared.theta, published=True, space=space)
    return gaussian_variability(squared, space) + cumulants


def exact_variability(
    system: System, squared: Equations, space: WholeSpace, outer: Floats, share: float
) -> tuple[Floats, str]:
    """V = share sum_b psi_b psi_b' + (1 - share) V of few blocks; and its source in words."""
    summed = f"summed over {system.census.blocks:,} blocks"
    if share > 0:
        outer = space.reduce(space.reduce(outer, system.layout.betas).T, system.layout.betas)
    if share == 1:
        return outer, summed
    few, source, reason = _few_blocks_variability(system, squared, space)
    if share == 0:
        return few, f"{source}, because {reason}"
    return share * outer + (1 - share) * few, f"{share:.0%} {summed}, and the rest {source}"


def _few_blocks_variability(
    system: System, squared: Equations, space: WholeSpace
) -> tuple[Floats, str, str]:
    """V from each observation's own cumulants; with its source, and the reason for that."""
    gaussian = gaussian_variability(squared, space)
    variability = gaussian + cumulant_terms(system, squared.theta, published=False, space=space)
    if _is_positive_definite(variability):
        return variability, "diagonal cumulants", "the blocks are few"
    return gaussian, "Gaussian values", "the blocks are few and their cumulants invalid"


def most_blocks(layout: Layout, census: Census) -> float:
    """The most that blocks can count for, when the fit has shrunk their residuals."""
    widest = np.bincount(layout.beta_owner).max()
    return float(_MANY_BLOCKS * census.rows / (_ROWS_PER_COEFFICIENT * widest))


def block_share(layout: Layout, census: Census) -> float:
    """The weight of the blocks' sums in V. It rises gradually, so that no test's size jumps."""
    effective = census.rows**2 / census.squared_sizes  # one giant block makes it near 1
    needed = max(_MANY_BLOCKS, _BLOCKS_PER_PARAMETER * (layout.size - layout.betas))
    supply = min(effective / needed, most_blocks(layout, census) / _MANY_BLOCKS)
    return float(np.clip(np.log2(supply) / _DOUBLINGS, 0, 1))


def _is_positive_definite(matrix: Floats) -> bool:
    try:
        solve_information(matrix, matrix[0])
    except np.linalg.LinAlgError:
        return False
    return True


def binary_allowance(
    system: System, equations: Equations, bread: Floats, not_binary: Floats
) -> Floats:
    """The square of each binary response's bias correction, to add to V's powers and taus.

    A binary variance is fixed by its mean. Near a mean of 1/2, tau then has no first-order error
    left, and the correction alone would put it many standard errors from the truth.
    """
    layout = system.layout
    first = layout.rho.stop
    allowance = np.zeros((layout.size - first,) * 2)
    binary = [layout.slots[r].dispersion for r in np.flatnonzero(not_binary == 0)]
    if binary:
        precision = layout.precision(equations.theta)
        correction = np.zeros(layout.size)
        correction[layout.betas :] = bias_correction(
            equations.sums, layout, system.pieces, precision, bread
        )
        for own in binary:
            place = slice(own.start - first, own.stop - first)
            allowance[place, place] = np.outer(correction[own], correction[own])
    return allowance
