"""A report's plots. Each has one panel, so that it reads on a phone."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from pymcglm import plots
from pymcglm._errors import InputError
from pymcglm.documents.document import Picture, Section
from pymcglm.fit_protocol import is_moment_fit
from pymcglm.plots import _canvas as canvas
from pymcglm.plots.diagnostics import terms_of_one_column

_MOST_RESPONSES = 6
_MOST_COLUMNS = 4
_MOST_ROWS_TO_SIMULATE = 5000

Wanted = Iterator[tuple[str, Callable[[], Any]]]


def plot_section(fit: Any, factors: Sequence[str], level: float) -> Section:
    names, section = canvas.chosen(fit, None), Section("Plots")
    if len(names) > _MOST_RESPONSES:
        section.text.append(f"For the first {_MOST_RESPONSES} responses; pymcglm.plots draws any.")
    wanted = [
        each for name in names[:_MOST_RESPONSES] for each in _of_response(fit, name, factors, level)
    ]
    with canvas.offscreen():
        for caption, draw in [*wanted, *_of_model(fit, len(names))]:
            try:
                section.pictures.append(Picture(caption, draw()))
            except InputError as error:
                section.text.append(f"Not drawn: {error}")
    section.text = list(dict.fromkeys(section.text))
    return section


def _of_response(fit: Any, name: str, factors: Sequence[str], level: float) -> Wanted:
    yield (
        f"Residuals of {name} against fitted values; the line joins local means.",
        partial(plots.residuals, fit, name),
    )
    yield f"Normal plot of the residuals of {name}.", partial(plots.normal, fit, name)
    if is_moment_fit(fit):
        yield f"Variance of {name} against its mean.", partial(plots.variance, fit, name)
    yield f"Coefficients of {name}.", partial(plots.coefficients, fit, name, level=level)
    for mean in (mean for mean in fit._estimates.means if mean.response == name):
        columns = terms_of_one_column(fit, mean)
        known = {*columns, *(term.label for terms in columns.values() for term in terms)}
        for factor in (factor for factor in factors if factor in known):
            yield (
                f"Marginal means of {name}, by {factor}.",
                partial(plots.marginal_means, fit, factor, name, level=level),
            )
        covariates = [c for c, terms in columns.items() if not terms[0].variables[0].levels]
        for column in covariates[:_MOST_COLUMNS]:
            yield (
                f"Partial residuals of {name}, for {column}.",
                partial(plots.partial_residuals, fit, column, name),
            )


def _of_model(fit: Any, responses: int) -> Wanted:
    if is_moment_fit(fit):
        if responses > 1:
            yield "Correlations between the responses.", partial(plots.correlation, fit)
        if len(fit.history) > 1:
            yield "The solver's distance from the root.", partial(plots.convergence, fit)
        return
    if fit.nobs <= _MOST_ROWS_TO_SIMULATE:
        yield "Quantile residuals, in a simulated envelope.", partial(plots.envelope, fit)
    yield (
        "The fitted distribution against the Kaplan-Meier estimate.",
        partial(plots.kaplan_meier, fit),
    )
