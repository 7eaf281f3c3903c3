"""Fit symmetric and Gumbel models."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import ConvergenceWarning, check_choice, check_count, suggests_keywords, warn
from pymcglm._threads import serial_blas
from pymcglm.design import lookalikes
from pymcglm.design.evaluate import UserFunctions
from pymcglm.design.formula import right_side, split_formula
from pymcglm.design.table import as_frame
from pymcglm.likelihood.censoring import Censoring
from pymcglm.likelihood.diagnosis import explain
from pymcglm.likelihood.families import Family, read_family
from pymcglm.likelihood.maximise import Maximum, maximise
from pymcglm.likelihood.model import MAX_ITER
from pymcglm.likelihood.predictors import Linear
from pymcglm.likelihood.problem import EXTREMES, Problem, Statement, prepare, with_family
from pymcglm.likelihood.result import LikelihoodResult
from pymcglm.likelihood.start import check_identified, starting_point
from pymcglm.likelihood.storage import expressions_read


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
    return _fit(Statement(formula, as_frame(data), family, *rest, functions), max_iter)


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
    return _fit(Statement(formula, as_frame(data), extreme, *rest, functions), max_iter)


def _fit(statement: Statement, max_iter: int) -> LikelihoodResult:
    statement = replace(statement, max_iter=check_count("max_iter", max_iter), centre=True)
    with serial_blas:
        problem = prepare(statement)
        _warn_of_lookalikes(statement, problem)
        return fit_problem(statement, problem)


def _warn_of_lookalikes(statement: Statement, problem: Problem) -> None:
    (response,), right = split_formula(statement.formula)
    model, evaluator = problem.model, problem.evaluator
    messages = list(lookalikes.in_response(response))
    for side, part in [
        (right, model.location),
        (right_side(statement.dispersion), model.dispersion),
    ]:
        if isinstance(part, Linear):
            messages += lookalikes.in_terms(side, evaluator.frame.columns)
    messages += lookalikes.in_expressions(
        expressions_read(statement, problem, evaluator), evaluator
    )
    for message in dict.fromkeys(messages):
        warn(message)


def fit_problem(statement: Statement, problem: Problem) -> LikelihoodResult:
    with serial_blas:
        if problem.model.family._profiled:
            problem = with_family(problem, _profile_shape(problem))
        start = starting_point(problem)
        maximum = _maximum(problem, start)
        failure = explain(problem, start, maximum)
        result = LikelihoodResult(statement, problem, maximum, failure)
    if failure:
        warn(f"The fit did not converge. {failure}", ConvergenceWarning)
    return result


def _maximum(problem: Problem, start: Floats) -> Maximum:
    maximum = maximise(problem.model, start)
    if not np.isnan(problem.given).all() and maximum.stop != "collapsed":
        check_identified(problem, maximum.theta)
    return maximum


def _profile_shape(problem: Problem) -> Family:
    from scipy.optimize import minimize_scalar

    family = problem.model.family
    assert family._shape is not None
    name, low, high = family._shape
    cut_short: list[float] = []

    def deviance(shape: float) -> float:
        shaped = with_family(problem, family._with_shape(float(shape)))
        best = _maximum(shaped, starting_point(shaped))
        if best.stop == "limit":
            cut_short.append(shape)
        return -best.loglik if best.stop == "converged" else 1e100

    grid = np.geomspace(low, high, 12) if low > 0 else np.linspace(low, high, 12)
    values = [deviance(shape) for shape in grid]
    best = int(np.argmin(values))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(deviance, bounds=bounds, method="bounded")
    shape = float(refined.x if refined.fun < values[best] else grid[best])
    if cut_short:
        warn(
            f"The profile likelihood of {name} leaves out {len(cut_short)} values, such as "
            f"{cut_short[0]:.3g}, whose fits reached the iteration limit. Raise max_iter."
        )
    elif shape in (grid[0], grid[-1]):
        warn(
            f"The profile likelihood of {name} is highest at {shape:g}, the end of the range "
            f"searched ({low:g} to {high:g}). Another family may suit better."
        )
    return family._with_shape(shape)
