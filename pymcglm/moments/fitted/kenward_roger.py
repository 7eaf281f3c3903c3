"""Kenward and Roger's (1997) covariance of the betas, and their df and scale for F.

With B = J^-1, P_i = D' W_i D and Q_ij = D' W_i C W_j D, the estimates of lambda have the
covariance U, and the adjusted covariance is B + 2 B sum_ij U_ij (Q_ij - P_i B P_j) B. This is the
linear form: it has no second derivative of C, so it is the same however lambda is written.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.gap_changes import gap_changes
from pymcglm.moments.estimator.information import invert_information, invert_within
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Additive, flat
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.solver.fit import FittedModel

_Lost = tuple[Floats, Floats]  # the Y_i', and (G' Dw)'

_MOST_WORK = 4e11  # (covariance parameters x coefficients)^2, which is a minute or so
_KNOWN = 1e-6  # a variance with so small a relative error rests on fixed parameters alone


@record
class KenwardRoger:
    """All that the method needs from the rows, in the working parameters."""

    covariance: Floats  # of the betas, unadjusted
    slopes: Floats  # its derivative in each of the other parameters
    uncertainty: Floats  # U: their covariance under REML, which is zero for what is fixed
    inflation: Floats  # what the adjustment adds to the covariance

    def of(self, rows: Floats, fewest: float) -> tuple[float, float]:
        """The df and the scale of F. Below `fewest` df, Satterthwaite's stand in for them."""
        q = len(rows)
        relative = np.linalg.solve(rows @ self.covariance @ rows.T, rows @ self.slopes @ rows.T)
        traces = np.einsum("iss->i", relative)
        a1 = traces @ self.uncertainty @ traces
        a2 = np.sum(self.uncertainty * (flat(relative) @ flat(relative.mT).T))
        if a2 < _KNOWN**2:
            return np.inf, 1.0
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
        return (float(df), float(scale)) if df > fewest and 0 < scale < np.inf else satterthwaite

    def of_each(self, rows: Floats) -> Floats:
        """The df of each row by itself, for which the scale is 1."""
        variances = np.sum(rows @ self.covariance * rows, axis=1)
        return satterthwaite_df(variances, variance_error(rows, self.slopes, self.uncertainty))


def variance_error(rows: Floats, slopes: Floats, uncertainty: Floats) -> Floats:
    """The standard error of each row's estimated variance."""
    changes = np.array([np.sum(rows @ slope * rows, axis=1) for slope in slopes])
    return np.sqrt(np.sum(uncertainty @ changes * changes, axis=0).clip(0))


