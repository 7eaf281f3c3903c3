"""The quasi-score and Pearson functions, from the sums over blocks.

The notation is that of docs/methods.md. `precision` is P, the inverse of Sigma_b.
"""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Sums
from pymcglm.moments.estimator.whitening import Pieces


def quasi_score(sums: Sums, layout: Layout, precision: Floats) -> Floats:
    """psi_beta = D' C^-1 r, which for response r is Dw_r' u_r."""
    return np.sum(precision[layout.beta_owner] * sums.cross, axis=1)


def pearson(sums: Sums, layout: Layout, pieces: Pieces, precision: Floats) -> Floats:
    """psi_i = r' W_i r - tr(W_i C).

    For rho_ab that is 2 (u_a' u_b - N P_ab), and for a power or tau 2 (u_r' F_i e_r - tr F_i).
    """
    between = precision @ sums.residual_gram @ precision - sums.rows * precision
    traces = (pieces.owner == pieces.target) * sums.traces
    of_pieces = np.sum(precision[pieces.owner] * sums.quadratic, axis=1) - traces
    return 2 * np.concatenate([between[layout.pairs], pieces.gather @ of_pieces]) + sums.lost_traces


def bias_correction(
    sums: Sums, layout: Layout, pieces: Pieces, precision: Floats, bread: Floats
) -> Floats:
    """tr(J^-1 D' W_i D), which is added to each Pearson function. `bread` is J^-1."""
    membership = np.eye(len(layout.slots))[layout.beta_owner]
    leverage = membership.T @ (bread * sums.plain_gram) @ membership
    which, rows = np.nonzero(pieces.target[:, None] == layout.beta_owner)
    by_response = (sums.plain_leverage * bread[rows]) @ membership
    of_rows = np.sum(by_response * precision[pieces.owner[which]], axis=1)
    of_pairs = (precision @ leverage @ precision)[layout.pairs]
    of_gaps = np.sum(sums.plain_gap_leverage * bread, axis=(-2, -1))
    return 2 * np.concatenate([of_pairs, pieces.gather @ np.bincount(which, of_rows)]) + of_gaps


def deviance(sums: Sums, correlation: Floats, precision: Floats) -> float:
    """log|C| + r' C^-1 r: -2 times the Gaussian log-density, without its constant."""
    between = sums.rows * np.linalg.slogdet(correlation)[1]
    return float(sums.log_determinant + between + np.sum(precision * sums.residual_gram))
