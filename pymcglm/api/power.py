"""The power of a test, by simulation."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from pymcglm._errors import InputError, suggests_keywords
from pymcglm._repeat import repeat
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.simulation.power import PowerTable, power_table


@suggests_keywords
def power_analysis(
    fit: McGLMResult,
    hypothesis: Any,
    *,
    blocks: int | Sequence[int] | None = None,
    target: float | None = None,
    effects: Mapping[str, float] | None = None,
    alpha: float = 0.05,
    test: str | None = None,
    draws: int = 500,
    seed: int | None = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> PowerTable:
    """The power of a test, or the sample size that gives a power, with the fit as the truth.

    A study of any size repeats the fitted design's independent blocks (rows, or groups of rows).

    Parameters
    ----------
    fit : McGLMResult
        A pilot fit. Its choice of covariance is used in every test.
    hypothesis
        As for `wald_test`.
    blocks : int or list of int, optional
        The sizes to try; by default, the fit's own.
    target : float, optional
        Search instead for the size that gives this power, to within 5%.
    effects : dict, optional
        True values, by name or code, in place of the estimates.
    test : {"chisq", "F", "lr"}
        A Wald test, or the pseudo-likelihood ratio test of taus, powers and rhos.
    draws, seed, n_jobs
        The results are the same for any number of workers, and on any joblib backend.

    Examples
    --------
    >>> from pymcglm import datasets, mcglm
    >>> pilot = mcglm("time ~ poison + treat", datasets.load("poisons"))
    >>> power_analysis(pilot, "treatB = 0", draws=20).frame["power"].tolist()
    [1.0]
    """
    if not isinstance(fit, McGLMResult) or not fit.converged:
        raise InputError("power_analysis needs a converged fit from mcglm().")
    run = functools.partial(repeat, count=draws, seed=seed, n_jobs=n_jobs, progress=progress)
    question = hypothesis, test, alpha
    return power_table(fit._fitted, fit._choice, question, effects or {}, blocks, target, run)
