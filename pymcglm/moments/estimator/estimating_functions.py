"""The Pearson functions and their bias correction, from the sums over blocks.

The notation is that of docs/methods.md. `precision` is P, the inverse of Sigma_b. With one response
it is 1 and there are no rhos, which spares a small fit much of its time.
"""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.common_basis import Leverage
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import ScoreSums, Sums
from pymcglm.moments.estimator.whitening import Pieces


def pearson(sums: ScoreSums, layout: Layout, pieces: Pieces, precision: Floats) -> Floats:
    """psi_i = r' W_i r - tr(W_i C), but for the traces that missing cells take away.

    For rho_ab that is 2 (u_a' u_b - N P_ab), and for a power or tau 2 (u_r' F_i e_r - tr F_i).
    """
    if len(precision) == 1:
        return 2 * (sums.quadratic[:, 0] - sums.traces)
    between = precision @ sums.residual_gram @ precision - sums.rows * precision
    traces = (pieces.owner == pieces.target) * sums.traces
    of_pieces = np.vecdot(precision[pieces.owner], sums.quadratic) - traces
    return 2 * np.concatenate([between[layout.pairs], pieces.gather @ of_pieces])


def bias_correction(
    sums: Sums, layout: Layout, pieces: Pieces, precision: Floats, bread: Floats
) -> Floats:
    """tr(J^-1 D' W_i D), which is added to each Pearson function. `bread` is J^-1."""
    of_gaps = (sums.plain_gap_leverage * bread).sum(axis=(-2, -1)) if sums.lost_cells else 0
    if len(precision) == 1:
        return 2 * (sums.plain_leverage.reshape(-1, bread.size) @ bread.ravel()) + of_gaps
    membership = layout.beta_membership
    leverage = membership.T @ (bread * sums.plain_gram) @ membership
    if isinstance(sums.held_leverage, Leverage):
        of_pieces = sums.held_leverage.against(bread, precision)
    else:
        which, rows = (pieces.target[:, None] == layout.beta_owner).nonzero()
        by_response = (sums.plain_leverage * bread[rows]) @ membership
        of_pieces = np.bincount(which, np.vecdot(by_response, precision[pieces.owner[which]]))
    of_pairs = (precision @ leverage @ precision)[layout.pairs]
    return 2 * np.concatenate([of_pairs, pieces.gather @ of_pieces]) + of_gaps


def deviance(sums: Sums, correlation: Floats, precision: Floats) -> float:
    """log|C| + r' C^-1 r: -2 times the Gaussian log-density, without its constant."""
    between = sums.rows * np.linalg.slogdet(correlation)[1] if len(correlation) > 1 else 0
    return float(sums.log_determinant + between + np.vdot(precision, sums.residual_gram))
