"""Satterthwaite's df of contrasts of the betas, roughly, from the sums that the fit already has.

They only decide whether a table says that the design is small. Each response is taken alone, and
Q_ij as P_i B P_j, which is exact in balanced designs. So they need no pass over the rows.
"""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.information import invert_information, invert_within
from pymcglm.moments.estimator.sums import flat
from pymcglm.moments.fitted.kenward_roger import satterthwaite_df, variance_error
from pymcglm.moments.solver.fit import FittedModel


def error_df(fitted: FittedModel, rows: Floats) -> Floats:
    """For each row, which is a contrast of the working betas."""
    variances, errors = np.zeros((2, len(rows)))
    for slot, parts in zip(fitted.batched.layout.slots, variance_parts(fitted), strict=True):
        used = rows[:, slot.beta].any(axis=1)
        if parts is not None and used.any():
            own, (bread, slopes, uncertainty) = rows[used, slot.beta], parts
            variances[used] += np.sum(own @ bread * own, axis=1)
            errors[used] += variance_error(own, slopes, uncertainty)
    return satterthwaite_df(variances, errors)


def variance_parts(fitted: FittedModel) -> list[list[Floats] | None]:
    """For each response: B, its slopes in the powers and taus, and their covariance."""
    count = len(fitted.batched.layout.slots)
    return fitted.recall("error df", lambda: [_of_response(fitted, r) for r in range(count)])


def _of_response(fitted: FittedModel, r: int) -> list[Floats] | None:
    system, sums = fitted.batched.system, fitted.equations.sums
    layout, pieces, beta = system.layout, system.pieces, system.layout.slots[r].beta
    own = (pieces.owner == r) & (pieces.target == r)
    piece_of_row = np.nonzero(pieces.target[:, None] == layout.beta_owner)[0]
    halves = sums.plain_leverage[own[piece_of_row], beta].reshape(
        own.sum(), -1, beta.stop - beta.start
    )
    information = 2 * (sums.product + sums.inner)[np.ix_(own, own)] * system.census.rows / sums.rows
    information *= system.census.observed[r] / system.census.rows
    free = fitted.free[len(layout.pairs[0]) + np.flatnonzero(layout.dispersion_owner == r)]
    try:
        bread = invert_information(sums.plain_gram[beta, beta])
        relative = bread @ (halves + halves.mT)
        restricted = information - flat(relative) @ flat(relative.mT).T
        uncertainty = 2 * invert_within(restricted, free[:, free.any(axis=0)])
    except np.linalg.LinAlgError:
        return None
    return [bread, relative @ bread, uncertainty]
