"""Factor each response's covariance on one batch, and whiten everything by it.

Sigma = L L' with L = diag(scale) root. For a parameter i, dL = L F_i.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batches import Batch, ResponseBatch
from pymcglm.moments.estimator.gaps import Gaps, find_gaps
from pymcglm.moments.estimator.parameters import Layout, Slot
from pymcglm.moments.estimator.spaces import DenseSpace


@dataclass(frozen=True)
class Factored:
    """One response on one batch. Vectors are (m, B) and matrices are stacks."""

    mean: Floats
    slope: Floats  # d mean / d eta
    scale: Floats  # V^1/2
    root: Floats
    inverse_root: Floats
    lower: bool  # the side on which L is triangular
    omega: Floats | None  # only when a variance is added to V^1/2 Omega V^1/2
    halves: list[Floats]  # F, for each free power and then each tau
    space: DenseSpace

    def solve(self, vectors: Floats) -> Floats:
        """L^-1 times vectors."""
        return self.space.apply(self.inverse_root, vectors / self.scale)

    def solve_transposed(self, vectors: Floats) -> Floats:
        return self.space.apply(stacks.transpose(self.inverse_root), vectors) / self.scale

    def factor(self) -> Floats:
        return self.scale[:, None] * self.space.dense(self.root)

    def inverse_factor(self) -> Floats:
        return self.space.dense(self.inverse_root) / self.scale

    def variances(self) -> Floats:
        return self.scale**2 * self.space.row_products(self.root, self.root)


@dataclass(frozen=True)
class Piece:
    """Part of the whitened dC of one parameter: the matrix Y that acts on response `target`.

    With the true derivative, a parameter has the one piece F, on its own response. R's has a
    piece on every response.
    """

    parameter: int  # among the powers and taus
    target: int
    matrix: Floats


class Pieces(NamedTuple):
    """For each piece, its parameter's response and the response that it acts on."""

    owner: Ints
    target: Ints
    gather: Floats  # adds up each parameter's pieces


def index_pieces(layout: Layout, crossed: bool) -> Pieces:
    owner, count = layout.dispersion_owner, len(layout.slots) if crossed else 1
    parameter = np.repeat(np.arange(len(owner)), count)
    target = np.tile(np.arange(count), len(owner)) if crossed else owner
    return Pieces(owner[parameter], target, np.eye(len(owner))[:, parameter])


@dataclass(frozen=True)
class Whitened:
    """All the responses on one batch."""

    factored: list[Factored]
    residuals: Floats  # e, (R, m, B)
    gradients: Floats  # Dw, (betas, m, B)
    pieces: list[Piece]
    space: DenseSpace
    correlation: Floats  # Sigma_b
    gaps: Gaps | None = None

    def filled(self) -> "Whitened":
        """With the residuals of any missing cells predicted from the others."""
        return replace(self, residuals=self.gaps.fill(self.residuals)) if self.gaps else self


def whiten(batch: Batch, layout: Layout, theta: Floats, crossed: bool) -> Whitened:
    """e_r = L_r^-1 (y_r - mu_r), Dw_r = L_r^-1 D_r, and each F_i.

    `crossed` asks for R's derivatives between responses in place of the true ones.
    """
    residuals = np.empty((len(layout.slots), *batch.rows.shape))
    gradients = np.empty((layout.betas, *batch.rows.shape))
    factored = []
    for r, (data, slot) in enumerate(zip(batch.responses, layout.slots, strict=True)):
        own = factor_response(data, slot, theta, batch.space)
        residuals[r] = own.solve(_raw_residuals(data, slot, theta, own.mean))
        rate = own.slope / own.scale
        if batch.space.size == 1:  # whitening is then a product, which needs no second pass
            np.multiply(data.basis, rate * own.inverse_root[0], out=gradients[slot.beta])
        else:
            batch.space.apply(own.inverse_root, data.basis * rate, out=gradients[slot.beta])
        factored.append(own)
    halves = [(r, half) for r, own in enumerate(factored) for half in own.halves]
    correlation, gaps = layout.correlation(theta), None
    if not crossed:
        pieces = [Piece(i, r, half) for i, (r, half) in enumerate(halves)]
    else:
        pieces = _pieces_as_in_r(factored, halves, correlation)
    if batch.missing is not None:
        roots, scales = [own.inverse_root for own in factored], [own.scale for own in factored]
        gaps = find_gaps(roots, np.array(scales), batch.missing, np.linalg.inv(correlation))
    return Whitened(factored, residuals, gradients, pieces, batch.space, correlation, gaps).filled()


