"""The size of plain and corrected likelihood ratio tests, and the bias of the estimates."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

import pymcglm as pm
from pymcglm.likelihood.cumulants import expansion
from pymcglm.likelihood.ratio import simulated_statistic
from pymcglm.likelihood.result import LARGEST_TRUSTED_BIAS
from validation.studies import likelihood_designs as designs
from validation.studies import plots
from validation.studies.likelihood_designs import CENSORINGS, Truth
from validation.studies.study import Row, Runner, Study, rejections, within

SIZES = (10, 20, 30)
_FAMILIES = [
    "normal",
    pm.StudentT(5),
    pm.GeneralizedT(2, 3),
    "cauchy",
    "logistic1",
    "logistic2",
    pm.PowerExponential(-0.3),
    pm.PowerExponential(0.2),
    pm.Kotz(5),
]


def _test_run(truth: Truth, rng: np.random.Generator) -> list[float]:
    fit = truth.refit(rng)
    try:
        test = fit and fit.lr_test(truth.null)
    except pm.InputError:
        test = None
    if not test:
        return [np.nan] * 4
    return [test.statistic, test.bartlett_factor, test.uncorrected_pvalue, test.pvalue]


def _size_row(run: Runner, model: str, rows: int, truth: Truth) -> Row:
    """`size_by_mean` divides by the simulated mean, as the bootstrap correction does."""
    statistics, factors, plain, corrected = run(functools.partial(_test_run, truth), model, rows).T
    (size, error), df, fitted = rejections(corrected), len(truth.null), ~np.isnan(plain)
    mean, factor = (
        each[fitted].mean() if fitted.any() else np.nan for each in (statistics / df, factors)
    )
    by_mean = rejections(special.chdtrc(df, statistics / mean))[0]
    verdict = within(size, 4, 6.5) if rows >= 20 else ""
    if verdict == "OFF" and fitted.mean() < 0.95:
        verdict = "off: many samples have no maximum"
    elif verdict == "OFF" and 4 <= by_mean <= 6.5 and 0 < mean - factor < 3 * (factor - 1) ** 2:
        verdict = "off: the next order in n"
    return {
        "model": model,
        "n": rows,
        "size_plain": rejections(plain)[0],
        "size": size,
        "mc_error": error,
        "size_by_mean": by_mean,
        "factor": factor,
        "mean_lr_over_df": mean,
        "failed": (~fitted).sum(),
        "untrusted": np.isnan(corrected[fitted]).sum(),
        "verdict": verdict,
    }


def _aubin(run: Runner) -> Iterator[Row]:
    for power, rows in itertools.product((0.5, 1, 2, None), (*SIZES, 60)):
        name = f"lambda = {power}" if power else "log link"
        yield _size_row(run, name, rows, designs.aubin(rows, power))


def _nonlinear(run: Runner) -> Iterator[Row]:
    for family, rows in itertools.product((pm.StudentT(5), "logistic2"), SIZES):
        yield _size_row(run, str(family), rows, designs.saturation(rows, family))


def _censored(run: Runner) -> Iterator[Row]:
    for censoring, rows in itertools.product(CENSORINGS[1:], SIZES):
        yield _size_row(run, censoring, rows, designs.lifetimes(rows, censoring))


def _mean_ratio(run: Runner) -> Iterator[Row]:
    models = {str(family): functools.partial(designs.cubic, family=family) for family in _FAMILIES}
    models |= {
        f"Gumbel, {c}": functools.partial(designs.lifetimes, censoring=c) for c in CENSORINGS
    }
    models["Gumbel maxima"] = lambda rows: designs.lifetimes(rows, "complete", "maxima")
    for (name, make), rows in itertools.product(models.items(), (30, 90)):
        truth = make(rows)
        problem, df = truth.shell._problem, len(truth.null)
        tested = [problem.names().index(each) for each in truth.null]
        frees = np.eye(len(truth.values)), linalg.null_space(problem.transform[tested])
        full, null = (expansion(problem.model, truth.theta, free).epsilon for free in frees)
        draw = functools.partial(simulated_statistic, problem.model, truth.theta, *frees)
        ratios, factor = run(draw, name, rows) / df, 1 + (full - null) / df
        mean, error = np.nanmean(ratios), np.nanstd(ratios) / np.sqrt(np.isfinite(ratios).sum())
        allowed = 3 * error + 2 * (factor - 1) ** 2  # the square stands for the next order in n
        yield {
            "model": name,
            "n": rows,
            "factor": factor,
            "mean_lr_over_df": mean,
            "mc_error": error,
            "failed": np.isnan(ratios).sum(),
            "verdict": within(mean, factor - allowed, factor + allowed),
        }


def _errors_run(truth: Truth, rng: np.random.Generator) -> np.ndarray:
    """NaN for both estimates if the fit fails, and for the corrected one if it is doubted."""
    if (fit := truth.refit(rng)) is None:
        return np.full((2, len(truth.values)), np.nan)
    doubted = (fit.bias().abs() > LARGEST_TRUSTED_BIAS * fit.bse).any()
    corrected = fit.params * np.nan if doubted else fit.corrected_params()
    return np.array([fit.params, corrected]) - truth.values


def _rocha(run: Runner) -> Iterator[Row]:
    for censoring, censored in itertools.product(CENSORINGS[1:], (2, 3, 5)):
        truth = designs.rocha(censoring, censored)
        errors = run(functools.partial(_errors_run, truth), censoring, censored)
        kept = errors[np.isfinite(errors).all(axis=(1, 2))]
        failed = np.isnan(errors[:, 0, 0]).sum()
        for k, name in enumerate(truth.shell.params.index):
            plain, corrected = kept[:, :, k].T
            yield {
                "censoring": f"{censoring}, {censored / 15:.0%}",
                "parameter": name,
                "bias": plain.mean(),
                "bias_corrected": corrected.mean(),
                "mc_error": corrected.std() / np.sqrt(len(kept)),
                "mse": np.mean(plain**2),
                "mse_corrected": np.mean(corrected**2),
                "failed": failed,
                "untrusted": len(errors) - len(kept) - failed,
            }


STUDIES = {
    "mean_lr": Study(
        "The mean of LR over df, against the Bartlett factor", 4000, _mean_ratio, plots.mean_ratio
    ),
    "aubin": Study("LR tests in Aubin and Cordeiro's design", 4000, _aubin, plots.sizes),
    "nonlinear": Study(
        "LR tests in nonlinear t and logistic models", 4000, _nonlinear, plots.sizes
    ),
    "censored": Study("LR tests in censored Gumbel models", 4000, _censored, plots.sizes),
    "rocha": Study(
        "Bias and mean squared error in a nonlinear Gumbel model", 4000, _rocha, plots.bias
    ),
}
