"""Fit a McGLM."""

import contextlib
import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from pymcglm._errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    listing,
    suggests_keywords,
    warn,
)
from pymcglm._quiet import held
from pymcglm._threads import serial_blas
from pymcglm.design.evaluate import UserFunctions
from pymcglm.design.table import as_frame, is_dask
from pymcglm.display.progress import iteration_bar
from pymcglm.moments.advice import advise
from pymcglm.moments.attempt import Control, attempt
from pymcglm.moments.covariance_choice import CovarianceChoice
from pymcglm.moments.equations import LARGE_BLOCK
from pymcglm.moments.godambe import godambe
from pymcglm.moments.lookalikes import warn_of_lookalikes
from pymcglm.moments.problem import Fitted, Problem, Statement, prepare
from pymcglm.moments.result import McGLMResult
from pymcglm.moments.specification import Power, Response, with_defaults
from pymcglm.structures.base import Structure

TOL = 1e-8
MAX_ITER = 500

Spelling = Literal["ours", "r"]


@suggests_keywords
def mcglm(
    responses: str | Response | Sequence[str | Response],
    data: Any,
    *,
    link: str | None = None,
    variance: str | None = None,
    power: Power = None,
    covariance: str | None = None,
    structure: Structure | None = None,
    offset: Any = None,
    trials: Any = None,
    contrasts: Any = None,
    weights: Any = None,
    functions: UserFunctions | None = None,
    correct: bool = True,
    convention: str = "exact",
    start: Any = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    progress: bool | None = None,
) -> McGLMResult:
    """Fit a multivariate covariance generalized linear model.

    Parameters
    ----------
    responses : str, Response, or a list of these
        R formulas. ``"cbind(y1, y2) ~ x"`` gives one right-hand side to several responses.
    data : pandas, polars or Dask DataFrame
        A row that is incomplete for any response is dropped for all, and counted.
    link, variance, power, covariance, structure, offset, trials, contrasts
        The defaults for every response; see `Response`.
    weights : str or array of shape (n,), optional
        Sampling weights, which multiply each block's estimating functions and must be constant
        within it. They are neither frequencies nor precisions, and their scale does not matter.
    functions : dict, optional
        Your own functions for the formulas, by name.
    correct : bool
        Correct the dispersion estimates for the regression coefficients, as REML does.
    convention : {"exact", "r"}
        "r" reproduces R's mcglm. "exact" uses the true derivatives and gives valid standard
        errors for tau, power and rho.
    start : dict or Series, optional
        Starting values for any of the parameters, by name or code.
    tol : float
        Stop when the full step is shorter than this many standard errors.
    max_iter : int
    progress : bool, optional
        By default, a bar appears on a terminal once the fit is slow.

    Returns
    -------
    McGLMResult
        If it did not converge, a `ConvergenceWarning` says why and names the changes that did
        converge in a trial, and ``converged`` is False.

    Examples
    --------
    >>> from pymcglm import datasets
    >>> data = datasets.load("nitrofen")
    >>> fit = mcglm("cbind(brood2, brood3) ~ conc", data, link="log", variance="tweedie")
    >>> fit.converged, fit.manova().frame["df"].tolist()
    (True, [2])
    """
    defaults = Response("", link, variance, power, covariance, structure, offset, trials, contrasts)
    statement = state(
        with_defaults(responses, defaults), data, weights, functions, correct, convention
    )
    with serial_blas:
        problem = prepare(statement)
    result = _checked_fit(problem, Control(start, tol, max_iter, 1.0), progress, "ours")
    warn_of_lookalikes(problem)
    return result


def state(
    responses: Sequence[Response],
    data: Any,
    weights: Any,
    functions: UserFunctions | None,
    correct: bool,
    convention: str,
) -> Statement:
    """Take our own copy of everything, so that the caller's later edits cannot reach the fit."""
    check_flag("correct", correct)
    check_choice("convention", str(convention).lower(), ["exact", "r"])
    frame = data if is_dask(data) else as_frame(data)
    responses, weights = copy.deepcopy((list(responses), weights))
    return Statement(responses, frame, weights, functions, bool(correct), convention.lower())


def fit_problem(
    problem: Problem,
    start: Any = None,
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    progress: bool | None = None,
    first_step: float = 1.0,
) -> McGLMResult:
    """For rcompat, and for loops that hold their warnings back and so need no advice."""
    spelling: Spelling = "r" if problem.statement.convention == "r" else "ours"
    control = Control(start, tol, max_iter, first_step)
    return _checked_fit(problem, control, progress, spelling if held.get() is None else None)


def _checked_fit(
    problem: Problem, control: Control, progress: bool | None, spelling: Spelling | None
) -> McGLMResult:
    check_positive("tol", control.tol)
    control = replace(control, max_iter=check_count("max_iter", control.max_iter))
    if progress is not None:
        check_flag("progress", progress)
    with serial_blas if problem.census.largest <= LARGE_BLOCK else contextlib.nullcontext():
        return _fit(problem, control, progress, spelling)


def _fit(
    given: Problem, control: Control, progress: bool | None, spelling: Spelling | None
) -> McGLMResult:
    with iteration_bar(progress) as report:
        tried = attempt(given, control, report)
    problem, solution, failure = tried.problem, tried.solution, None
    if tried.cause is not None:
        advice = "" if spelling is None else advise(given, control, tried.cause, spelling == "r")
        failure = f"{tried.cause.text} {advice}".strip()
    try:
        spread = godambe(problem.system, solution.equations, problem.statement.convention)
    except np.linalg.LinAlgError:
        raise InputError(f"The fit failed, with no standard errors. {failure}") from None
    theta, layout = solution.equations.theta, problem.layout
    fitted = Fitted(problem, theta, spread.covariance, spread.variability, spread.moments)
    path = [[it.distance, it.step_length, *layout.reported(it.theta)] for it in solution.path]
    result = McGLMResult(fitted, np.array(path), failure, CovarianceChoice())
    if failure:
        warn(f"The fit did not converge. {failure}", ConvergenceWarning)
    elif problem.statement.convention == "r" and result.bse.hasnans:
        warn(
            f"R's convention gives {listing(result.bse.index[result.bse.isna()])} a negative "
            "variance, so the standard error is NaN, as in R. pymcglm.mcglm with "
            "convention='exact' gives valid ones."
        )
    return result
