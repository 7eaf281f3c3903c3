"""The size and power of pseudo-likelihood ratio tests in small experiments, beside Wald's."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm.inference.wald import wald
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.fitted.ratio_tests import RatioTester
from pymcglm.simulation.sampler import Sampler
from validation.studies import plots
from validation.studies.expectations import failures, known, together, within
from validation.studies.study import Row, Runner, Study, rejections
from validation.studies.wald_designs import GROUP_SIZE, SLOPE, refit

# The keywords, the intercept, and the sum of the taus.
KINDS = {
    "normal": ({}, 5.0, 1.0),
    "Poisson": ({"link": "log", "variance": "tweedie"}, 1.0, 1.0),
    "gamma": ({"link": "log", "variance": "tweedie", "power": 2}, 1.0, 0.5),
    "binary": ({"link": "logit", "variance": "binomialP"}, 0.0, 1.0),
}
CORRELATION = 0.3  # between responses, and between the rows of a group
_TOLERANCE = 0.02  # in standard errors, which leaves a ratio right to three decimals
RANGES = {False: (3.5, 6.5), True: (3, 8.5)}  # for a null of zero, and for another
MISSES = {  # the sizes outside their range, which docs/validation.md states
    ("binary", 1, "10 groups", "group tau", "true value"): 1.8,
    ("binary", 3, "10 groups", "group tau", "true value"): 1.9,
    ("binary", 3, "10 groups", "group tau", "zero"): 7.4,
}


@dataclass(frozen=True)
class Design:
    within: tuple[float, ...]  # for each response, the correlation of a group's rows
    groups: int  # or 0, for independent rows
    rows: int
    tested: tuple[str, ...]  # each at its true value; and at zero, for the power
    kinds: tuple[str, ...] = tuple(KINDS)


# The first of three responses is unrelated to the others, so one draw serves both kinds of null.
DESIGNS = [
    Design((0,), 10, 50, ("tau12",)),
    Design((CORRELATION,), 10, 50, ("tau12",)),
    Design((0, CORRELATION, CORRELATION), 10, 50, ("tau12", "tau22")),
    Design((0, 0, 0), 0, 30, ("rho12", "rho23")),
    Design((CORRELATION,), 50, 250, ("tau12",), ("gamma",)),  # where kurtosis matters most
]


def _model(kind: str, design: Design) -> tuple[BatchedModel, Sampler, dict[str, float]]:
    """The model, its sampler, and the true values by code."""
    (keywords, intercept, total), rng = KINDS[kind], np.random.default_rng(design.rows)
    names, rows = [f"y{r}" for r in range(len(design.within))], design.rows
    data = pd.DataFrame({name: rng.integers(0, 2, rows) for name in names})  # placeholders
    data = data.assign(x=rng.normal(size=rows), g=np.arange(rows) // GROUP_SIZE)
    structure = pm.Identity() + pm.RandomEffects("g") if design.groups else pm.Identity()
    shell = pm.mcglm([f"{name} ~ x" for name in names], data, structure=structure, **keywords)
    truth = [intercept, SLOPE] * len(names) + [0, 0, CORRELATION] * (len(names) == 3)
    for share in design.within:
        truth += [total * (1 - share), total * share] if design.groups else [total]
    batched = shell._fitted.batched
    sampler = Sampler(batched, batched.layout.working(np.array(truth)))
    return batched, sampler, dict(zip(shell.tidy()["code"], truth, strict=True))


def _one_run(
    batched: BatchedModel, sampler: Sampler, nulls: list[tuple], rng: np.random.Generator
) -> np.ndarray:
    """For each null, the p-values of the adjusted ratio, of the plain one, and of Wald's test."""
    p_values = np.full((len(nulls), 3), np.nan)
    if (fit := refit(batched, sampler.draw(rng), _TOLERANCE)) is None:
        return p_values
    estimates, codes = fit._estimates, [each.code for each in batched.parameters]
    tester = RatioTester(fit._fitted, estimates)
    for own, (code, value) in zip(p_values, nulls, strict=True):
        row = np.eye(len(codes))[[codes.index(code)]]
        try:
            own[2] = wald(estimates, estimates.contrast(row, value), False, code)["p_value"]
            record = tester.record(row, np.array([value]), code)
            own[:2] = record["p_value"], record["uncorrected_p_value"]
        except pm.InputError:
            continue
    return p_values


def _rows(run: Runner) -> Iterator[Row]:
    for design, kind in [(each, kind) for each in DESIGNS for kind in each.kinds]:
        batched, sampler, truth = _model(kind, design)
        false = [code for code in design.tested if truth[code]]
        nulls = [(code, truth[code]) for code in design.tested] + [(code, 0) for code in false]
        one = functools.partial(_one_run, batched, sampler, nulls)
        p_values = run(one, kind, design.within, design.rows)
        for k, code in enumerate(design.tested):
            head = {
                "response": kind,
                "responses": len(design.within),
                "n": f"{design.groups} groups" if design.groups else f"{design.rows} rows",
                "parameter": "rho" if code.startswith("rho") else "group tau",
                "null": "true value" if code in false else "zero",
            }
            size, error = rejections(p_values[:, k, 0])
            failed, key = np.isnan(p_values[:, k, 0]).sum(), tuple(head.values())
            powers = np.full((1, 3), np.nan)
            if code in false:
                powers = p_values[:, len(design.tested) + false.index(code)]
            verdict = within(size, *RANGES[code in false])
            if key in MISSES:
                verdict = known(size, MISSES[key], run.runs - failed, "outside its range")
            yield head | {
                "size": size,
                "mc_error": error,
                "size_plain": rejections(p_values[:, k, 1])[0],
                "size_wald": rejections(p_values[:, k, 2])[0],
                "power": rejections(powers[:, 0])[0],
                "power_wald": rejections(powers[:, 2])[0],
                "failed": failed,
                "verdict": together(verdict, failures(failed, run.runs)),
            }


STUDIES = {
    "ratio": Study(
        "Ratio tests of a group's tau and of rho, in small designs", 2000, _rows, plots.sizes
    )
}
