"""The few combinations of the rhos on which their covariance is not that of normal data.

The cumulants, the means, the powers and taus, and any restrictions reach the rhos' estimating
functions only along a few columns Z. With A the rhos' information, the rest of those functions are
uncorrelated with all else and have a multiple of A for their variance. So S^-1 V S^-T is found for
the functions Q' psi, where Q = A^-1 Z and Q' Z = I, and the rest is added in closed form.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats, block_diagonal
from pymcglm._implicit import AnyMatrix
from pymcglm.design.rank import invert_triangular
from pymcglm.moments.estimator.directions import Directions
from pymcglm.moments.estimator.information import invert_information, invert_within
from pymcglm.moments.estimator.pair_form import PairForm, replaced
from pymcglm.moments.estimator.pair_information import PairInformation, mixed_information


class WholeSpace:
    """Every rho is kept."""

    def reduce(self, columns: Floats, leading: int = 0) -> Floats:
        """Rows for the estimating functions that are kept, from those for all."""
        return columns

    def information(self, whole: AnyMatrix) -> Floats:
        return np.asarray(whole)

    def inverse(self, whole: AnyMatrix, free: Directions) -> Floats:
        """Of the information that is kept, in the directions that are free."""
        return np.asarray(invert_within(whole, free))

    def covariance(self, kept: Floats, betas: int) -> AnyMatrix:
        return kept

    def variability(self, kept: Floats) -> AnyMatrix:
        return kept


WHOLE_SPACE = WholeSpace()


class Subspace(WholeSpace):
    def __init__(
        self, information: PairInformation, squared: PairInformation, others: list[Floats]
    ) -> None:
        """`squared` has the squared weights. Z also spans the columns of the `others`."""
        self.kernel = kernel = information.kernel
        self.ratio = 2 * squared.kernel.weight / kernel.weight
        (a, b), precision = kernel.pairs, kernel.between
        of_variances = mixed_information(np.eye(len(precision)), precision, kernel.pairs)
        columns = np.hstack([precision[a] * precision[b], of_variances, *others])
        spanning = linalg.qr(columns, mode="economic", check_finite=False)[0]
        solved = kernel.solve(spanning)
        scaling = invert_triangular(np.linalg.cholesky(spanning.T @ solved).T)
        self.z, self.q = spanning @ scaling, solved @ scaling

    def reduce(self, columns: Floats, leading: int = 0) -> Floats:
        rho = slice(leading, leading + len(self.q))
        return replaced(columns, rho, self.q.T @ columns[rho])

    def information(self, whole: PairInformation) -> Floats:
        mixed = self.q.T @ whole.mixed
        of_rhos = np.eye(len(mixed)) * whole.kernel.weight / self.kernel.weight
        return np.block([[of_rhos, mixed], [mixed.T, whole.own]])

    def inverse(self, whole: PairInformation, free: Directions) -> Floats:
        late, rows = free.split(len(self.q))
        directions = block_diagonal(np.eye(self.q.shape[1]), np.asarray(late))
        inverse = invert_within(self.information(whole), directions)
        if not len(rows):
            return inverse
        across = inverse @ (kept := self.reduce(rows.T))
        return inverse - across @ invert_information(kept.T @ across) @ across.T

    def covariance(self, kept: Floats, betas: int) -> PairForm:
        """The rest has ratio (A^-1 - Q Q'), and A^-1 is K(Sigma_b) less a term in Q's span."""
        kernel, (a, b), count = self.kernel, self.kernel.pairs, self.q.shape[1]
        products = self.z.T @ (kernel.inverse[a] * kernel.inverse[b])
        lost = np.eye(count) + 2 * products @ kernel.hollowing @ products.T / kernel.weight
        core = kept.copy()
        core[betas : betas + count, betas : betas + count] -= self.ratio * lost
        weight = self.ratio / kernel.weight
        turned = replace(kernel, weight=weight, between=kernel.inverse, inverse=kernel.between)
        return PairForm(turned, self.q, core, betas)

    def variability(self, kept: Floats) -> PairForm:
        """The rest has ratio (A - Z Z')."""
        core = kept - self.ratio * np.diag(np.arange(len(kept)) < self.z.shape[1])
        return PairForm(
            replace(self.kernel, weight=self.ratio * self.kernel.weight), self.z, core, 0
        )


def subspace_for(
    information: AnyMatrix, squared: AnyMatrix, free: Directions, crossed: bool, wanted: Floats
) -> WholeSpace:
    """The smallest that serves, and that holds the `wanted` rows on lambda."""
    if not isinstance(information, PairInformation):
        return WHOLE_SPACE
    rhos = len(information.mixed)
    others = [rows[:, :rhos].T for rows in (free.split(rhos)[1], wanted)]
    if crossed:  # a parameter's pieces then act on every response
        others += [information.mixed] + [squared.mixed] * (squared is not information)
    try:
        return Subspace(information, squared, others)
    except np.linalg.LinAlgError:  # a failed fit, whose correlations are all but singular
        return WHOLE_SPACE
