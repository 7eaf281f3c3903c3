"""Fit symmetric and Gumbel models."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from pymcglm._errors import check_choice, check_count, suggests_keywords, warn
from pymcglm._threads import serial_blas
from pymcglm.api.likelihood_result import LikelihoodResult
from pymcglm.design import lookalikes
from pymcglm.design.evaluate import UserFunctions
from pymcglm.design.formula import right_side, split_formula
from pymcglm.design.table import as_frame
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.families.names import read_family
from pymcglm.likelihood.fitted.storage import expressions_read
from pymcglm.likelihood.model.bound import EXTREMES, BoundModel, StatedModel, prepare
from pymcglm.likelihood.model.censoring import Censoring
from pymcglm.likelihood.model.loglik import MAX_ITER
from pymcglm.likelihood.model.predictors import Linear
from pymcglm.likelihood.solver.fit import fit_bound


@suggests_keywords
def symmetric(
    formula: str,
    data: Any,
    *,
    family: str | Family = "normal",
    link: str | float = "identity",
    dispersion: str = "~ 1",
    dispersion_link: str | float = "log",
    start: Mapping[str, float] | None = None,
    contrasts: Any = None,
    functions: UserFunctions | None = None,
    max_iter: int = MAX_ITER,
) -> LikelihoodResult:
    """Fit y = mu + sqrt(phi) z by maximum likelihood, where z has a symmetric distribution.

    Parameters
    ----------
    formula : str
        An R formula for the location mu. It is nonlinear if it holds a name that is in `start`.
    data : pandas or polars DataFrame
    family : str or family
        "normal", "cauchy", "logistic1", "logistic2" or "laplace"; or `StudentT`, `GeneralizedT`,
        `PowerExponential` or `Kotz`, whose shape may be "estimate".
    link, dispersion_link : str or float
        A link's name; a number p, for eta = value^p; or your own inverse link, as an R
        expression in eta such as ``"log(1 + exp(eta))"``.
    dispersion : str
        A right-hand side for phi, linear or nonlinear in the same way.
    start : dict, optional
        The parameters of the nonlinear formulas, with their starting values.
    contrasts, functions
        As for `mcglm`.
    max_iter : int
        The most Newton steps in one search, here and in the fits that tests and intervals make.

    Examples
    --------
    >>> from pymcglm import StudentT, datasets
    >>> fit = symmetric("1 / time ~ poison + treat", datasets.load("poisons"), family=StudentT(5))
    >>> test = fit.lr_test({"poison2": 0})
    >>> bool(test.corrected_statistic < test.statistic)
    True
    """
    read_family(family)
    rest = link, dispersion, dispersion_link, copy.copy(start), None, copy.deepcopy(contrasts)
    return _fit(StatedModel(formula, as_frame(data), family, *rest, functions), max_iter)


@suggests_keywords
def gumbel(
    formula: str,
    data: Any,
    *,
    censoring: Censoring | None = None,
    extreme: str = "minima",
    link: str | float = "identity",
    dispersion: str = "~ 1",
    dispersion_link: str | float = "log",
    start: Mapping[str, float] | None = None,
    contrasts: Any = None,
    functions: UserFunctions | None = None,
    max_iter: int = MAX_ITER,
) -> LikelihoodResult:
    """Fit y = mu + phi z by maximum likelihood, where z is Gumbel: log(time) of a Weibull time.

    Parameters
    ----------
    censoring : TypeI, TypeII or RightCensored, optional
    extreme : {"minima", "maxima"}
        Maxima are the mirror image, so with them `TypeI` and `TypeII` censor from below.
    formula, data, link, dispersion, dispersion_link, start, contrasts, functions, max_iter
        As for `symmetric`.

    Examples
    --------
    >>> from pymcglm import TypeII, datasets
    >>> stopped = TypeII(event="failed8", group="stress")
    >>> fit = gumbel("log(time8) ~ log(stress)", datasets.load("bearings"), censoring=stopped)
    >>> round(float(fit.params["log(stress)"]), 3)
    -12.957
    """
    check_choice("extreme", extreme, EXTREMES)
    censoring, contrasts = copy.deepcopy((censoring, contrasts))
    rest = link, dispersion, dispersion_link, copy.copy(start), censoring, contrasts
    return _fit(StatedModel(formula, as_frame(data), extreme, *rest, functions), max_iter)


def _fit(statement: StatedModel, max_iter: int) -> LikelihoodResult:
    statement = replace(statement, max_iter=check_count("max_iter", max_iter), centre=True)
    with serial_blas:
        bound = prepare(statement)
        _warn_of_lookalikes(statement, bound)
        return LikelihoodResult(statement, *fit_bound(bound))


def _warn_of_lookalikes(statement: StatedModel, bound: BoundModel) -> None:
    (response,), right = split_formula(statement.formula)
    model, evaluator = bound.model, bound.evaluator
    messages = list(lookalikes.in_response(response))
    for side, part in [
        (right, model.location),
        (right_side(statement.dispersion), model.dispersion),
    ]:
        if isinstance(part, Linear):
            messages += lookalikes.in_terms(side, evaluator.frame.columns)
    messages += lookalikes.in_expressions(expressions_read(statement, bound, evaluator), evaluator)
    for message in dict.fromkeys(messages):
        warn(message)
