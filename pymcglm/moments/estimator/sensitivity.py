"""S, the expected derivative of the estimating functions."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batches import Batch
from pymcglm.moments.estimator.gap_changes import gap_changes
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Sums, flat
from pymcglm.moments.estimator.whitening import Factored, Pieces, Whitened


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


def mean_sensitivity(batch: Batch, white: Whitened, layout: Layout, theta: Floats) -> Floats:
    """-S_lambda_beta(i, j) = tr(W_i dC/dbeta_j). It is linear in dSigma, so no beta needs an F."""
    correlation = layout.correlation(theta)
    precision, (first, second) = np.linalg.inv(correlation), layout.pairs
    result = np.zeros((layout.size - layout.betas, layout.betas))
    changes = white.gaps and gap_changes(white, layout)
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
        partners += list(changes.partners(s)) if changes else []
        scale_rate = variance.log_slope(own.mean, slot.powers(theta)) / 2
        added_rate = variance.added_slope(own.mean) / own.scale**2
        rates = np.array([_pair_with_rows(a, own, scale_rate, added_rate) for a in partners])
        rates *= own.slope if batch.weights is None else own.slope * batch.weights
        paired = 2 * flat(rates) @ flat(batch.responses[s].basis).T
        involved = precision[first, second] * ((first == s) | (second == s))
        of_rho, of_pieces, of_gaps = np.split(paired, [1, 1 + len(white.pieces)])
        result[:, slot.beta] = np.concatenate([np.outer(involved, of_rho), of_pieces])
        result[:, slot.beta] += of_gaps if changes else 0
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
