"""Plots that check a likelihood model's distribution."""

import functools

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from pymcglm._errors import InputError, suggests_keywords
from pymcglm._repeat import repeat
from pymcglm.design.table import get_series
from pymcglm.design.values import level_label
from pymcglm.fit_protocol import LikelihoodFit, is_likelihood_fit
from pymcglm.likelihood.fitted import rowwise
from pymcglm.likelihood.model.loglik import Likelihood
from pymcglm.likelihood.solver.maximise import maximise
from pymcglm.plots import _canvas as canvas
from pymcglm.plots.diagnostics import normal_scores

_MOST_CURVES = 6


def _refitted_residuals(
    model: Likelihood, theta: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    drawn = model.simulated(theta, rng)
    best = maximise(drawn, theta)
    if best.stop != "converged":
        return np.full(len(model.scheme.values), np.nan)
    return np.sort(rowwise.residuals(drawn, best.theta, "quantile", rng.integers(2**32)))


@suggests_keywords
def envelope(fit: LikelihoodFit, *, draws: int = 199, seed: int | None = 0) -> Figure:
    """Quantile residuals in a pointwise 95% band, from data simulated from the fit and refitted.

    Unknown censoring limits cannot be simulated, so there the band is that of normal samples.
    """
    canvas.require(fit, is_likelihood_fit, "envelope")
    fit._check_converged("envelope")
    if fit._model.scheme.why_no_expansion:
        about = "normal samples"
        samples = np.array(repeat(lambda rng: np.sort(rng.normal(size=fit.nobs)), draws, seed))
    else:
        about = "refitted simulations"
        samples = np.array(
            repeat(functools.partial(_refitted_residuals, fit._model, fit._theta), draws, seed)
        )
    kept = samples[~np.isnan(samples).any(axis=1)]
    if len(kept) < 0.5 * draws:
        raise InputError(f"There is no envelope: {draws - len(kept)} of {draws} refits failed.")
    x, (low, middle, high) = normal_scores(fit.nobs), np.quantile(kept, [0.025, 0.5, 0.975], axis=0)
    figure, (axes,) = canvas.panels(fit, [fit._bound.response])
    about = f"95% of {len(kept)} {about}" + f"; {draws - len(kept)} failed" * (len(kept) < draws)
    axes.fill_between(x, low, high, color=canvas.GUIDE, alpha=0.25, linewidth=0, label=about)
    axes.plot(x, middle, color=canvas.GUIDE, linewidth=0.8)
    canvas.dots(axes, x, np.sort(fit.residuals("quantile").iloc[:, 0]))
    axes.set(xlabel="Normal quantile", ylabel="Quantile residual")
    axes.legend(frameon=False, fontsize=9, loc="upper left")
    return figure


@suggests_keywords
def kaplan_meier(fit: LikelihoodFit, by: str | None = None) -> Figure:
    """The Kaplan-Meier estimate, and the fitted survival averaged over the same rows.

    `by` gives each level of a column its own curves. By default that is the location's one
    column, if it has a few values.
    """
    canvas.require(fit, is_likelihood_fit, "Kaplan-Meier")
    bound, model = fit._bound, fit._model
    data = bound.evaluator.frame.iloc[bound.rows]
    columns = list(
        {name for node in model.location.needs() for name in bound.evaluator.columns(node)}
    )
    if by is None and len(columns) == 1 and data[columns[0]].nunique() <= _MOST_CURVES:
        by = columns[0]
    codes, levels = (
        pd.factorize(get_series(data, by), sort=True) if by else (np.zeros(len(data)), [""])
    )
    figure, (axes,) = canvas.panels(
        fit, ["Kaplan-Meier (steps) and the fit"], width=4.4 + 0.9 * bool(by)
    )
    for k, level in enumerate(levels):
        rows, colour = codes == k, f"C{k}" if by else canvas.DATA
        times, survival = product_limit(model, rows)
        axes.step(times, survival, where="post", color=colour, linewidth=1)
        margin = 0.1 * np.ptp(times)
        grid = np.linspace(times[0] - margin, times[-1] + margin, 100)
        curve = mean_survival(model, fit._theta, rows, grid)
        axes.plot(
            grid,
            curve,
            color=colour if by else canvas.MODEL,
            label=canvas.label(level_label(level), 14),
        )
    axes.set(xlabel=canvas.label(bound.response), ylabel="Share above this value", ylim=(0, 1.03))
    if by:
        figure.legend(
            title=canvas.label(by, 14), frameon=False, fontsize=9, loc="outside right center"
        )
    return figure


def product_limit(model: Likelihood, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the steps. Maxima are censored from below, so they are mirrored first."""
    sign = model.family._sign if model.scheme.mirrors else 1.0
    values, observed = sign * model.scheme.values[rows], model.scheme.observed[rows]
    curve = stats.ecdf(stats.CensoredData.right_censored(values, ~observed)).sf
    times, above = np.r_[curve.quantiles[0], curve.quantiles], np.r_[1, curve.probabilities]
    if sign > 0:
        return times, above
    return -np.r_[times[-1], times[:0:-1]], 1 - above[::-1]


def mean_survival(
    model: Likelihood, theta: np.ndarray, rows: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    (mean, scale), sign = model.location_and_scale(theta), model.family._sign
    tails = (model.family._below_and_above(sign * (t - mean[rows]) / scale[rows]) for t in grid)
    return np.array([pair[int(sign > 0)].mean() for pair in tails])
