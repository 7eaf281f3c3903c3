"""Plots that check a fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from pymcglm._errors import InputError, suggests_keywords, unknown
from pymcglm.design.matrix import Term
from pymcglm.design.syntax import Name
from pymcglm.design.values import as_factor, take
from pymcglm.fit_protocol import MomentFit, is_moment_fit
from pymcglm.inference.estimable import WHY_NOT
from pymcglm.inference.estimates import MeanModel
from pymcglm.moments.fitted import rowwise
from pymcglm.plots import _canvas as canvas
from pymcglm.plots._canvas import GUIDE, MODEL, Responses


def _bins(rows: int) -> int:
    return int(np.clip(rows // 12, 3, 20))


def normal_scores(count: int) -> np.ndarray:
    return special.ndtri((np.arange(1, count + 1) - 0.375) / (count + 0.25))


@suggests_keywords
def residuals(fit: Any, response: Responses = None) -> Figure:
    """Pearson residuals, or a likelihood model's quantile ones, against the fitted values."""
    names, kind = (
        canvas.with_rows(fit, response),
        "pearson" if is_moment_fit(fit) else "quantile",
    )
    means, values = fit.fittedvalues, fit.residuals(kind)
    figure, panels = canvas.panels(fit, names)
    for axes, name in zip(panels, names, strict=True):
        seen = values[name].notna().to_numpy()
        x, y = means[name].to_numpy()[seen], values[name].to_numpy()[seen]
        axes.axhline(0, color=GUIDE, linewidth=0.8)
        canvas.dots(axes, x, y)
        axes.plot(*canvas.binned(x, _bins(len(x)), y), color=MODEL)
        axes.set(xlabel="Fitted value", ylabel=f"{kind.capitalize()} residual")
    return figure


@suggests_keywords
def normal(fit: Any, response: Responses = None) -> Figure:
    """A normal plot of the same residuals. A McGLM does not assume that they are normal."""
    names, kind = (
        canvas.with_rows(fit, response),
        "pearson" if is_moment_fit(fit) else "quantile",
    )
    values = fit.residuals(kind)
    figure, panels = canvas.panels(fit, names)
    for axes, name in zip(panels, names, strict=True):
        axes.axline((0, 0), slope=1, color=GUIDE, linewidth=0.8)
        own = np.sort(values[name].dropna())
        canvas.dots(axes, normal_scores(len(own)), own)
        axes.set(xlabel="Normal quantile", ylabel=f"{kind.capitalize()} residual")
    return figure


@suggests_keywords
def variance(fit: MomentFit, response: Responses = None) -> Figure:
    """The mean squared residual in bins of the fitted mean, and the model's variance."""
    canvas.require(fit, is_moment_fit, "variance")
    names, means, raw = canvas.with_rows(fit, response), fit.fittedvalues, fit.residuals()
    fitted = rowwise.variances(fit._fitted)
    figure, panels = canvas.panels(fit, names)
    for axes, name in zip(panels, names, strict=True):
        r, seen = fit._responses().index(name), raw[name].notna().to_numpy()
        x, trials = means[name].to_numpy()[seen], fit._fitted.batched.model.outcomes[r].trials
        size = 1.0 if trials is None else trials[seen]
        observed = canvas.binned(x, _bins(len(x)), raw[name].to_numpy()[seen] ** 2 * size)
        curve = canvas.binned(x, 60, fitted[r, seen] * size)
        axes.plot(*curve, color=MODEL, marker="_" if len(curve[0]) == 1 else "", label="model")
        canvas.dots(axes, *observed, markersize=6, alpha=1, label="observed")
        axes.set(xlabel="Fitted mean", ylabel="Variance" + " times trials" * (trials is not None))
        axes.set_ylim(0, 1.15 * max(observed[1].max(), curve[1].max()))
        axes.legend(frameon=False)
    return figure


def _with_censored(axes: Axes, fit: Any, x: np.ndarray, y: np.ndarray) -> None:
    seen = np.ones(len(x), bool) if is_moment_fit(fit) else fit._model.scheme.observed
    canvas.dots(axes, x[seen], y[seen])
    if not seen.all():
        axes.plot(x[~seen], y[~seen], "+", color="black", label="censored")
        axes.legend(frameon=False, fontsize=9)


