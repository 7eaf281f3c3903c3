"""Factor each response's covariance on one batch, and whiten everything by it.

Sigma = L L' with L = diag(scale) root. For a parameter i, dL = L F_i.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymcglm._arrays import Floats, Ints, record
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch, ResponseBatch
from pymcglm.moments.estimator.common_basis import CommonBasis
from pymcglm.moments.estimator.gaps import Gaps, find_gaps
from pymcglm.moments.estimator.information import invert_correlation
from pymcglm.moments.estimator.parameters import Layout, Slot
from pymcglm.moments.factors.base import Dispersion, Halves, Root, Space
from pymcglm.moments.factors.dense import DenseHalves, DenseRoot


@record
class Factored:
    """One response on one batch. Vectors are (m, B)."""

    mean: Floats
    slope: Floats  # d mean / d eta
    scale: Floats  # V^1/2
    added: Floats | None  # a / V
    root: Root
    log_scale: Floats | None = None  # if it came at no cost

    def solve(self, vectors: Floats) -> Floats:
        """L^-1 times vectors."""
        return self.root.solve(vectors / self.scale)

    def solve_transposed(self, vectors: Floats) -> Floats:
        return self.root.solve_transposed(vectors) / self.scale

    def variances(self) -> Floats:
        return self.scale**2 * self.root.variances()

    @property
    def dense(self) -> DenseRoot:
        """For work on a block's entries, which runs on `BatchedModel.dense`."""
        assert isinstance(self.root, DenseRoot)
        return self.root

    def factor(self) -> Floats:
        return self.scale[:, None] * self.dense.space.dense(self.dense.matrix)

    def inverse_factor(self) -> Floats:
        return self.dense.space.dense(self.dense.inverse) / self.scale


class Pieces(NamedTuple):
    """A piece is part of the whitened dC of a power or tau: a matrix that acts on one response.

    With the true derivative, a parameter has the one piece F, on its own response. R's has a
    piece on every response. They are listed by the response that they act on.
    """

    owner: Ints  # the response of its parameter
    target: Ints  # the response that it acts on
    gather: Floats  # adds up each parameter's pieces


def index_pieces(layout: Layout, crossed: bool) -> Pieces:
    owner, count = layout.dispersion_owner, len(layout.slots) if crossed else 1
    parameter = np.tile(np.arange(len(owner)), count)
    target = np.repeat(np.arange(count), len(owner)) if crossed else owner
    return Pieces(owner[parameter], target, np.eye(len(owner))[:, parameter])


@record
class Whitened:
    """All the responses on one batch."""

    factored: list[Factored]
    residuals: Floats  # e, (R, m, B)
    held_gradients: Floats | CommonBasis
    pieces: list[Halves]  # those that act on each response
    space: Space
    correlation: Floats  # Sigma_b
    precision: Floats  # its inverse
    gaps: Gaps | None = None

    @cached_property
    def gradients(self) -> Floats:
        """Dw, (betas, m, B)."""
        held = self.held_gradients
        return held.gradients() if isinstance(held, CommonBasis) else held

    @cached_property
    def traces(self) -> Floats:
        """Of each piece, in each block."""
        return stacks.joined([halves.traces() for halves in self.pieces])

    def filled(self) -> "Whitened":
        """With the residuals of any missing cells predicted from the others."""
        return replace(self, residuals=self.gaps.fill(self.residuals)) if self.gaps else self


def whiten(batch: Batch, layout: Layout, theta: Floats, crossed: bool) -> Whitened:
    """e_r = L_r^-1 (y_r - mu_r), Dw_r = L_r^-1 D_r, and each F_i.

    `crossed` asks for R's derivatives between responses in place of the true ones.
    """
    residuals = np.empty((len(layout.slots), *batch.rows.shape))
    factored = []
    for data, slot, out in zip(batch.responses, layout.slots, residuals, strict=True):
        factored.append(own := factor_response(data, slot, theta, batch.space))
        raw = _raw_residuals(data, slot, theta, own.mean)
        own.root.solve(raw / own.scale if slot.form.variance.bases else raw, out)
    gradients = _gradients(batch, layout, factored)
    correlation, gaps = layout.correlation(theta), None
    precision = invert_correlation(correlation)
    if crossed:
        pieces = _pieces_as_in_r(factored, correlation, precision)
    else:
        pieces = [own.root.halves for own in factored]
    if batch.missing is not None:
        roots, scales = [own.dense.inverse for own in factored], [own.scale for own in factored]
        gaps = find_gaps(roots, scales, batch.missing, precision)
    return Whitened(
        factored, residuals, gradients, pieces, batch.space, correlation, precision, gaps
    ).filled()


