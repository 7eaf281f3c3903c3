"""Denominator df for model-based F tests when rows are correlated or differ in variance.

The df and the scale of F are Kenward and Roger's (1997), without their inflation of the
covariance. They give the exact test in a balanced split plot, and Satterthwaite's for one
contrast, which for two groups' means is Welch's.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batches import Batch
from pymcglm.moments.estimator.information import invert_information
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Additive, flat
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.solver.fit import FittedModel


@dataclass(frozen=True)
class _Sums(Additive):
    changes: Floats  # D' W_i D
    products: Floats  # tr(J^-1 D' W_i C W_j D)


@dataclass(frozen=True)
class KenwardRogerDf:
    covariance: Floats  # of the betas
    slopes: Floats  # its derivative in each of the other parameters
    uncertainty: Floats  # their covariance under REML

    def of(self, rows: Floats) -> tuple[float, float]:
        q = len(rows)
        relative = np.linalg.solve(rows @ self.covariance @ rows.T, rows @ self.slopes @ rows.T)
        traces = np.einsum("iss->i", relative)
        a1 = traces @ self.uncertainty @ traces
        a2 = np.sum(self.uncertainty * (flat(relative) @ flat(relative.mT).T))
        satterthwaite = float(2 * q / a2), 1.0
        if a1 > q * a2 * (1 - 1e-9):  # one variance scales the whole contrast
            return satterthwaite
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) * (a1 + 6 * a2) / (2 * q * (3 * q + 2 - 2 * g))
        with np.errstate(all="ignore"):
            shrink = 1 - a2 / q
            df = 4 + (q + 2) / ((1 + c1) * shrink**2 / ((1 - c2) ** 2 * (1 - c3)) - 1)
            scale = shrink * df / (df - 2)
        # The moments that they match do not exist with very few df.
        return (float(df), float(scale)) if df > 2 and shrink > 0 else satterthwaite


def kenward_roger(fitted: FittedModel) -> KenwardRogerDf:
    return KenwardRogerDf(**fitted.recall("Kenward-Roger", lambda: vars(_from_rows(fitted))))


def _from_rows(fitted: FittedModel) -> KenwardRogerDf:
    system, theta, layout = fitted.batched.system, fitted.theta, fitted.batched.layout
    system = replace(system, weight_power=0, crossed=False)
    entries = (layout.size - layout.betas) * len(layout.slots) * layout.betas
    check_memory(
        24.0 * entries * max(batch.rows.size for batch in system.batches),
        "The model-based F test",
        "Use test='chisq', or with_cov('cr3').",
    )
    equations = system.at(theta)
    bread = invert_information(equations.beta_information)

    def of_batch(batch: Batch, white: Whitened) -> _Sums:
        return _batch_sums(white, layout, layout.correlation(theta), bread)

    sums = system.total(of_batch, theta)
    relative = bread @ sums.changes
    restricted = (
        equations.lambda_information - 2 * sums.products + flat(relative) @ flat(relative.mT).T
    )
    try:
        return KenwardRogerDf(bread, relative @ bread, 2 * invert_information(restricted))
    except np.linalg.LinAlgError:
        raise InputError(
            "There are no df for F or t, because the residuals cannot tell the dispersion "
            "parameters apart. Use test='chisq'."
        ) from None


def _batch_sums(white: Whitened, layout: Layout, correlation: Floats, bread: Floats) -> _Sums:
    precision = np.linalg.inv(correlation)
    mixed = precision[:, layout.beta_owner, None, None] * white.gradients
    # The whitened dC_i C^-1 D, as (parameters, R, betas, m, B).
    moved = np.zeros((layout.size - layout.betas, *mixed.shape))
    for i, (a, b) in enumerate(zip(*layout.pairs, strict=True)):
        moved[i, a], moved[i, b] = mixed[b], mixed[a]
    for own, piece in zip(moved[len(layout.pairs[0]) :], white.pieces, strict=True):
        r, beta = piece.target, layout.slots[piece.target].beta
        own += np.multiply.outer(
            correlation[r], white.space.apply(stacks.transpose(piece.matrix), mixed[r])
        )
        own[r, beta] += white.space.apply(piece.matrix, white.gradients[beta])
    moved, mixed = moved.reshape(*moved.shape[:3], -1), mixed.reshape(*mixed.shape[:2], -1)
    weighted = (precision @ (bread @ moved).reshape(*moved.shape[:2], -1)).reshape(len(moved), -1)
    return _Sums((moved @ mixed.mT).sum(axis=1), weighted @ flat(moved).T)