def terms_of_one_column(fit: Any, mean: MeanModel) -> dict[str, list[Term]]:
    found: dict[str, list[Term]] = {}
    for term in mean.predictor.design.terms:
        columns = {c for v in term.variables for c in fit._estimates.evaluator.columns(v.node)}
        if len(columns) == 1:
            found.setdefault(columns.pop(), []).append(term)
    return found


def _is_estimable(fit: Any, mean: MeanModel, terms: list[Term]) -> bool:
    """Whether their effect is the same whichever aliased columns are left out."""
    if (aliases := mean.predictor.aliases) is None:
        return True
    labels = [term.label for term in terms]
    own = [term.label in labels for term in aliases.full.terms for _ in term.columns]
    matrix = aliases.full.matrix(fit._estimates.evaluator, fit._estimates.rows_of(mean)) * own
    return bool(aliases.estimable(matrix - matrix[0]).all())


@suggests_keywords
def partial_residuals(fit: Any, column: str | None = None, response: Responses = None) -> Figure:
    """A column's fitted effect on the link scale, and that plus the working residuals.

    By default, every column gets a panel. Interactions with other columns are left out.
    """
    names = canvas.with_rows(fit, response)
    means = [mean for mean in fit._estimates.means if mean.response in names and not mean.prefix]
    found = [(mean, *each) for mean in means for each in terms_of_one_column(fit, mean).items()]
    if not found:
        raise InputError("Partial residuals need a linear formula with a main effect.")
    if not (shown := [each for each in found if column in (None, each[1])]):
        raise InputError(unknown("main effect", column, dict.fromkeys(each[1] for each in found)))
    if not (shown := [each for each in shown if _is_estimable(fit, each[0], each[2])]):
        raise InputError(
            f"That effect cannot be estimated by itself: it rests on {WHY_NOT}. Plot the "
            "marginal_means instead."
        )
    evaluator = fit._estimates.evaluator
    raw, linear = fit.residuals(), fit.predict(scale="link")
    figure, panels = canvas.panels(fit, [mean.response for mean, _, _ in shown])
    for axes, (mean, name, terms) in zip(panels, shown, strict=True):
        own, rows = [k for term in terms for k in term.columns], fit._estimates.rows_of(mean)
        seen = np.isin(fit._estimates.rows, rows)
        matrix = mean.predictor.design.matrix(evaluator, rows)[:, own]
        effect = (matrix - matrix.mean(axis=0)) @ fit._estimates.values[mean.positions][own]
        y = effect + raw[mean.response].to_numpy()[seen] / mean.link.slope(
            linear[mean.response].to_numpy()[seen]
        )
        x = take(evaluator.value(Name(name)), rows)
        if isinstance(x, np.ndarray):
            _with_censored(axes, fit, x, y)
            axes.plot(np.sort(x), effect[np.argsort(x)], color=MODEL)
        else:
            factor = as_factor(x)
            _, first, codes = np.unique(factor.codes, return_index=True, return_inverse=True)
            _with_censored(
                axes, fit, codes + np.random.default_rng(0).uniform(-0.2, 0.2, len(y)), y
            )
            axes.hlines(
                effect[first], codes[first] - 0.35, codes[first] + 0.35, color=MODEL, zorder=3
            )
            canvas.level_ticks(axes, factor.used_levels())
        axes.set(xlabel=canvas.label(name), ylabel="Partial residual")
    return figure


@suggests_keywords
def convergence(fit: MomentFit) -> Figure:
    """The solver's path: how far from the root it was at each iteration."""
    canvas.require(fit, is_moment_fit, "convergence")
    figure, (axes,) = canvas.panels(fit, ["The solver's path"])
    axes.semilogy(
        fit.history["distance"].fillna(1).clip(lower=1e-16), "o-", color=canvas.DATA, markersize=4
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(xlabel="Iteration", ylabel="Next step, in standard errors")
    return figure
