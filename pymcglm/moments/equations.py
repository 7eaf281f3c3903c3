"""The quasi-score and Pearson functions and their sensitivities; docs/methods.md has the algebra.

`batch_sums` is a pure function of one batch and the parameters. Everything else sees only totals.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from pymcglm._arrays import Floats, Ints
from pymcglm._threads import thread_map
from pymcglm.moments import stacks
from pymcglm.moments.batches import Batch
from pymcglm.moments.census import Census
from pymcglm.moments.layout import Layout
from pymcglm.moments.whitening import Whitened, whiten

T = TypeVar("T")

_WORTH_THREADS = 300_000
LARGE_BLOCK = 600  # above this, BLAS uses the cores better than threads over batches do


class Additive:
    """A dataclass of sums over blocks."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Sums(Additive):
    """Weighted sums over blocks, except those named plain. Y is a piece, on response t."""

    rows: float
    log_determinant: float  # of the Sigma_r
    residual_gram: Floats  # e_r' e_s
    cross: Floats  # Dw' e_s
    gram: Floats  # Dw' Dw
    plain_gram: Floats
    traces: Floats  # tr Y
    plain_traces: Floats
    quadratic: Floats  # e_s' Y e_t
    inner: Floats  # tr(Y_a Y_b')
    product: Floats  # tr(Y_a Y_b)
    plain_leverage: Floats  # (Y Dw_t)' Dw, the pieces one below another


@dataclass(frozen=True)
class Equations:
    """The estimating functions at one point, and minus their expected derivatives."""

    theta: Floats
    psi: Floats
    beta_information: Floats  # J
    lambda_information: Floats  # -S_lambda
    deviance: float  # -2 times the Gaussian log-density, without its constant
    sums: Sums


def flat(vectors: Floats) -> Floats:
    return vectors.reshape(len(vectors), -1)


def batch_sums(white: Whitened, layout: Layout, weights: Floats | None) -> Sums:
    size, count = white.residuals.shape[1:]
    block_weights = np.ones(count) if weights is None else weights
    residuals, gradients = flat(white.residuals), flat(white.gradients)
    weighted = residuals if weights is None else flat(white.residuals * weights)
    plain_gram = gradients @ gradients.T
    apply, pieces = white.space.apply, white.pieces
    quadratic = np.array([apply(y.matrix, white.residuals[y.target]).ravel() for y in pieces])
    # Filled in place and multiplied once: this product is most of the cost of many responses.
    owns = [white.gradients[layout.slots[y.target].beta] for y in pieces]
    moved, end = np.empty((sum(map(len, owns)), size, count)), 0
    for piece, own in zip(pieces, owns, strict=True):
        apply(piece.matrix, own, out=moved[end : (end := end + len(own))])
    matrices = np.array(np.broadcast_arrays(*(piece.matrix for piece in white.pieces)))
    shared = matrices.shape[-1] == 1
    matrix_weights = block_weights.sum(keepdims=True) if shared else block_weights
    multiplicity = white.space.multiplicity
    counted = matrices * (multiplicity[:, None, None] * matrix_weights)
    traces = np.einsum("aiib,i->ab", matrices, multiplicity)
    logs = sum(
        np.log(own.scale).sum(axis=0) + multiplicity @ np.log(stacks.diagonal(own.root))
        for own in white.factored
    )
    return Sums(
        rows=size * block_weights.sum(),
        log_determinant=2 * float(np.dot(logs, block_weights)),
        residual_gram=weighted @ residuals.T,
        cross=gradients @ weighted.T,
        gram=plain_gram if weights is None else flat(white.gradients * weights) @ gradients.T,
        plain_gram=plain_gram,
        traces=traces @ matrix_weights,
        plain_traces=traces.sum(axis=1) * (count if shared else 1),
        quadratic=quadratic @ weighted.T,
        inner=flat(counted) @ flat(matrices).T,
        product=flat(counted) @ flat(matrices.swapaxes(1, 2)).T,
        plain_leverage=flat(moved) @ gradients.T,
    )