def satterthwaite_df(variances: Floats, errors: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.where(errors > _KNOWN * variances, 2 * (variances / errors) ** 2, np.inf)


def kenward_roger(fitted: FittedModel, weighted: bool = False) -> KenwardRoger:
    """Unless `weighted`, as if the rows had no weights."""
    weighted = weighted and fitted.batched.system.weighted
    key = "weighted Kenward-Roger" if weighted else "Kenward-Roger"
    return KenwardRoger(**fitted.recall(key, lambda: vars(_from_rows(fitted, weighted))))


def changes_for_reml(fitted: FittedModel) -> list[str]:
    """The arguments with which the fit would solve the equations that the method assumes."""
    system = fitted.batched.system
    if not fitted.free.size:
        return []
    return ["correct=True"] * (not system.correct) + ['convention="exact"'] * system.crossed


def adjusted_covariance(fitted: FittedModel) -> Floats:
    if changes := changes_for_reml(fitted):
        raise InputError(
            "Kenward and Roger's adjustment is for dispersions that solve REML's equations, and "
            f"these solve others. Fit with {' and '.join(changes)}, or use with_cov('cr2')."
        )
    record = kenward_roger(fitted, weighted=True)
    adjusted = record.covariance + record.inflation
    try:
        invert_information(adjusted)
    except np.linalg.LinAlgError:
        raise InputError(
            "Kenward and Roger's covariance is not positive definite here: the weights are too "
            "uneven, or the fit has not converged. Use with_cov('cr2')."
        ) from None
    return adjusted


def _from_rows(fitted: FittedModel, weighted: bool) -> KenwardRoger:
    sums = _RowSums(fitted)
    try:
        return _with_weights(sums) if weighted else _without_weights(sums)
    except np.linalg.LinAlgError:
        raise InputError(
            "There are no df for F or t, because the residuals cannot tell the dispersion "
            "parameters apart. Use test='chisq', with the model-based covariance."
        ) from None


def _without_weights(sums: "_RowSums") -> KenwardRoger:
    """2 U^-1_ij = tr(W_i C W_j C) - 2 tr(B Q_ij) + tr(B P_i B P_j)."""
    information, sensitivity = sums.information(0)
    bread = invert_information(information)
    changes, (traces,) = sums.changes(0, [bread])
    relative = bread @ changes
    restricted = sensitivity - 2 * traces + _traces(relative, relative)
    uncertainty = 2 * invert_within(restricted, sums.fitted.free)
    lost = sums.products(0, uncertainty) - _paired(changes, uncertainty, relative)
    return KenwardRoger(bread, relative @ bread, uncertainty, _symmetric(2 * bread @ lost @ bread))


def _with_weights(sums: "_RowSums") -> KenwardRoger:
    """The same expansion for the sandwich V = B J2 B. A digit is the power of the weights.

    U is that of estimates which equate each weighted form r' W_i r to its expectation. The
    adjustment is B sum_ij U_ij (2 Q2_ij - P1_i B P2_j - P2_i B P1_j) B.
    """
    (j1, s1), (j2, s2) = sums.information(1), sums.information(2)
    bread = invert_information(j1)
    sandwich = bread @ j2 @ bread
    p1, _ = sums.changes(1, [])
    p2, (bq2, vq2) = sums.changes(2, [bread, sandwich])
    p3, (bq3,) = sums.changes(3, [bread])
    bp1, bp2 = bread @ p1, bread @ p2
    # The residuals' covariance is C + [D, wD] G [D, wD]', with G = [[V, -B], [-B, 0]].
    through_g = np.block([[sandwich @ p1 - bp2, sandwich @ p2 - bread @ p3], [-bp1, -bp2]])
    variability = s2 + 2 * vq2 - 4 * bq3 + _traces(through_g, through_g)
    free = sums.fitted.free
    invert_within(variability, free)  # singular if the residuals cannot tell the parameters apart
    inverse = free @ np.linalg.inv(free.T @ (s1 - 2 * bq2 + _traces(bp1, bp2)) @ free) @ free.T
    uncertainty = _symmetric(2 * inverse @ variability @ inverse.T)
    lost = sums.products(2, uncertainty) - _paired(p1, uncertainty, bp2)
    slopes = 2 * _symmetric(bp1 @ sandwich) - bp2 @ bread
    return KenwardRoger(sandwich, slopes, uncertainty, _symmetric(2 * bread @ lost @ bread))


def _traces(first: Floats, second: Floats) -> Floats:
    """tr(first_i second_j)."""
    return flat(first) @ flat(second.mT).T


def _paired(first: Floats, weights: Floats, second: Floats) -> Floats:
    """sum_ij weights_ij first_i second_j."""
    return np.tensordot(first, np.tensordot(weights, second, 1), ([0, 2], [0, 1]))


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.mT) / 2


@record
class _Sums(Additive):
    with_gradients: Floats  # A_a Dw'
    traces: Floats  # tr(M A_a A_b'), for each given M
    lost_changes: Floats | float  # Y_i' G' Dw
    lost_traces: Floats | float  # tr(M Y_i' Y_j)


