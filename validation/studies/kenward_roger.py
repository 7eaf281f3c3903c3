"""The size of Kenward and Roger's test in a small, unbalanced design with groups."""

import functools
from collections.abc import Iterator

import numpy as np

import pymcglm as pm
from pymcglm.moments.estimator.batched import BatchedModel
from validation.studies import plots
from validation.studies.expectations import failures, together, within
from validation.studies.study import Row, Runner, Study, rejections
from validation.studies.wald_designs import KINDS, refit

_GROUP = np.repeat(np.arange(8), [4, 9, 9, 4, 4, 4, 9, 9])
_HYPOTHESES = {"between groups, 1 df": "beta11 = 0", "within groups, 2 df": "beta12 = beta13 = 0"}


def _draw(kind: str, rng: np.random.Generator) -> np.ndarray:
    shared = rng.normal(size=8)[_GROUP]
    if kind == "normal":
        return rng.normal(0.7 * shared)
    return rng.poisson(np.exp(1.5 + 0.35 * shared)) * 1.0


def _run(batched: BatchedModel, kind: str, rng: np.random.Generator) -> np.ndarray:
    if (fit := refit(batched, _draw(kind, rng)[None])) is None:
        return np.full((2, len(_HYPOTHESES)), np.nan)
    fits = fit.with_cov("kr"), fit
    return np.array([[each.wald_test(h).pvalue for h in _HYPOTHESES.values()] for each in fits])


def _rows(run: Runner) -> Iterator[Row]:
    design = {"g": _GROUP, "treated": _GROUP % 2, "dose": np.arange(len(_GROUP)) % 3}
    for kind in ("normal", "Poisson"):
        link, variance, _ = KINDS[kind]
        shell = pm.mcglm(
            "y ~ treated + factor(dose)",
            design | {"y": _draw(kind, np.random.default_rng(1))},
            link=link,
            variance=variance,
            structure=pm.Identity() + pm.RandomEffects("g"),
        )
        p_values = run(functools.partial(_run, shell._fitted.batched, kind), kind)
        for k, name in enumerate(_HYPOTHESES):
            size, error = rejections(p_values[:, 0, k])
            failed = int(np.isnan(p_values[:, 0, k]).sum())
            yield {
                "response": kind,
                "parameter": name,
                "size": size,
                "mc_error": error,
                "size_default": rejections(p_values[:, 1, k])[0],
                "failed": failed,
                "verdict": together(within(size, 3, 7), failures(failed, run.runs)),
            }


STUDIES = {"kr": Study("Kenward and Roger's test, 52 rows in 8 groups", 1000, _rows, plots.sizes)}
