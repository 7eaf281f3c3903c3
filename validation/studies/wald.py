"""The size and power of Wald tests in McGLMs."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special

import pymcglm as pm
from pymcglm.inference.parameters import ParameterIndex
from validation.studies import plots
from validation.studies.expectations import failures, known, together, within
from validation.studies.study import Row, Runner, Study, rejections
from validation.studies.wald_designs import KINDS, Design, make_design, refit
from validation.studies.wald_limits import (
    CALIBRATION_IN_R,
    GAUSSIANS,
    GRID_ROWS,
    SIZES_WITHOUT_CR2,
    grid_verdict,
)

FALSE_BY = 0.2
Draw = Callable[[np.random.Generator], np.ndarray]


def _p_values(fit: pm.McGLMResult | None, nulls: list[tuple[str, float]]) -> np.ndarray:
    """NaN if the fit failed, or if R's convention gave a negative variance."""
    if fit is None:
        return np.full(len(nulls), np.nan)
    index = ParameterIndex(fit._estimates.parameters)
    chosen = [index.find(name) for name, _ in nulls]
    gaps = fit.params.to_numpy()[chosen] - [value for _, value in nulls]
    return 2 * special.ndtr(-np.abs(gaps) / fit.bse.to_numpy()[chosen])


def _grid_run(design: Design, rng: np.random.Generator) -> list[np.ndarray]:
    values, true = design.sampler.draw(rng), list(design.truth.values())
    nulls = true + [(name, value - FALSE_BY) for name, value in true]
    return [_p_values(refit(batched, values), nulls) for batched in design.problems.values()]


def _grid(run: Runner) -> Iterator[Row]:
    for cell in itertools.product(KINDS, (1, 3), (False, True), GRID_ROWS):
        design = make_design(*cell)
        p_values = run(functools.partial(_grid_run, design), *cell)
        for (c, convention), (k, kind) in itertools.product(
            enumerate(design.problems), enumerate(design.truth)
        ):
            size, error = rejections(p_values[:, c, k])
            row = {
                "response": cell[0],
                "responses": cell[1],
                "rows": "repeated" if cell[2] else "independent",
                "n": cell[3],
                "parameter": kind,
                "convention": convention,
                "size": size,
                "mc_error": error,
                "power": rejections(p_values[:, c, len(design.truth) + k])[0],
                "failed": np.isnan(p_values[:, c, k]).sum(),
            }
            yield row | {"verdict": grid_verdict(row, run.runs)}


def _two_gaussians(rng: np.random.Generator) -> np.ndarray:
    first, second = rng.normal(size=(2, 250, 4))
    whitened = first, 0.7 * first + np.sqrt(1 - 0.7**2) * second
    roots = [np.linalg.cholesky(np.eye(4) + tau) for tau in (2, 0.5)]
    return np.array([(e @ root.T).ravel() for e, root in zip(whitened, roots, strict=True)])