class _RowSums:
    """The passes over the rows, each with the weights to a given power.

    On response s, the whitened (dC_i C^-1 D)' is sum_a mixing[i, a, s] A_a. The arrays A_a are a
    few for each response, where the rhos alone grow as the square of the responses.
    Missing cells take away the products of Y_i = G' A_i Q Dw, in the notation of gap_changes.py.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self.fitted, self.layout = fitted, fitted.batched.layout
        count, betas = self.layout.size - self.layout.betas, self.layout.betas
        advice = "Use test='chisq' with the model-based covariance, or with_cov('cr3')."
        if self.layout.has_many_rhos and float(count * betas) ** 2 > _MOST_WORK:
            raise InputError(
                f"With {len(self.layout.slots)} responses, Kenward and Roger's method would take "
                f"too long: it pairs each of {count:,} covariance parameters with every other. "
                + advice
            )
        self.mixing = _mixing(self.layout, self.layout.correlation(fitted.theta))
        arrays = self.mixing.shape[1]
        rows = max(batch.rows.size for batch in fitted.batched.system.batches)
        check_memory(
            8.0 * betas * (3 * arrays * rows + 6 * max(count, arrays) * betas),
            "Kenward and Roger's method",
            advice,
        )

    def information(self, power: int) -> tuple[Floats, Floats]:
        """J and tr(W_i C W_j C)."""
        fitted, system = self.fitted, self.fitted.batched.system
        if system.crossed or (system.weighted and power != 1):
            equations = replace(system, weight_power=power, crossed=False).at(fitted.theta)
        else:
            equations = fitted.equations
        return equations.beta_information, equations.lambda_information

    def changes(self, power: int, middles: Sequence[Floats]) -> tuple[Floats, list[Floats]]:
        """The P_i, and tr(M Q_ij) for each M of `middles`."""

        def of_batch(arrays: Floats, gradients: Floats, gaps: _Lost | None) -> _Sums:
            def traces(of: Floats) -> Floats:
                return np.array([flat(middle @ of) @ flat(of).T for middle in middles])

            lost = (0.0, 0.0) if gaps is None else (gaps[0] @ gaps[1].T, traces(gaps[0]))
            return _Sums(arrays @ gradients.T, traces(arrays), *lost)

        sums, mixed = self._total(power, of_batch), self.mixing @ self.fitted.precision
        parts = [
            np.tensordot(mixed[:, :, s], sums.with_gradients[:, :, slot.beta], 1)
            for s, slot in enumerate(self.layout.slots)
        ]
        traces = [flat(each @ self.mixing) @ flat(mixed).T for each in sums.traces]
        return np.concatenate(parts, axis=2) - sums.lost_changes, list(
            np.subtract(traces, sums.lost_traces)
        )

    def products(self, power: int, uncertainty: Floats) -> Floats:
        """sum_ij U_ij Q_ij. It takes a pass of its own, so that no Q_ij is ever held."""
        mixed = np.tensordot(uncertainty, self.mixing @ self.fitted.precision, 1)
        pairing = np.tensordot(self.mixing, mixed, ([0, 2], [0, 2]))

        def paired(arrays: Floats, weights: Floats) -> Floats:
            return (arrays @ np.tensordot(weights, arrays, 1).mT).sum(axis=0)

        def of_batch(arrays: Floats, _: Floats, gaps: _Lost | None) -> Floats:
            return paired(arrays, pairing) - (0 if gaps is None else paired(gaps[0], uncertainty))

        return self._total(power, of_batch)

    def _total(self, power: int, function: Callable[[Floats, Floats, _Lost | None], Any]) -> Any:
        layout, precision = self.layout, self.fitted.precision

        def of_batch(batch: Batch, white: Whitened) -> Any:
            arrays, gradients = _arrays(white, layout, precision), white.gradients
            if batch.weights is not None:
                arrays *= np.sqrt(batch.weights)
                gradients = gradients * np.sqrt(batch.weights)
            gaps = _lost(white, layout, batch.weights) if white.gaps else None
            return function(arrays.reshape(*arrays.shape[:2], -1), flat(gradients), gaps)

        system = replace(self.fitted.batched.system, weight_power=power, crossed=False)
        return system.total(of_batch, self.fitted.theta)


def _lost(white: Whitened, layout: Layout, weights: Floats | None) -> _Lost:
    changes, roots = gap_changes(white, layout), 1.0 if weights is None else np.sqrt(weights)
    moved = (changes.reached - changes.between_lost()).transpose(1, 3, 2, 0) * roots
    return moved.reshape(*moved.shape[:2], -1), flat(changes.lost.T * roots)


def _arrays(white: Whitened, layout: Layout, precision: Floats) -> Floats:
    """With G_r the whitened C^-1 D on response r: F' G_r + F Dw_r for each power and tau; then,
    if there are several responses, each F' G_r and each G_r."""
    count, responses = len(layout.dispersion_owner), len(layout.slots)
    owners = layout.beta_slices
    filled = white.gaps.filled_gradients(white.gradients, owners) if white.gaps else None
    if filled is None:
        mixed = precision[:, layout.beta_owner, None, None] * white.gradients
    else:
        mixed = np.tensordot(precision, filled, 1)
    arrays = np.empty((count + (count + responses) * (responses > 1), *white.gradients.shape))
    end = 0
    for r, (halves, beta) in enumerate(zip(white.pieces, owners, strict=True)):
        own = slice(end, end := end + len(halves))
        arrays[own] = halves.apply_transposed(mixed[r])
        if responses > 1:
            arrays[count:][own] = arrays[own]
        if filled is None:
            arrays[own, beta] += halves.apply(white.gradients[beta])
        else:
            arrays[own] += halves.apply(filled[r])
    if responses > 1:
        arrays[2 * count :] = mixed
    return arrays


def _mixing(layout: Layout, correlation: Floats) -> Floats:
    """The share of each of `_arrays` in each parameter's derivative, on each response."""
    owner, (a, b), responses = layout.dispersion_owner, layout.pairs, len(layout.slots)
    count, own, rho = len(owner), np.arange(len(owner)), np.arange(len(a))
    mixing = np.zeros((len(a) + count, count + (count + responses) * (responses > 1), responses))
    mixing[len(a) + own, own, owner] = 1
    if responses > 1:
        mixing[len(a) + own, count + own] = (correlation - np.eye(responses))[owner]
        mixing[rho, 2 * count + b, a] = mixing[rho, 2 * count + a, b] = 1
    return mixing
