"""S, the expected derivative of the estimating functions."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Sums
from pymcglm.moments.estimator.whitening import Pieces


def beta_information(sums: Sums, layout: Layout, precision: Floats) -> Floats:
    """J = -S_beta = D' C^-1 D, whose block (r, s) is P_rs Dw_r' Dw_s."""
    return precision[layout.beta_owner][:, layout.beta_owner] * sums.gram - sums.lost_gram


def lambda_information(
    sums: Sums, layout: Layout, pieces: Pieces, correlation: Floats, precision: Floats
) -> Floats:
    """-S_lambda(i, j) = tr(W_i C W_j C). With i of response r and j of response s:

    -S(i, j)           = 2 [(r == s) tr(F_i F_j) + P_rs rho_rs tr(F_i F_j')]
    -S(rho_ab, i)      = 2 P_ab tr F_i, if r is a or b
    -S(rho_ab, rho_cd) = 2 N (P_ac P_bd + P_ad P_bc)
    """
    (a, b), (owner, target, gather) = layout.pairs, pieces
    of_a, of_b = precision[a], precision[b]
    rho_rho = sums.rows * (of_a[:, a] * of_b[:, b] + of_a[:, b] * of_b[:, a])
    at_a, at_b = a[:, None] == target, b[:, None] == target
    rho_piece = (at_a * of_b[:, owner] + at_b * of_a[:, owner]) * sums.traces
    mutual = (target[:, None] == owner) & (owner[:, None] == target)
    coupling = precision[owner][:, owner] * correlation[target][:, target]
    own = gather @ (mutual * sums.product + coupling * sums.inner) @ gather.T
    mixed = rho_piece @ gather.T
    complete = np.vstack([np.hstack([rho_rho, mixed]), np.hstack([mixed.T, own])])
    return 2 * complete - sums.lost_information
