"""The size of plain and corrected likelihood ratio tests, and the bias of the estimates."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

import pymcglm as pm
from pymcglm.api.likelihood_result import LARGEST_TRUSTED_BIAS
from pymcglm.likelihood.fitted.cumulants import expansion
from pymcglm.likelihood.fitted.ratio import simulated_statistic
from validation.studies import likelihood_designs as designs
from validation.studies import plots
from validation.studies.expectations import ERRORS, failures, known, together, within
from validation.studies.likelihood_designs import CENSORINGS, Truth
from validation.studies.study import Row, Runner, Study, rejections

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

# The known limits, as percentages; docs/validation.md explains them. Any other size is 4 to 6.5.
_HIGHER_ORDER = {
    ("StudentT(5)", 10): 7.2,
    ("logistic2", 10): 7.3,
    ("type I", 10): 9.1,
    ("type II", 10): 7.9,
    ("type II", 20): 6.55,
    ("log link", 10): 29.7,
    ("log link", 20): 12.1,
    ("log link", 30): 6.7,
}
_SELECTED = {
    ("lambda = 0.5", 20): 1.6,
    ("lambda = 0.5", 30): 2.8,
    ("lambda = 0.5", 60): 3.0,
    ("lambda = 1", 20): 2.6,
    ("lambda = 1", 30): 3.8,
    ("lambda = 2", 20): 2.4,
}
_NO_MAXIMUM = {
    ("type I", 10): 0.8,
    ("log link", 10): 56.5,
    ("lambda = 0.5", 10): 99.8,
    ("lambda = 0.5", 20): 87.2,
    ("lambda = 0.5", 30): 62.8,
    ("lambda = 0.5", 60): 25.3,
    ("lambda = 1", 10): 99.4,
    ("lambda = 1", 20): 83.7,
    ("lambda = 1", 30): 41.6,
    ("lambda = 1", 60): 5.5,
    ("lambda = 2", 10): 98.8,
    ("lambda = 2", 20): 87.6,
    ("lambda = 2", 30): 30.2,
}
_ROCHA_FAILURES = {("type II", 5): 0.55}


def size_verdict(cell: tuple[str, int], size: float, tested: int, failed: int, runs: int) -> str:
    """`tested` runs gave a corrected p-value, and `failed` ones no statistic at all."""
    of_failures = failures(failed, runs, _NO_MAXIMUM.get(cell))
    if _NO_MAXIMUM.get(cell, 0) > 98:  # too few are left to give a size
        return of_failures
    if cell in _HIGHER_ORDER:
        of_size = known(size, _HIGHER_ORDER[cell], tested, "terms of higher order")
    elif cell in _SELECTED:
        of_size = known(size, _SELECTED[cell], tested, "selected samples")
    else:
        of_size = within(size, 4, 6.5)
    return together(of_size, of_failures, failures(runs - failed - tested, runs))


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
    tested = np.isfinite(corrected).sum()
    verdict = size_verdict((model, rows), size, tested, (~fitted).sum(), run.runs)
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
        problem, df = truth.shell._bound, len(truth.null)
        tested = [problem.names().index(each) for each in truth.null]
        frees = np.eye(len(truth.values)), linalg.null_space(problem.transform[tested])
        full, null = (expansion(problem.model, truth.theta, free).epsilon for free in frees)
        draw = functools.partial(simulated_statistic, problem.model, truth.theta, *frees)
        ratios, factor = run(draw, name, rows) / df, 1 + (full - null) / df
        mean, error = np.nanmean(ratios), np.nanstd(ratios) / np.sqrt(np.isfinite(ratios).sum())
        allowed = (
            ERRORS * error + 2 * (factor - 1) ** 2
        )  # the square stands for the next order in n
        yield {
            "model": name,
            "n": rows,
            "factor": factor,
            "mean_lr_over_df": mean,
            "mc_error": error,
            "failed": np.isnan(ratios).sum(),
            "verdict": together(
                within(mean, factor - allowed, factor + allowed),
                failures(np.isnan(ratios).sum(), run.runs),
            ),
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
            error = corrected.std() / np.sqrt(len(kept))
            lost = failures(
                run.runs - len(kept), run.runs, _ROCHA_FAILURES.get((censoring, censored))
            )
            yield {
                "censoring": f"{censoring}, {censored / 15:.0%}",
                "parameter": name,
                "bias": plain.mean(),
                "bias_corrected": corrected.mean(),
                "mc_error": error,
                "mse": np.mean(plain**2),
                "mse_corrected": np.mean(corrected**2),
                "failed": failed,
                "untrusted": len(errors) - len(kept) - failed,
                "verdict": together(
                    within(corrected.mean(), -ERRORS * error, ERRORS * error), lost
                ),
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
