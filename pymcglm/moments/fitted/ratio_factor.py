"""The factor k by which non-normality and weights scale the pseudo-likelihood ratio.

W / df tends to k times its usual limit, where k is the mean eigenvalue of the restrictions'
Godambe variance over the variance that l implies for them. Its estimate from the sums over G
blocks is noisy and too small when they are few, so it is shrunk:

    k = (50 k_few + (G + 7) k_sums) / (49 + G)

The 7 makes up for that bias and that noise. k_few is k's value for normal data, which is 1 without
weights, moved towards its estimate from the rows' own cumulants by the rows that share a block.
"""

from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._implicit import AnyMatrix
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.godambe import godambe
from pymcglm.moments.estimator.information import invert_information, invert_within
from pymcglm.moments.estimator.variability import block_share, most_blocks
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.solver.fit import FittedModel

_PRIOR = 50  # in blocks, or in rows
_ALLOWANCE = 7


class Factors:
    """k for any hypothesis about one fit. It does not depend on the null values."""

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted, self.system = fitted, fitted.batched.system
        equations = squared = fitted.equations
        if self.system.weighted:
            squared = replace(self.system, weight_power=2).at(fitted.theta)
        self.inverse = invert_within(equations.lambda_information, fitted.free)
        self.squared = squared.lambda_information
        self.covariances: dict[int, AnyMatrix] = {}
        share = block_share(self.system.layout, self.system.census)
        if fitted.batched.statement.convention == "exact" and share in (0, 1):
            self.covariances[int(share)] = fitted.covariance

    def of(self, matrix: Floats) -> float:
        layout, census = self.system.layout, self.system.census
        rows = (matrix @ layout.jacobian(self.fitted.theta))[:, layout.betas :]
        # Rows that are orthonormal in standard errors keep the next matrix well conditioned.
        units = np.diag(self.fitted.equations.lambda_information) ** -0.5
        rows = np.linalg.qr((rows * units).T)[0].T / units
        implied = 2 * rows @ self.inverse
        scaling = np.linalg.cholesky(invert_information(implied @ rows.T)).T
        rows, implied = scaling @ rows, scaling @ implied

        def mean_eigenvalue(share: int) -> float:
            padded = np.pad(rows, [(0, 0), (layout.betas, 0)])
            used = np.flatnonzero(padded.any(axis=0))
            own, covariance = padded[:, used], self._covariance(share, rows)[np.ix_(used, used)]
            return float(np.sum(own @ covariance * own)) / len(rows)

        blocks = self._informative_blocks(implied)
        few = float(np.sum(implied @ self.squared * implied)) / (2 * len(rows))
        if sharing := blocks * (census.rows / census.blocks - 1):
            few += (mean_eigenvalue(0) - few) * sharing / (sharing + _PRIOR)
        blocks = max(min(blocks, most_blocks(layout, census)), 1)
        summed = mean_eigenvalue(1)
        return (_PRIOR * few + (blocks + _ALLOWANCE) * summed) / (_PRIOR + blocks - 1)

    def _covariance(self, share: int, rows: Floats) -> AnyMatrix:
        """For these rows, with the moments of few blocks (0), or from the sums over them (1)."""
        if share in self.covariances:
            return self.covariances[share]
        covariance = godambe(self.system, self.fitted.equations, "exact", share, rows).covariance
        if isinstance(covariance, np.ndarray):  # and so serves any rows
            self.covariances[share] = covariance
        return covariance

    def _informative_blocks(self, directions: Floats) -> float:
        """G = (sum_b v_b)^2 / sum_b v_b^2, for each block's information v_b in these directions.

        A variance that rests on five rows among a thousand has a G near 5.
        """
        layout = self.system.layout
        of_rhos, rest = np.split(directions, [len(layout.pairs[0])], axis=1)
        owners = (layout.dispersion_owner == r for r in range(len(layout.slots)))
        loads = [np.asarray(np.linalg.qr(rest[:, own], mode="r")) for own in owners]

        def of_batch(batch: Batch, white: Whitened) -> Floats:
            own = white.space.per_block(np.full(batch.rows.shape, 2 * np.sum(of_rhos**2)))
            for halves, load in zip(white.pieces, loads, strict=True):
                own += halves.squares(load)
            own *= white.space.block_weights(batch.weights, batch.rows.shape[1]) ** 2
            return np.array([own.sum(), own @ own])

        total, squares = self.system.total(of_batch, self.fitted.theta)
        return float(total**2 / squares)
