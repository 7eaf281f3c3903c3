"""Power and sample size, by simulating from a fit and refitting."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._errors import InputError, check_count, check_level, warn
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.parameters import ParameterIndex
from pymcglm.inference.wald import hypothesis_test
from pymcglm.moments.estimator.batched import BatchedModel, from_model, with_values
from pymcglm.moments.fitted.covariance_choice import CovarianceChoice, make_estimates
from pymcglm.moments.fitted.dispersion_tests import asks_for_ratio
from pymcglm.moments.fitted.ratio_tests import RatioTester
from pymcglm.moments.model.resampling import orthonormal_again, take_rows
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import FittedModel, fit_batched
from pymcglm.simulation.sampler import CLOSE, Sampler

_MOST_ROWS = 2_000_000


class PowerTable(Table):
    """A row for each number of blocks: rows, power, its Monte Carlo error, and failed fits."""

    sample_size: int | None = None
    """With a `target`: the smallest number of blocks tried whose power reached it."""


def power_table(
    fitted: FittedModel,
    choice: CovarianceChoice,
    question: tuple[Any, str | None, float],
    effects: Mapping[str, float],
    blocks: int | Sequence[int] | None,
    target: float | None,
    run: functools.partial,
) -> PowerTable:
    """The question is a hypothesis, its test and its level. `run` repeats a draw."""
    (hypothesis, test, alpha), estimates = question, make_estimates(fitted, choice)
    if choice.cluster is not None:
        raise InputError("The blocks are what is repeated, so give with_cov() no cluster.")
    if blocks is not None and target is not None:
        raise InputError("Give blocks, to find the power, or target, to find the blocks; not both.")
    check_level(alpha, "alpha")
    batched, truth = fitted.batched, estimates.values.copy()
    batched.in_memory("A power analysis")
    for name, value in effects.items():
        truth[ParameterIndex(batched.parameters).find(name)] = value
    pilot, samplers = _test(fitted, estimates, hypothesis, test), []

    @functools.cache
    def at_size(count: int) -> dict[str, Any]:
        study = _resized(batched, count)
        samplers.append(sampler := Sampler(study, study.layout.working(truth)))
        draw = functools.partial(_p_value, study, sampler, choice, hypothesis, test)
        p_values = np.array(run(draw))
        power = float(np.mean(p_values < alpha))
        return {
            "blocks": count,
            "rows": study.census.rows,
            "power": power,
            "std_error": np.sqrt(power * (1 - power) / len(p_values)),
            "failed": int(np.isnan(p_values).sum()),
        }

    found = None
    if target is None:
        listed = np.ravel(batched.census.blocks if blocks is None else blocks).tolist()
        sizes = [check_count("blocks", size) for size in listed or [blocks]]
    else:
        check_level(target, "target")
        guess = _large_sample_size(
            replace(estimates, values=truth), batched.census.blocks, hypothesis, alpha, target
        )
        found, sizes = _search(lambda count: at_size(count)["power"] >= target, guess)
    frame = pd.DataFrame([at_size(size) for size in sizes])
    notes = [
        f"{run.keywords['count']:,} draws at each size. A fit that failed counts as not rejecting."
    ]
    notes += [f"A power of {target:g} needs about {found:,} blocks."] if found else []
    worst = max(samplers, key=lambda each: max(each.correlation_gap, each.variance_gap))
    if max(worst.correlation_gap, worst.variance_gap) > CLOSE:
        warn(f"The simulated data only approximate the model. {worst.notes[-1]}")
    title = f"Power of the test of {pilot.frame['term'][0]}, at the {alpha:g} level"
    table = PowerTable(frame, title, [*notes, *worst.notes])
    table.sample_size = found
    return table


def _test(fitted: FittedModel, estimates: Estimates, hypothesis: Any, test: str | None) -> Table:
    if asks_for_ratio(estimates, test):
        return RatioTester(fitted, estimates).test(hypothesis, None)
    return hypothesis_test(estimates, hypothesis, None, test)


def _p_value(
    batched: BatchedModel,
    sampler: Sampler,
    choice: CovarianceChoice,
    hypothesis: Any,
    test: str | None,
    rng: np.random.Generator,
) -> float:
    try:
        fitted = fit_batched(with_values(batched, sampler.draw(rng)), Control())
        result = _test(fitted, make_estimates(fitted, choice), hypothesis, test)
        return np.nan if fitted.failure else float(result.frame["p_value"].iloc[0])
    except InputError:  # a draw can be degenerate: a constant response, say
        return np.nan


def _resized(batched: BatchedModel, count: int) -> BatchedModel:
    """Whole copies of the design, and then blocks spread over it."""
    model = batched.model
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
        return from_model(batched.statement, study)
    except InputError as error:
        raise TooFewBlocks(f"{count} blocks are too few for this model. {error}") from None


class TooFewBlocks(InputError):
    pass


def _large_sample_size(
    at_truth: Estimates, blocks: int, hypothesis: Any, alpha: float, target: float
) -> int:
    test = hypothesis_test(at_truth, hypothesis, None, "chisq")
    needed = special.chndtrinc(special.chdtri(test.df, alpha), test.df, 1 - target)
    if test.statistic < 1e-9:
        raise InputError("The hypothesis is true of these values, so no sample size gives power.")
    return max(int(np.nan_to_num(needed) / test.statistic * blocks), 4)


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
