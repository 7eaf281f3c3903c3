"""Fit a McGLM."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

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
from pymcglm._threads import serial_blas
from pymcglm.design.evaluate import UserFunctions
from pymcglm.design.table import as_frame, is_dask
from pymcglm.display.progress import iteration_bar
from pymcglm.moments.covariance_choice import CovarianceChoice
from pymcglm.moments.diagnosis import diagnose
from pymcglm.moments.equations import LARGE_BLOCK, Equations
from pymcglm.moments.godambe import godambe
from pymcglm.moments.independent import IndependentFit, fit_independent, mild_guess
from pymcglm.moments.problem import Fitted, Problem, Statement, prepare
from pymcglm.moments.result import McGLMResult
from pymcglm.moments.solver import Solution, solve
from pymcglm.moments.specification import Power, Response, with_defaults
from pymcglm.moments.start import centre_powers, starting_point
from pymcglm.structures.base import Structure

TOL = 1e-8
MAX_ITER = 500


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
        Multiply each block's estimating functions. They must be constant within a block.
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
        If it did not converge, a `ConvergenceWarning` says why and ``converged`` is False.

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
    return fit_problem(problem, start, tol, max_iter, progress)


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
    check_positive("tol", tol)
    max_iter = check_count("max_iter", max_iter)
    if progress is not None:
        check_flag("progress", progress)
    with serial_blas if problem.census.largest <= LARGE_BLOCK else contextlib.nullcontext():
        return _fit(problem, start, tol, max_iter, progress, first_step)


def _fit(
    problem: Problem,
    start: Any,
    tol: float,
    max_iter: int,
    progress: bool | None,
    first_step: float,
) -> McGLMResult:
    model = problem.model
    fits = [fit_independent(outcome, model.weights) for outcome in model.outcomes]
    if is_dask(problem.statement.frame):
        fits = list(map(mild_guess, model.outcomes, fits))
    problem = problem.with_layout(centre_powers(problem.layout, model, fits))
    system, layout = problem.system, problem.layout
    sample = problem.sample()
    first = starting_point(sample.system, model, fits, problem.parameters, start)
    if sample is not problem:
        first = _on_all_rows(problem, first)
    with iteration_bar(progress) as report:
        solution: Solution | None = None
        separation = _separation(problem, fits)
        if separation:  # there may be no root; stop while the other estimates are still accurate
            solution = solve(system, first, max(tol, 1e-3), min(max_iter, 40), first_step, report)
            pairs = zip(layout.slots, fits, strict=True)
            moving = max(
                abs(solution.step[slot.beta]).max() for slot, fit in pairs if fit.diverging
            )
            if sample is not problem and moving < 5e-3:  # only the sample was separated
                first = solution.equations
                solution = separation = None
        solution = solution or solve(system, first, tol, max_iter, first_step, report)
    failure = separation or diagnose(system, first, solution, problem.parameters)
    try:
        spread = godambe(system, solution.equations, problem.statement.convention)
    except np.linalg.LinAlgError:
        raise InputError(f"The fit failed, with no standard errors. {failure}") from None
    theta = solution.equations.theta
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


def _separation(problem: Problem, fits: Sequence[IndependentFit]) -> str | None:
    causes = [
        f"In '{outcome.name}' there is separation: {listing(fit.diverging)} can fit some "
        "responses exactly at the edge of their range, so they have no estimate inside it."
        for outcome, fit in zip(problem.model.outcomes, fits, strict=True)
        if fit.diverging
    ]
    return " ".join([*causes, "Merge levels, or remove the term."]) if causes else None


def _on_all_rows(problem: Problem, on_sample: Equations) -> Equations:
    equations = problem.system.evaluate(on_sample.theta)
    if equations is None:
        raise InputError(
            "The start found on a sample of the rows is not valid for all of them. Give start "
            "values, or use a log or logit link."
        )
    return equations
