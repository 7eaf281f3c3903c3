"""All that inference needs from a fit: estimates, their covariance, and the terms."""

from collections.abc import Callable, Sequence
from dataclasses import field
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymcglm._arrays import Bools, Floats, Ints, record
from pymcglm._errors import listing, warn
from pymcglm._implicit import AnyMatrix
from pymcglm.design.evaluate import Evaluator, Total
from pymcglm.design.linear import LinearPredictor
from pymcglm.design.links import Link
from pymcglm.design.rank import invert_triangular
from pymcglm.design.syntax import Node
from pymcglm.inference.parameters import Parameter

_VANISHING = 1e-10  # as a share of the model-based variance


@cache
def _text() -> Any:
    """pandas' dtype for text. Given, it spares pandas the inference."""
    return pd.Index([""]).dtype


@record
class MeanModel:
    """One response's regression, and where its coefficients lie among the parameters."""

    response: str
    predictor: LinearPredictor
    link: Link
    positions: slice
    prefix: str = ""  # before its terms' labels, when it is the regression of a dispersion
    # If the fit keeps missing responses: the rows of `predictor`, and what such a row must have.
    rows: Ints | None = None
    needs: Sequence[Node] = ()


def left_out_notes(means: Sequence[MeanModel]) -> list[str]:
    owners: dict[tuple[str, ...], list[str]] = {}
    for mean in means:
        if names := tuple(mean.prefix + name for name in mean.predictor.left_out):
            owners.setdefault(names, []).append(mean.response)
    return [
        f"Left out of the model of {', '.join(responses)}, as aliased by an empty cell or a nested "
        f"factor: {listing(names, 20)}."
        for names, responses in owners.items()
    ]


@record
class Reference:
    """The F distribution for a contrast: `of` gives the denominator df and a scale for F."""

    label: str
    of: Callable[[Floats], tuple[float, float]]
    by_default: bool = False
    of_each: Callable[[Floats], Floats] | None = None  # many rows' own df, faster than one by one


@record
class Caution:
    """How to tell that the design is too small for the usual tests, and what to use then."""

    df: Callable[[Floats], Floats]  # each row's df for error, roughly
    covers: int  # the leading parameters, to whose tests it applies
    advice: str
    despite_f: bool = False  # the covariance is too small, so F does not mend the test


@record
class Contrast:
    """Linear functions of the working parameters, and their estimates less the null values."""

    rows: Floats
    values: Floats

    def _used(self) -> Bools:
        """The columns to factor, which are at least as many as the rows."""
        used = np.asarray(self.rows.any(axis=0))
        return used | (used.sum() < len(self.rows))

    def orthonormal(self) -> "Contrast":
        """The same hypothesis; each row is also made orthogonal to those before it."""
        used, rows = self._used(), np.zeros_like(self.rows)
        basis, triangle = np.linalg.qr(self.rows[:, used].T)
        rows[:, used] = basis.T
        return Contrast(rows, linalg.solve_triangular(triangle.T, self.values, lower=True))

    def rounding(self) -> float:
        """How far rounding may move the orthonormal values, as a share of their size or of 1."""
        inverse = invert_triangular(np.linalg.qr(self.rows[:, self._used()].T)[1]).T
        sizes = np.abs(self.values) + np.linalg.norm(self.rows, axis=1)
        error = np.finfo(float).eps * (np.abs(inverse) @ sizes).max()
        return float(error / max(np.abs(inverse @ self.values).max(), 1))

    def __getitem__(self, which: slice) -> "Contrast":
        return Contrast(self.rows[which], self.values[which])