def _calibration(run: Runner) -> Iterator[Row]:
    """These data come from numpy alone, so the package's own sampler plays no part."""
    x = np.random.default_rng(0).normal(size=1000)
    grouped = {"structure": pm.Identity() + pm.RandomEffects("g")}
    taus = {"tau11": 1, "tau12": 2, "tau21": 1, "tau22": 0.5, "rho12": 0.7}
    models: dict[str, tuple[Draw, dict, dict]] = {
        GAUSSIANS: (_two_gaussians, grouped, taus),
        "Poisson, mean near 0.4": (
            lambda rng: rng.poisson(0.4 * np.exp(0.3 * x))[None] * 1.0,
            {"link": "log", "variance": "tweedie"},
            {"tau11": 1},
        ),
        "Bernoulli, mean near 0.2": (
            lambda rng: rng.binomial(1, special.expit(-1.4 + 0.5 * x))[None] * 1.0,
            {"link": "logit", "variance": "binomialP"},
            {"tau11": 1},
        ),
    }
    for name, (draw, keywords, truth) in models.items():
        data = pd.DataFrame(draw(np.random.default_rng(1)).T).add_prefix("y")
        formulas = [f"{column} ~ x" for column in data]
        data = data.assign(x=x, g=np.arange(1000) // 4)
        p_values = {}
        for convention in ("exact", "r"):
            batched = pm.mcglm(formulas, data, convention=convention, **keywords)._fitted.batched
            one = functools.partial(_calibration_run, batched, draw, list(truth.items()))
            p_values[convention] = run(one, name)
        for k, parameter in enumerate(truth):
            size, error = rejections(p_values["exact"][:, k])
            size_r, stated = rejections(p_values["r"][:, k])[0], CALIBRATION_IN_R[name, parameter]
            failed, failed_r = (np.isnan(each[:, k]).sum() for each in p_values.values())
            yield {
                "model": name,
                "parameter": parameter,
                "size": size,
                "mc_error": error,
                "failed": failed,
                "size_r": size_r,
                "failed_r": failed_r,
                "verdict": together(
                    within(size, 3, 8),
                    failures(failed, run.runs),
                    known(size_r, stated[0], run.runs - failed_r, "R's convention"),
                    failures(failed_r, run.runs, stated[1]),
                ),
            }


def _calibration_run(batched, draw: Draw, nulls: list, rng: np.random.Generator) -> np.ndarray:
    return _p_values(refit(batched, draw(rng)), nulls)


_COVARIANCES = ("cr2", "model", "robust", "cr3")


def _cluster_run(batched, draw: Draw, rng: np.random.Generator) -> list[float]:
    if (fit := refit(batched, draw(rng))) is None:
        return [np.nan] * len(_COVARIANCES)
    fits = [fit if kind == "model" else fit.with_cov(kind, "g") for kind in _COVARIANCES]
    return [each.wald_test("treated = 0").pvalue for each in fits]


def _ten_clusters(run: Runner) -> Iterator[Row]:
    layouts = {"10 of 8 rows": [8] * 10, "10 of 4 to 20 rows": [4, 20, 6, 12, 8, 5, 16, 10, 7, 9]}
    structures = {
        "independence": pm.Identity(),
        "exchangeable": pm.Identity() + pm.RandomEffects("g"),
    }
    cells = itertools.product(("normal", "Poisson"), layouts, structures)
    for cell, stated in zip(cells, SIZES_WITHOUT_CR2, strict=True):
        g = np.repeat(np.arange(10), layouts[cell[1]])
        x = np.random.default_rng(0).normal(size=len(g))

        def draw(rng, g=g, x=x, kind=cell[0]) -> np.ndarray:
            linear = 1.5 + 0.3 * x + 0.3 * rng.normal(size=10)[g]
            return (rng.normal(linear, 0.5) if kind == "normal" else rng.poisson(np.exp(linear)))[
                None
            ] * 1.0

        data = {"y": draw(np.random.default_rng(1))[0], "x": x, "g": g, "treated": g % 2}
        link, variance, _ = KINDS[cell[0]]
        shell = pm.mcglm(
            "y ~ treated + x", data, link=link, variance=variance, structure=structures[cell[2]]
        )
        p_values = run(functools.partial(_cluster_run, shell._fitted.batched, draw), *cell)
        size, error = rejections(p_values[:, 0])
        others = {
            f"size_{kind}": rejections(p_values[:, k])[0]
            for k, kind in enumerate(_COVARIANCES)
            if k
        }
        head = dict(zip(("response", "clusters", "structure"), cell, strict=True))
        failed = np.isnan(p_values[:, 0]).sum()
        limits = [
            known(others[f"size_{kind}"], rate, run.runs - failed, kind)
            for kind, rate in zip(_COVARIANCES[1:], stated, strict=True)
        ]
        yield head | {
            "size": size,
            "mc_error": error,
            **others,
            "failed": failed,
            "verdict": together(within(size, 3, 7), *limits, failures(failed, run.runs)),
        }


STUDIES = {
    "calibration": Study(
        "Wald tests of true taus and rhos, 1,000 rows", 2000, _calibration, plots.sizes
    ),
    "cr2": Study(
        "The CR2 test of a between-cluster effect, 10 clusters", 2000, _ten_clusters, plots.sizes
    ),
    "wald": Study("Size and power of Wald tests on beta, tau and rho", 500, _grid, plots.wald_grid),
}
