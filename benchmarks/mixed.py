"""Large groups and crossed effects, beside lme4 and beside our own fits of small groups."""

import functools
from argparse import Namespace
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import pymcglm as pm
from benchmarks import workloads
from benchmarks.against_r import needs_r, r_session
from benchmarks.measure import Line, alone, check_agreement, faster, timed, under, within
from benchmarks.scale import Answer, answer
from pymcglm.moments.estimator import low_rank


def _time(formula: str, data: pd.DataFrame, **options: Any) -> tuple[float, Answer]:
    return timed(lambda: answer(pm.mcglm(formula, data, **options)))


def _check_dense(formula: str, data: pd.DataFrame, **options: Any) -> None:
    """Where no peer fits the model, the low rank is held to our dense blocks."""
    fit = functools.partial(pm.mcglm, formula, data, **options)
    estimates, errors = answer(fit())
    with mock.patch.object(low_rank, "LEAST_SIZE", np.inf):
        check_agreement(formula, [estimates, errors], answer(fit()), 1e-4 * errors)


def _check_lmer(formula: str, ours: Answer, theirs: dict[str, Any]) -> None:
    (estimates, errors), betas = ours, len(theirs["errors"])
    check_agreement(formula, estimates, theirs["estimates"], 2e-3 * errors)
    check_agreement(formula, errors[:betas], theirs["errors"], 1e-3 * errors[:betas])


@needs_r("crossed effects")
def crossed(options: Namespace) -> Iterator[Line]:
    session, formula = r_session("lme4"), "y ~ service + (1 | s) + (1 | d)"
    data = pd.DataFrame(session.call("package_table", "lme4", "InstEval"))
    (ours, found), memory = alone(_time, formula, data)
    theirs = session.call("time_lme4", data, formula, ["s", "d"], False)
    _check_lmer(formula, found, theirs)
    work = "InstEval: 73,421 rows, 2,972 students by 1,128 lecturers"
    yield faster(work, ours, "lmer", theirs["seconds"], 3)
    yield under("InstEval", memory, 1e9)

    data = pd.DataFrame(session.call("package_table", "lme4", "VerbAgg")).query("id <= 100")
    data, formula = data.assign(y=data["r2"] - 1), "y ~ Anger + Gender + (1 | id) + (1 | item)"
    binary = {"link": "logit", "variance": "binomialP"}
    _check_dense(formula, data.query("id <= 50"), **binary)
    ours, (estimates, errors) = _time(formula, data, **binary)
    theirs = session.call("time_lme4", data, formula, ["id", "item"], True)
    # glmer's coefficients hold within a group, and shrink by about this to population averages.
    shrunk = theirs["estimates"][:3] / np.sqrt(1 + 0.346 * sum(theirs["estimates"][4:]))
    check_agreement(formula, estimates[:3], shrunk, 0.5 * errors[:3])
    yield faster("VerbAgg: 100 people by 24 items, binary", ours, "glmer", theirs["seconds"], 10)


@needs_r("large groups with a slope")
def slopes(options: Namespace) -> Iterator[Line]:
    formula, data = "y ~ x + (x | g)", workloads.slopes(10, 1000)
    ours, found = _time(formula, data)
    theirs = r_session("lme4").call("time_lme4", data, formula, ["g"], False)
    _check_lmer(formula, found, theirs)
    work = "a random intercept and slope, 10 groups of 1,000"
    yield faster(work, ours, "lmer", theirs["seconds"], 1)
    yield within(work, ours, "groups of 5", _time(formula, workloads.slopes(2000, 5))[0], 5)


def large_groups(options: Namespace) -> Iterator[Line]:
    formula, sizes = "cbind(y0, y1) ~ x + (1 | g)", np.random.default_rng(0).integers(800, 1200, 20)
    _check_dense(formula, workloads.two_responses(sizes // 5))
    large, small = (
        _time(formula, workloads.two_responses(own))[0]
        for own in (sizes, np.full(sizes.sum() // 5, 5))
    )
    work = "two responses, a random intercept, 20 unequal groups of about 1,000"
    yield within(work, large, "groups of 5", small, 5)

    formula = f"y ~ {workloads.RIGHT} + (1 | g)"
    form = {"link": "log", "variance": "poisson_tweedie", "power": "estimate"}
    _check_dense(formula, workloads.negative_binomial(4000, 200), **form)
    large, small = (
        _time(formula, workloads.negative_binomial(100_000, size), **form)[0] for size in (2000, 5)
    )
    work = "Poisson-Tweedie with a free power, 50 groups of 2,000"
    yield within(work, large, "groups of 5", small, 5)