def _gradients(batch: Batch, layout: Layout, factored: list[Factored]) -> Floats | CommonBasis:
    if batch.basis_products is not None:
        gains = np.concatenate([own.solve(own.slope) for own in factored])
        return CommonBasis(batch.responses[0].basis[:, 0], batch.basis_products, gains)
    gradients = np.empty((layout.betas, *batch.rows.shape))
    for data, slot, own in zip(batch.responses, layout.slots, factored, strict=True):
        if slot.form.link.name == "identity" and not slot.form.variance.bases:
            own.root.solve(data.basis, gradients[slot.beta])
        else:
            own.root.solve_scaled(data.basis, own.slope / own.scale, gradients[slot.beta])
    return gradients


def factor_response(data: ResponseBatch, slot: Slot, theta: Floats, space: Space) -> Factored:
    """Sigma = diag(a) + V^1/2 Omega V^1/2 = L L', with h(Omega) = sum_d tau_d Z_d."""
    form, powers = slot.form, slot.powers(theta)
    eta = (theta[slot.beta] @ data.basis.reshape(len(data.basis), -1)).reshape(data.values.shape)
    if data.offset is not None:
        eta += data.offset
    mean = form.link.mean(eta)
    if not form.admits(mean):
        raise stacks.OutsideRegion
    added, rates, log_scale, by_log = None, [], None, form.link.name == "log"
    if form.fixed_power is None:
        for base, centre in zip(form.variance.bases, slot.log_centres, strict=True):
            logs = eta if by_log and base.name == "mu" else np.log(base.value(mean))
            rates.append((logs - centre) * 0.5)
        terms = [power * rate for power, rate in zip(powers.tolist(), rates, strict=True)]
        log_scale = sum(terms[1:], terms[0])
        if data.trials is not None:
            log_scale -= np.log(data.trials) / 2
        scale = np.exp(log_scale)
        variance = scale * scale
    else:
        variance = form.variance.product(mean, powers)
        if data.trials is not None:
            variance /= data.trials
        scale = np.sqrt(variance) if form.variance.bases else variance
    if form.variance.added_power is not None:
        added = form.variance.added(mean) / variance
    dispersion = Dispersion(form.covariance, theta[slot.tau], added, rates)
    root = space.factor(data.matrices, data.kernels, dispersion)
    slope = mean if by_log else form.link.slope(eta)
    return Factored(mean, slope, scale, added, root, log_scale)


def _pieces_as_in_r(
    factored: list[Factored], correlation: Floats, precision: Floats
) -> list[Halves]:
    """R's block (r, s) of dC is rho_rs L_r' Phi(L_r^-T dSigma_r L_r^-1) L_s."""
    factors, inverses = [f.factor() for f in factored], [f.inverse_factor() for f in factored]
    ends = stacks.multiply(np.array(factors), stacks.transpose(np.array(inverses)))
    rows = []
    for r, (own, factor, inverse) in enumerate(zip(factored, factors, inverses, strict=True)):
        halves = stacks.joined(own.dense.halves.parts)
        # K = L^-T L turns the whitened F + F' into L^-T dSigma L^-1.
        turn = stacks.multiply(stacks.transpose(inverse), factor)
        inner = stacks.half(stacks.sandwich(turn, halves + stacks.transpose(halves)), lower=True)
        front = stacks.multiply(inverse, stacks.transpose(factor), inner)
        row = np.empty((len(ends), *front.shape))
        for s, end in enumerate(ends):
            row[s] = halves if s == r else stacks.multiply(front, correlation[r, s] * end)
        rows.append(row)
    whole = np.concatenate(rows, axis=1)
    pieces = (precision @ whole.reshape(len(whole), -1)).reshape(whole.shape)
    return [DenseHalves(factored[0].dense.space, [acting]) for acting in pieces]


def _raw_residuals(data: ResponseBatch, slot: Slot, theta: Floats, mean: Floats) -> Floats:
    """Subtracting a large intercept first is exact, so the slopes keep their digits."""
    beta = theta[slot.beta]
    if slot.form.link.name != "identity" or abs(beta[0]) < 1e4 * data.spread:
        return data.values - mean
    raw = data.values - beta[0] * data.basis[0] - np.tensordot(beta[1:], data.basis[1:], 1)
    return raw if data.offset is None else raw - data.offset
