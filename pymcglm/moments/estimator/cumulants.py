"""What each observation's third and fourth cumulants add to V, when blocks are few."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batches import Batch
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Additive, flat
from pymcglm.moments.estimator.system import System
from pymcglm.moments.estimator.whitening import Factored, Whitened


@dataclass(frozen=True)
class _Cumulants(Additive):
    """Sums over the diagonals that span every W_i's: see `_diagonals`."""

    third: Floats
    fourth: Floats


def cumulant_terms(system: System, theta: Floats, published: bool) -> Floats:
    """V_lambda(i, j) gains sum_l k4_l W_i[l, l] W_j[l, l], and V_lambda_beta(i, .) gains
    sum_l k3_l W_i[l, l] (C^-1 D)[l, .]. As `published`, k4_l = r_l^4 - 3 C_ll^2 and k3_l = 0."""
    layout, (owner, target, gather) = system.layout, system.pieces
    precision, (first, second) = np.linalg.inv(layout.correlation(theta)), layout.pairs
    rows = system.census.rows
    sums = system.total(
        lambda batch, white: _batch_cumulants(batch, white, layout, precision, rows, published),
        theta,
    )
    loadings = 2 * linalg.block_diag(
        precision[first] * precision[second], gather * precision[target, owner]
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
