"""Fit a McGLM."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from pymcglm._errors import InputError, check_choice, check_flag, listing, suggests_keywords, warn
from pymcglm._threads import serial_blas
from pymcglm.api.engines import engine_for
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.design.evaluate import UserFunctions
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.model.fixed import read_fixed
from pymcglm.moments.model.lookalikes import warn_of_lookalikes
from pymcglm.moments.model.stated import Power, Response, StatedModel, with_defaults
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import FittedModel, fit_batched
from pymcglm.structures.base import Structure


@suggests_keywords
def mcglm(
    responses: str | Response | Sequence[str | Response],
    data: Any,
    *,
    family: Any = None,
    link: str | None = None,
    variance: str | None = None,
    power: Power = None,
    covariance: str | None = None,
    structure: Structure | None = None,
    offset: Any = None,
    trials: Any = None,
    contrasts: Any = None,
    weights: Any = None,
    missing: str = "drop",
    fixed: Mapping[str, float] | None = None,
    functions: UserFunctions | None = None,
    correct: bool = True,
    convention: str = "exact",
    start: Any = None,
    tol: float = Control.tol,
    max_iter: int = Control.max_iter,
    progress: bool | None = None,
) -> McGLMResult:
    """Fit a multivariate covariance generalized linear model.

    Parameters
    ----------
    responses : str, Response, or a list of these
        R formulas. ``"cbind(y1, y2) ~ x"`` gives one right-hand side to several responses.
    data : pandas, polars or Dask DataFrame
        A row with a missing predictor is dropped, and counted.
    family, link, variance, power, covariance, structure, offset, trials, contrasts
        The defaults for every response; see `Response`.
    weights : str or array of shape (n,), optional
        Sampling weights, which multiply each block's estimating functions and must be constant
        within it. They are neither frequencies nor precisions, and their scale does not matter.
    missing : {"drop", "available"}
        "drop" drops a row for all responses if one is missing. "available" uses every observed
        value: they must be missing completely at random, or at random if all are Gaussian.
    fixed : dict, optional
        Values at which to hold taus, powers or rhos, by name or code. With
        ``{"tau(identity)": 1}``, a Poisson or binomial fit is that of R's glm.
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
    shared = link, variance, power, covariance, structure, offset, trials, contrasts, family
    filled = with_defaults(responses, Response("", *shared))
    batched = prepared(filled, data, weights, functions, correct, convention, fixed, missing)
    result = as_result(fit_batched(batched, Control(start, tol, max_iter), progress, "ours"))
    warn_of_lookalikes(batched.statement, batched.model, batched.total)
    return result


def as_result(fitted: FittedModel) -> McGLMResult:
    result = McGLMResult(fitted)
    as_in_r = result.converged and fitted.batched.statement.convention == "r"
    if as_in_r and not (result._estimates.reported_variances >= 0).all():
        warn(
            f"R's convention gives {listing(result.bse.index[result.bse.isna()])} a negative "
            "variance, so the standard error is NaN, as in R. pymcglm.mcglm with "
            "convention='exact' gives valid ones."
        )
    return result


def prepared(
    responses: Sequence[Response],
    data: Any,
    weights: Any,
    functions: UserFunctions | None,
    correct: bool,
    convention: str,
    fixed: Any = None,
    missing: str = "drop",
) -> BatchedModel:
    """Take our own copy of everything, so that the caller's later edits cannot reach the fit."""
    check_flag("correct", correct)
    check_choice("convention", str(convention).lower(), ["exact", "r"])
    check_choice("value of missing", missing, ["drop", "available"])
    if missing != "drop" and convention.lower() == "r":
        raise InputError(
            "R's mcglm cannot keep a row with a missing response, so convention='r' needs "
            "missing='drop'."
        )
    engine, (responses, weights) = engine_for(data), copy.deepcopy((list(responses), weights))
    rest = weights, functions, bool(correct), convention.lower()
    with serial_blas:
        statement = StatedModel(
            responses, engine.own_copy(data), *rest, fixed=read_fixed(fixed), missing=missing
        )
        return engine.prepare(statement)