@dataclass(frozen=True)
class System:
    """A model's batches and layout, with the choices that define its equations."""

    batches: Sequence[Batch]
    layout: Layout
    correct: bool
    crossed: bool  # R's derivatives between responses
    census: Census
    weight_power: int = 1  # 0 ignores the weights, and 2 gives the variability

    @cached_property
    def pieces(self) -> tuple[Ints, Ints, Ints]:
        """Each piece's parameter, that parameter's response, and the response it acts on."""
        owner, count = self.layout.dispersion_owner, len(self.layout.slots)
        if not self.crossed:
            return np.arange(len(owner)), owner, owner
        parameter = np.repeat(np.arange(len(owner)), count)
        return parameter, owner[parameter], np.tile(np.arange(count), len(owner))

    @cached_property
    def gather(self) -> Floats:
        """The matrix that adds up each parameter's pieces."""
        return np.eye(len(self.layout.dispersion_owner))[:, self.pieces[0]]

    @property
    def weighted(self) -> bool:
        return self.batches[0].weights is not None

    def each(self, function: Callable[[Batch, Whitened], T], theta: Floats) -> list[T]:
        """Apply a function to every batch, whitened at theta."""

        def of_batch(batch: Batch) -> T:
            if batch.weights is not None and self.weight_power != 1:
                batch = replace(batch, weights=batch.weights**self.weight_power)
            with np.errstate(all="ignore"):
                return function(batch, whiten(batch, self.layout, theta, self.crossed))

        work = sum(batch.rows.size for batch in self.batches) * self.layout.betas
        if len(self.batches) == 1 or work < _WORTH_THREADS or self.census.largest > LARGE_BLOCK:
            return [of_batch(batch) for batch in self.batches]
        return thread_map(of_batch, self.batches)

    def total(self, function: Callable[[Batch, Whitened], Any], theta: Floats) -> Any:
        return functools.reduce(operator.add, self.each(function, theta))

    def sums(self, theta: Floats) -> Sums:
        layout = self.layout
        return self.total(lambda batch, white: batch_sums(white, layout, batch.weights), theta)

    def at(self, theta: Floats) -> Equations:
        """The equations at a point that is known to be valid."""
        return self.assemble(self.sums(theta), theta)

    def evaluate(self, theta: Floats) -> Equations | None:
        """The equations, or None outside the valid region."""
        try:
            stacks.cholesky(self.layout.correlation(theta)[:, :, None])
            with np.errstate(all="ignore"):
                equations = self.at(theta)
        except (stacks.OutsideRegion, np.linalg.LinAlgError):
            return None
        parts = equations.psi, equations.beta_information, equations.lambda_information
        return equations if all(np.isfinite(part).all() for part in parts) else None

    def assemble(self, sums: Sums, theta: Floats) -> Equations:
        layout, (_, owner, target) = self.layout, self.pieces
        correlation = layout.correlation(theta)
        precision = np.linalg.inv(correlation)
        by_beta = precision[layout.beta_owner]
        information = by_beta[:, layout.beta_owner] * sums.gram
        on_own = owner == target
        between = precision @ sums.residual_gram @ precision - sums.rows * precision
        of_pieces = np.sum(precision[owner] * sums.quadratic, axis=1) - on_own * sums.traces
        psi_lambda = 2 * np.concatenate([between[layout.pairs], self.gather @ of_pieces])
        if self.correct:
            psi_lambda += self.correction(sums, precision, invert_information(information))
        deviance = (
            sums.log_determinant
            + sums.rows * np.linalg.slogdet(correlation)[1]
            + np.sum(precision * sums.residual_gram)
        )
        psi = np.concatenate([np.sum(by_beta * sums.cross, axis=1), psi_lambda])
        sensitivity = self._lambda_information(sums, correlation, precision)
        return Equations(theta, psi, information, sensitivity, float(deviance), sums)

    def correction(self, sums: Sums, precision: Floats, beta_covariance: Floats) -> Floats:
        """tr(J^-1 D' W_i D) for each rho, power and tau."""
        layout, (_, owner, target) = self.layout, self.pieces
        membership = np.eye(len(layout.slots))[layout.beta_owner]
        leverage = membership.T @ (beta_covariance * sums.plain_gram) @ membership
        pieces, rows = np.nonzero(target[:, None] == layout.beta_owner)
        by_response = (sums.plain_leverage * beta_covariance[rows]) @ membership
        of_rows = np.sum(by_response * precision[owner[pieces]], axis=1)
        of_pairs = (precision @ leverage @ precision)[layout.pairs]
        return 2 * np.concatenate([of_pairs, self.gather @ np.bincount(pieces, of_rows)])

    def _lambda_information(self, sums: Sums, correlation: Floats, precision: Floats) -> Floats:
        (a, b), (_, owner, target) = self.layout.pairs, self.pieces
        of_a, of_b = precision[a], precision[b]
        rho_rho = sums.rows * (of_a[:, a] * of_b[:, b] + of_a[:, b] * of_b[:, a])
        at_a, at_b = a[:, None] == target, b[:, None] == target
        rho_piece = (at_a * of_b[:, owner] + at_b * of_a[:, owner]) * sums.traces
        mutual = (target[:, None] == owner) & (owner[:, None] == target)
        coupling = precision[owner][:, owner] * correlation[target][:, target]
        own = self.gather @ (mutual * sums.product + coupling * sums.inner) @ self.gather.T
        mixed = rho_piece @ self.gather.T
        return 2 * np.vstack([np.hstack([rho_rho, mixed]), np.hstack([mixed.T, own])])


def solve_information(information: Floats, right: Floats) -> Floats:
    """Solve with a positive definite matrix of any units; LinAlgError if it is singular."""
    diagonal = information.diagonal()
    if not diagonal.min() > 0 or not np.isfinite(information).all():
        raise np.linalg.LinAlgError("singular information")
    scale = diagonal**-0.5
    scaled = information * (scale[:, None] * scale)
    scale = scale if right.ndim == 1 else scale[:, None]
    root, solution, failure = lapack.dposv(scaled, scale * right, lower=True)
    if failure or root.diagonal().min() < 1e-7:
        raise np.linalg.LinAlgError("singular information")
    return scale * solution


def invert_information(information: Floats) -> Floats:
    inverse = solve_information(information, np.eye(len(information)))
    return (inverse + inverse.T) / 2