@record
class Estimates:
    """The reported parameters are `values`, with covariance jacobian @ covariance @ jacobian'.

    The working parameters have standard errors near 1 and are far from collinear, so tests stay
    accurate where the reported covariance is too ill conditioned to invert.
    """

    parameters: Sequence[Parameter]
    values: Floats
    jacobian: AnyMatrix
    covariance: AnyMatrix
    covariance_label: str
    reference: Reference
    means: Sequence[MeanModel]
    evaluator: Evaluator
    rows: Ints  # of the evaluator's frame; for data on workers, both are only a sample
    total: Total
    used: int
    given: int
    warnings: Sequence[str]
    exact_f: bool  # the model is the classical linear one, whose F tests are exact
    model_based: AnyMatrix | None = None  # the covariance that a robust one has replaced
    caution: Caution | None = None
    # Every use of `total` goes through this, by name, for a fit that is saved without its rows.
    recall: Callable[[str, Callable[[], Any]], Any] = field(default=lambda key, compute: compute())

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index([parameter.name for parameter in self.parameters], dtype=_text())

    @cached_property
    def _is_rho(self) -> Bools:
        """The estimated rhos, which are their own working parameters, and may be thousands."""
        return np.array([each.kind == "rho" and each.fixed is None for each in self.parameters])

    def parameter_rows(self) -> tuple[Floats, Ints]:
        """Rows of the Jacobian, and the one for each parameter. The first rho stands for all, as
        they have one reference distribution."""
        first, kept = self._is_rho.argmax(), ~self._is_rho
        kept[first] = True
        places = np.cumsum(kept) - 1
        return self.jacobian[kept], np.where(kept, places, places[first])

    def units(self) -> Floats:
        """Each parameter's standard error, roughly."""
        return np.sqrt(self.jacobian**2 @ np.ones(self.jacobian.shape[1]))

    @cached_property
    def reported_variances(self) -> Floats:
        # A NaN block, from a failed fit, must not spread to the rest through zeros.
        is_rho, working = self._is_rho, self.covariance.diagonal()
        rows = self.jacobian[~is_rho]
        own, covariance = _on_used(rows, self.covariance)
        variances = self.jacobian.diagonal() ** 2 * working
        of_rows = np.sum(own @ np.where(np.isnan(covariance), 0, covariance) * own, axis=1)
        variances[~is_rho] = np.where(self.vanishes(rows), np.nan, of_rows)
        return np.where(np.isnan(working), np.nan, variances)

    @cached_property
    def reported_covariance(self) -> Floats:
        unknown = np.isnan(self.reported_variances)
        covariance = self.jacobian @ (self.jacobian @ np.nan_to_num(np.asarray(self.covariance))).T
        covariance[unknown] = covariance[:, unknown] = np.nan
        covariance = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, self.reported_variances)
        return covariance

    def rows_of(self, mean: MeanModel) -> Ints:
        return self.rows if mean.rows is None else mean.rows

    def contrast(self, matrix: Floats, null: Floats | float = 0.0) -> Contrast:
        return Contrast(matrix @ self.jacobian, matrix @ self.values - null)

    def select(self, positions: Sequence[int] | Ints) -> Contrast:
        """The hypothesis that these parameters are zero."""
        index = np.asarray(positions, dtype=np.intp)
        return Contrast(self.jacobian[index], self.values[index])

    def of_mean(self, mean: MeanModel, matrix: Floats) -> Contrast:
        """A contrast of one response's coefficients."""
        return Contrast(
            matrix @ self.jacobian[mean.positions], matrix @ self.values[mean.positions]
        )

    def variance(self, rows: Floats) -> Floats:
        own, covariance = _on_used(rows, self.covariance)
        return own @ covariance @ own.T

    def standard_errors(self, rows: Floats) -> Floats:
        errors = square_root(_variances(rows, self.covariance))
        return np.where(self.vanishes(rows), np.nan, errors)

    def vanishes(self, rows: Floats) -> Bools:
        """For each row, whether its robust variance is a rounded zero, which estimates nothing."""
        if self.model_based is None:
            return np.zeros(len(rows), bool)
        rounding = 1e-15 * _variances(*map(np.abs, _on_used(rows, self.covariance)))
        floor = _VANISHING * _variances(rows, self.model_based) + rounding
        return _variances(rows, self.covariance) < floor

    def explain_vanishing(self, rows: Floats) -> list[str]:
        """If some rows have no standard error, warn of the reason and return it as a note."""
        if not self.vanishes(rows).any():
            return []
        reason = (
            f"Some standard errors are NaN, because the covariance ({self.covariance_label}) is "
            "zero for them: the fit passes through every cluster that informs those estimates, as "
            "when an arm is one cluster. That needs several clusters in each arm."
        )
        warn(reason)
        return [reason]


def _on_used(rows: Floats, covariance: AnyMatrix) -> tuple[Floats, Floats]:
    """Both, on the parameters that the rows involve."""
    used = np.flatnonzero(rows.any(axis=0))
    return rows[:, used], covariance[np.ix_(used, used)]


def _variances(rows: Floats, covariance: AnyMatrix) -> Floats:
    own, block = _on_used(rows, covariance)
    return np.sum(own @ block * own, axis=1)


def square_root(variances: Floats) -> Floats:
    """NaN for a negative variance, which only R's convention gives."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def stack(contrasts: Sequence[Contrast]) -> Contrast:
    return Contrast(
        np.concatenate([each.rows for each in contrasts]),
        np.concatenate([each.values for each in contrasts]),
    )