def factor_response(data: ResponseBatch, slot: Slot, theta: Floats, space: DenseSpace) -> Factored:
    """Sigma = diag(a) + V^1/2 Omega V^1/2 = L L', with h(Omega) = sum_d tau_d Z_d.

    F_i is the triangular half of L^-1 (dSigma/di) L^-T.
    """
    form, powers = slot.form, slot.powers(theta)
    eta = (theta[slot.beta] @ data.basis.reshape(len(data.basis), -1)).reshape(data.values.shape)
    if data.offset is not None:
        eta += data.offset
    mean = form.link.mean(eta)
    if not form.admits(mean):
        raise stacks.OutsideRegion
    variance = form.variance.product(mean, powers) * np.exp(-slot.log_centres @ powers)
    if data.trials is not None:
        variance /= data.trials
    predictor, slopes = data.predictor(theta[slot.tau])
    adds = form.variance.added_power is not None
    lower = adds or form.covariance.name != "inverse"
    if lower:
        omega, derivatives = form.covariance.omega(predictor, slopes)
        added = stacks.identity(len(mean)) * (form.variance.added(mean) / variance) if adds else 0
        root, inverse_root = stacks.cholesky(omega + added)
        whitened = [
            stacks.triangular_sandwich(inverse_root, derivative) for derivative in derivatives
        ]
    else:
        # The precision is G'G with G upper triangular, and the root is G^-1.
        inverse_root, root = map(stacks.transpose, stacks.cholesky(predictor))
        whitened = [-stacks.triangular_sandwich(stacks.transpose(root), z) for z in slopes]
    halves = []
    if form.fixed_power is None:
        for base, centre in zip(form.variance.bases, slot.log_centres, strict=True):
            rate = (np.log(base.value(mean)) - centre) / 2
            if adds:
                change = stacks.triangular_sandwich(inverse_root, omega * (rate[:, None] + rate))
                halves.append(stacks.half(change, lower))
            else:
                halves.append(stacks.multiply(inverse_root * rate, root))
    halves += [stacks.half(change, lower) for change in whitened]
    slope = mean if form.link.name == "log" else form.link.slope(eta)
    return Factored(
        mean,
        slope,
        np.sqrt(variance),
        root,
        inverse_root,
        lower,
        omega if adds else None,
        halves,
        space,
    )


def _pieces_as_in_r(
    factored: list[Factored], halves: list[tuple[int, Floats]], correlation: Floats
) -> list[Piece]:
    """R's block (r, s) of dC is rho_rs L_r' Phi(L_r^-T dSigma_r L_r^-1) L_s."""
    precision = np.linalg.inv(correlation)
    # K = L^-T L turns the whitened F + F' into L^-T dSigma L^-1.
    turns = [stacks.multiply(stacks.transpose(f.inverse_factor()), f.factor()) for f in factored]
    ends = [stacks.multiply(f.factor(), stacks.transpose(f.inverse_factor())) for f in factored]
    pieces = []
    for i, (r, half) in enumerate(halves):
        own = factored[r]
        inner = stacks.half(stacks.sandwich(turns[r], half + stacks.transpose(half)), lower=True)
        front = stacks.multiply(own.inverse_factor(), stacks.transpose(own.factor()), inner)
        row = [
            half if s == r else correlation[r, s] * stacks.multiply(front, end)
            for s, end in enumerate(ends)
        ]
        mixed = np.tensordot(precision, np.array(np.broadcast_arrays(*row)), 1)
        pieces += [Piece(i, target, matrix) for target, matrix in enumerate(mixed)]
    return pieces


def _raw_residuals(data: ResponseBatch, slot: Slot, theta: Floats, mean: Floats) -> Floats:
    """Subtracting a large intercept first is exact, so the slopes keep their digits."""
    beta = theta[slot.beta]
    if slot.form.link.name != "identity" or abs(beta[0]) < 1e4 * np.ptp(data.values):
        return data.values - mean
    raw = data.values - beta[0] * data.basis[0] - np.tensordot(beta[1:], data.basis[1:], 1)
    return raw if data.offset is None else raw - data.offset
