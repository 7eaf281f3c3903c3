"""Power and sample size, by simulating from a fit and refitting."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_count, check_level, suggests_keywords, warn
from pymcglm._repeat import repeat
from pymcglm.display.table import Table
from pymcglm.inference.parameters import ParameterIndex
from pymcglm.moments.fit import fit_problem
from pymcglm.moments.problem import Problem, from_model
from pymcglm.moments.result import McGLMResult
from pymcglm.moments.subsets import orthonormal_again, take_rows, with_values
from pymcglm.simulation.sampler import CLOSE, Sampler

_MOST_ROWS = 2_000_000


class PowerTable(Table):
    """A row for each number of blocks: rows, power, its Monte Carlo error, and failed fits."""

    sample_size: int | None = None
    """With a `target`: the smallest number of blocks tried whose power reached it."""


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
    """The power of a Wald test, or the sample size that gives a power, with the fit as the truth.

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
    if fit._choice.cluster is not None:
        raise InputError("The blocks are what is repeated, so give with_cov() no cluster.")
    if blocks is not None and target is not None:
        raise InputError("Give blocks, to find the power, or target, to find the blocks; not both.")
    check_level(alpha, "alpha")
    problem, truth = fit._fitted.problem, fit.params.to_numpy().copy()
    problem.in_memory("A power analysis")
    for name, value in (effects or {}).items():
        truth[ParameterIndex(problem.parameters).find(name)] = value
    pilot, samplers = fit.wald_test(hypothesis, test=test), []

    @functools.cache
    def at_size(count: int) -> dict[str, Any]:
        study = _resized(problem, count)
        samplers.append(sampler := Sampler(study, study.layout.working(truth)))
        draw = functools.partial(_p_value, study, sampler, fit._choice.kind, hypothesis, test)
        p_values = np.array(repeat(draw, draws, seed, n_jobs, progress))
        power = float(np.mean(p_values < alpha))
        return {
            "blocks": count,
            "rows": study.census.rows,
            "power": power,
            "std_error": np.sqrt(power * (1 - power) / draws),
            "failed": int(np.isnan(p_values).sum()),
        }

    found = None
    if target is None:
        listed = np.ravel(problem.census.blocks if blocks is None else blocks).tolist()
        sizes = [check_count("blocks", size) for size in listed or [blocks]]
    else:
        check_level(target, "target")
        guess = _large_sample_size(fit, truth, hypothesis, alpha, target)
        found, sizes = _search(lambda count: at_size(count)["power"] >= target, guess)
    frame = pd.DataFrame([at_size(size) for size in sizes])
    notes = [f"{draws:,} draws at each size. A fit that failed counts as not rejecting."]
    notes += [f"A power of {target:g} needs about {found:,} blocks."] if found else []
    worst = max(samplers, key=lambda each: max(each.correlation_gap, each.variance_gap))
    if max(worst.correlation_gap, worst.variance_gap) > CLOSE:
        warn(f"The simulated data only approximate the model. {worst.notes[-1]}")
    title = f"Power of the test of {pilot.frame['term'][0]}, at the {alpha:g} level"
    table = PowerTable(frame, title, [*notes, *worst.notes])
    table.sample_size = found
    return table


def _p_value(
    problem: Problem,
    sampler: Sampler,
    covariance: str,
    hypothesis: Any,
    test: str | None,
    rng: np.random.Generator,
) -> float:
    try:
        fit = fit_problem(with_values(problem, sampler.draw(rng)), progress=False)
        fit = fit if covariance == "model" else fit.with_cov(covariance)
        return fit.wald_test(hypothesis, test=test).pvalue if fit.converged else np.nan
    except InputError:  # a draw can be degenerate: a constant response, say
        return np.nan


def _resized(problem: Problem, count: int) -> Problem:
    """Whole copies of the design, and then blocks spread over it."""
    model = problem.model
    copies, rest = divmod(count, len(model.blocks.sizes))
    if copies * len(model.rows) > _MOST_ROWS:
        raise InputError(f"That needs over {_MOST_ROWS:,} rows, which is too many to simulate.")
    chosen = np.random.default_rng(0).permutation(len(model.blocks.sizes))[:rest]
    parts = [np.arange(len(model.rows))] * copies + [
        np.flatnonzero(np.isin(model.blocks.block, chosen))
    ]
    copy = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    try:
        study = orthonormal_again(take_rows(model, np.concatenate(parts), copy))
        return from_model(problem.statement, study)
    except InputError as error:
        raise TooFewBlocks(f"{count} blocks are too few for this model. {error}") from None


class TooFewBlocks(InputError):
    pass


def _large_sample_size(
    fit: McGLMResult, truth: Floats, hypothesis: Any, alpha: float, target: float
) -> int:
    at_truth = replace(fit._estimates, values=truth)
    test = fit._wald_test(at_truth, hypothesis, None, "chisq")
    needed = special.chndtrinc(special.chdtri(test.df, alpha), test.df, 1 - target)
    if test.statistic < 1e-9:
        raise InputError("The hypothesis is true of these values, so no sample size gives power.")
    return max(int(np.nan_to_num(needed) / test.statistic * fit._fitted.problem.census.blocks), 4)


def _search(enough: Callable[[int], bool], guess: int) -> tuple[int, list[int]]:
    """The smallest size that is enough, and all the sizes that were tried."""
    low, high, size, tried = 0, None, guess, []
    while high is None or high - low > max(0.05 * high, 1):
        try:
            reached = enough(size)
            tried.append(size)
        except TooFewBlocks:
            reached = False
        low, high = (low, size) if reached else (size, high)
        size = int(size * 1.3) + 1 if high is None else max((low + high) // 2, int(high / 1.3))
    return high, sorted(tried)
