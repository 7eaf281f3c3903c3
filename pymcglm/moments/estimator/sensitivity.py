"""S, the expected derivative of the estimating functions."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._implicit import AnyMatrix
from pymcglm.moments.estimator.pair_form import PairKernel
from pymcglm.moments.estimator.pair_information import PairInformation
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Sums
from pymcglm.moments.estimator.whitening import Pieces


def beta_information(sums: Sums, layout: Layout, precision: Floats) -> Floats:
    """J = -S_beta = D' C^-1 D, whose block (r, s) is P_rs Dw_r' Dw_s."""
    if len(precision) == 1:
        return sums.gram - sums.lost_gram
    return precision[layout.beta_owner].take(layout.beta_owner, 1) * sums.gram - sums.lost_gram


def lambda_information(
    sums: Sums, layout: Layout, pieces: Pieces, correlation: Floats, precision: Floats
) -> AnyMatrix:
    """-S_lambda(i, j) = tr(W_i C W_j C). With i of response r and j of response s:

    -S(i, j)           = 2 [(r == s) tr(F_i F_j) + P_rs rho_rs tr(F_i F_j')]
    -S(rho_ab, i)      = 2 P_ab tr F_i, if r is a or b
    -S(rho_ab, rho_cd) = 2 N (P_ac P_bd + P_ad P_bc)
    """
    owner, target, gather = pieces
    if len(precision) == 1:
        return 2 * (sums.product + sums.inner) - sums.lost_information
    mutual = (target[:, None] == owner) & (owner[:, None] == target)
    coupling = precision[owner][:, owner] * correlation[target][:, target]
    own = 2 * gather @ (mutual * sums.product + coupling * sums.inner) @ gather.T
    traces = 2 * (gather * sums.traces) @ (target[:, None] == np.arange(len(precision)))
    kernel = PairKernel(2 * sums.rows, precision, correlation, layout.pairs)
    parts = PairInformation(kernel, traces, layout.dispersion_owner, own)
    if layout.has_many_rhos and not sums.lost_cells:
        return parts
    return parts.formed() - sums.lost_information
