"""Plots of what a fit estimates."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymcglm._errors import InputError, suggests_keywords
from pymcglm.fit_protocol import MomentFit, is_moment_fit
from pymcglm.inference.scales import transformation
from pymcglm.plots import _canvas as canvas
from pymcglm.plots._canvas import DATA, GUIDE, Responses


def _reach(rows: Any) -> np.ndarray:
    return np.abs(rows[["conf_low", "conf_high"]].to_numpy().T - rows["estimate"].to_numpy())


@suggests_keywords
def coefficients(fit: Any, response: Responses = None, *, level: float = 0.95) -> Figure:
    """The regression coefficients with their intervals. An intercept is shown only if alone."""
    names, tidy = canvas.chosen(fit, response), fit.tidy(level=level)
    groups = [tidy[(tidy["response"] == name) & (tidy["kind"] == "beta")] for name in names]
    groups = [own[own["term"] != "(Intercept)"] if len(own) > 1 else own for own in groups]
    figure, panels = canvas.panels(fit, names, height=min(2.2 + 0.22 * max(map(len, groups)), 40))
    for axes, own in zip(panels, groups, strict=True):
        places = -np.arange(len(own))
        axes.axvline(0, color=GUIDE, linewidth=0.8)
        axes.errorbar(own["estimate"], places, xerr=_reach(own), fmt="o", color=DATA, markersize=4)
        axes.set_yticks(places, [canvas.label(term) for term in own["term"]], fontsize=9)
        axes.set(xlabel=f"Estimate, {100 * level:g}% interval", ylim=(0.4 - len(own), 0.6))
    return figure


@suggests_keywords
def marginal_means(
    fit: Any, factor: str, response: Responses = None, *, by: str | None = None, level: float = 0.95
) -> Figure:
    """A factor's marginal means on the response scale, with a line for each level of `by`."""
    names = canvas.chosen(fit, response)
    table = fit.marginal_means(factor, by=by, scale="response", level=level).frame
    if not (names := [name for name in names if name in set(table["response"])]):
        raise InputError(f"The formula of that response does not have '{factor}'.")
    figure, panels = canvas.panels(fit, names)
    for axes, name in zip(panels, names, strict=True):
        rows = table[table["response"] == name]
        lines = list(rows.groupby("by", sort=False)) if by else [("", rows)]
        for k, (stratum, own) in enumerate(lines):
            places = np.arange(len(own)) + 0.4 * ((k + 0.5) / len(lines) - 0.5)
            style = (
                {"fmt": "o-", "linewidth": 1, "label": canvas.label(stratum)}
                if by
                else {"fmt": "o", "color": DATA}
            )
            axes.errorbar(places, own["estimate"], _reach(own), markersize=5, **style)
        canvas.level_ticks(axes, list(own["term"]))
        mean = next(each for each in fit._estimates.means if each.response == name)
        undo = transformation(mean, fit._estimates.evaluator)
        what = f"Back-transformed {canvas.label(undo.original)}" if undo.steps else "Marginal mean"
        axes.set(xlabel=canvas.label(factor), ylabel=f"{what}, {100 * level:g}% interval")
        if by:
            axes.legend(frameon=False, fontsize=9)
    return figure


@suggests_keywords
def correlation(fit: MomentFit) -> Figure:
    """The correlations between the responses."""
    canvas.require(fit, is_moment_fit, "correlation")
    matrix, names = fit.correlation.to_numpy(), fit._responses()
    if len(names) == 1:
        raise InputError("The model has one response, so it has no correlations to plot.")
    side = max(3.6, 1.8 + 0.17 * len(names))
    figure, (axes,) = canvas.panels(fit, ["Correlation between responses"], side, side + 0.8)
    figure.colorbar(
        axes.imshow(matrix, cmap="RdBu", vmin=-1, vmax=1, aspect="auto"), ticks=[-1, 0, 1]
    )
    labels = [canvas.label(name, 20) for name in names]
    axes.set_xticks(
        range(len(names)), labels, rotation=45, ha="right", rotation_mode="anchor", fontsize=9
    )
    axes.set_yticks(range(len(names)), labels, fontsize=9)
    for (i, j), value in np.ndenumerate(matrix if len(names) <= 6 else np.empty((0, 0))):
        ink = "white" if abs(value) > 0.6 else "black"
        axes.text(j, i, f"{value:.2f}", ha="center", va="center", color=ink, fontsize=9)
    return figure
