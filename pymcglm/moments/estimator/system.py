"""A model's batches and parameters, as a function from a point to its equations."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm._implicit import AnyMatrix
from pymcglm._threads import thread_map
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.estimating_functions import bias_correction, deviance, pearson
from pymcglm.moments.estimator.information import invert_correlation, invert_information, is_finite
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.pseudo_likelihood import Anchor
from pymcglm.moments.estimator.restriction import Restriction
from pymcglm.moments.estimator.sensitivity import beta_information, lambda_information
from pymcglm.moments.estimator.sums import Sums, batch_sums, score_sums
from pymcglm.moments.estimator.whitening import Pieces, Whitened, index_pieces, whiten
from pymcglm.moments.model.census import Census

T = TypeVar("T")

_WORTH_THREADS = 300_000
LARGE_BLOCK = 600  # above this, BLAS uses the cores better than threads over batches do


@record
class Equations:
    """The estimating functions at one point, and minus their expected derivatives."""

    theta: Floats
    psi: Floats
    beta_information: Floats  # J
    lambda_information: AnyMatrix  # -S_lambda
    deviance: float  # -2 times the Gaussian log-density, without its constant
    sums: Sums
    bread: Floats | None  # J^-1, if the bias correction needed it
    correction: Floats | float  # the bias correction, which psi_lambda includes


@record
class System:
    """A model's batches and layout, with the choices that define its equations."""

    batches: Sequence[Batch]
    layout: Layout
    correct: bool
    crossed: bool  # R's derivatives between responses
    census: Census
    restriction: Restriction
    weight_power: int = 1  # 0 ignores the weights, and 2 gives the variability
    anchor: Anchor | None = None  # with one, the equations are those of the pseudo-likelihood

    @cached_property
    def pieces(self) -> Pieces:
        return index_pieces(self.layout, self.crossed)

    @property
    def weighted(self) -> bool:
        return self.batches[0].weights is not None

    def free(self, theta: Floats, powers: bool = True) -> AnyMatrix:
        """The directions in which lambda is estimated, as columns. Without `fixed`, all are."""
        return self.restriction.free(self.layout, theta, powers)

    def each(self, function: Callable[[Batch, Whitened], T], theta: Floats) -> list[T]:
        """Apply a function to every batch, whitened at theta."""

        def of_batch(batch: Batch) -> T:
            if batch.weights is not None and self.weight_power != 1:
                batch = replace(batch, weights=batch.weights**self.weight_power)
            with np.errstate(all="ignore"):
                if self.anchor is not None:
                    return function(batch, self.anchor.whiten(batch, self.layout, theta))
                return function(batch, whiten(batch, self.layout, theta, self.crossed))

        if len(self.batches) == 1:
            return [of_batch(self.batches[0])]
        work = sum(batch.rows.size for batch in self.batches) * self.layout.betas
        if work < _WORTH_THREADS or self.census.largest > LARGE_BLOCK:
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
        """The equations under the restriction, or None outside the valid region."""
        try:
            with np.errstate(all="ignore"):
                theta = self.restriction.impose(self.layout, theta)
                self._valid_correlation(theta)
                equations = self.at(theta)
        except (stacks.OutsideRegion, np.linalg.LinAlgError):
            return None
        parts = equations.psi, equations.beta_information, equations.lambda_information
        return equations if all(map(is_finite, parts)) else None

    @cached_property
    def drift(self) -> float:
        """About the share of a step by which `nearby` misses psi; infinite if it does not apply."""
        if len(self.restriction) or self.anchor is not None or self.census.has_gaps:
            return np.inf
        return self.layout.betas / max(self.census.blocks, 1)

    def nearby(self, known: Equations, theta: Floats) -> Equations | None:
        """psi at theta, with the bias correction and all else as at a known point; or None outside
        the valid region."""
        layout = self.layout
        try:
            with np.errstate(all="ignore"):
                precision = invert_correlation(self._valid_correlation(theta))
                sums = self.total(lambda part, own: score_sums(own, layout, part.weights), theta)
                psi_lambda = pearson(sums, layout, self.pieces, precision) + known.correction
        except (stacks.OutsideRegion, np.linalg.LinAlgError):
            return None
        psi = np.concatenate([sums.quasi_score, psi_lambda])
        return replace(known, theta=theta, psi=psi) if is_finite(psi) else None

    def _valid_correlation(self, theta: Floats) -> Floats:
        correlation = self.layout.correlation(theta)
        if len(correlation) > 1:
            stacks.cholesky(correlation[:, :, None])
        return correlation

    def assemble(self, sums: Sums, theta: Floats) -> Equations:
        layout, pieces, correlation = self.layout, self.pieces, self.layout.correlation(theta)
        precision = invert_correlation(correlation)
        information = beta_information(sums, layout, precision)
        bread = None
        correction: Floats | float = 0.0
        if self.correct and self.anchor:
            tilted = self.anchor.bread(sums, layout, precision)
            correction = bias_correction(sums, layout, pieces, precision, tilted)
        elif self.correct:
            bread = invert_information(information)
            correction = bias_correction(sums, layout, pieces, precision, bread)
        psi_lambda = pearson(sums, layout, pieces, precision) + sums.lost_traces + correction
        psi = self.restriction.reduce(layout, theta, np.concatenate([sums.quasi_score, psi_lambda]))
        sensitivity = lambda_information(sums, layout, pieces, correlation, precision)
        return Equations(
            theta,
            psi,
            information,
            sensitivity,
            deviance(sums, correlation, precision),
            sums,
            bread,
            correction,
        )
