"""Intervals for two correlated counts, when 30% of the second are missing completely at random."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import special

from pymcglm import InputError, McGLMResult, Response
from pymcglm.api.mcglm import prepared
from pymcglm.moments.model.stated import with_defaults
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import fit_batched
from validation.studies import plots
from validation.studies.expectations import failures, together, within
from validation.studies.study import Row, Runner, Study

_TRUTH = {"first:(Intercept)": 1.8, "first:x": 0.3, "second:(Intercept)": 1.5, "second:x": -0.2}
_DESIGNS = {"200 independent rows": (200, 1), "100 groups of 3": (100, 3)}
_CORRELATION, _GROUP_SHARE = 0.5, 0.3
_COMPARED = 0.1  # the share of runs that are also fitted with "drop": lengths vary little


def _pairs(means: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Two negative binomial counts, with variances of twice the means, and a part in common."""
    common = _CORRELATION * np.sqrt(means.prod(axis=0))
    return rng.negative_binomial(means - common, 0.5) + rng.negative_binomial(common, 0.5)


def _draw(groups: int, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Every other group is treated. A count adds its group's part to its row's."""
    group, x = np.repeat(np.arange(groups), size), np.arange(groups) % 2
    betas = np.reshape(list(_TRUTH.values()), (2, 2))
    means = np.exp(betas[:, :1] + betas[:, 1:] * x)
    of_groups = _pairs(_GROUP_SHARE * means, rng)[:, group]
    first, second = of_groups + _pairs((1 - _GROUP_SHARE) * means[:, group], rng)
    lost = rng.random(len(group)) < 0.3
    return {"g": group, "x": x[group], "first": first, "second": np.where(lost, np.nan, second)}


def _run(groups: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """For "available" and then "drop", the estimates and their errors."""
    data = _draw(groups, size, rng)
    formula = "cbind(first, second) ~ x" + " + (1 | g)" * (size > 1)
    responses = with_defaults(formula, Response("", family="quasipoisson"))
    found = np.full((2, 2, len(_TRUTH)), np.nan)
    for k, missing in enumerate(
        ["available", "drop"] if rng.random() < _COMPARED else ["available"]
    ):
        batched = prepared(responses, data, None, None, True, "exact", missing=missing)
        try:
            fit = McGLMResult(fit_batched(batched, Control(tol=1e-2)))
        except InputError:
            continue
        if fit.converged:
            found[k] = np.array([fit.params, fit.bse])[:, : len(_TRUTH)]
    return found


def _rows(run: Runner) -> Iterator[Row]:
    for design, shape in _DESIGNS.items():
        found = run(functools.partial(_run, *shape), design)
        found = found[~np.isnan(found[:, 0]).any(axis=(1, 2))]
        failed, both = run.runs - len(found), ~np.isnan(found).any(axis=(1, 2, 3))
        for k, (name, truth) in enumerate(_TRUTH.items()):
            estimates, errors = found[:, 0, :, k].T
            coverage = 100 * np.mean(np.abs(estimates - truth) < special.ndtri(0.975) * errors)
            length, dropped = found[both, :, 1, k].sum(axis=0)
            yield {
                "structure": design,
                "parameter": name,
                "coverage": coverage,
                "mc_error": np.sqrt(coverage * (100 - coverage) / len(found)),
                "length_over_drop": length / dropped if both.any() else np.nan,
                "compared": int(both.sum()),
                "failed": failed,
                "verdict": together(
                    within(coverage, 93, 97),
                    "ok" if length < dropped else "OFF: no shorter than with 'drop'",
                    failures(failed, run.runs),
                ),
            }


_TITLE = "95% intervals, with 30% of the second of two counts missing"
STUDIES = {"missing": Study(_TITLE, 2000, _rows, plots.coverage)}
