"""How our own cost grows."""

import math
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from benchmarks import workloads
from benchmarks.measure import Line, alone, seconds, timed, under, within
from benchmarks.workloads import RIGHT
from pymcglm._memory import available_bytes

Answer = tuple[np.ndarray, np.ndarray]
GROUPED = pm.Identity() + pm.RandomEffects("g")


def answer(fit: Any) -> Answer:
    if not fit.converged:
        raise SystemExit(f"A benchmark's fit did not converge: {fit}")
    return fit.params.to_numpy(), fit.bse.to_numpy()


def fit_exchangeable(data: Any) -> pm.McGLMResult:
    return pm.mcglm(f"y ~ {RIGHT}", data, link="log", variance="tweedie", structure=GROUPED)


def exchangeable(data: Any) -> Answer:
    return answer(fit_exchangeable(data))


def time_exchangeable(rows: int, group_size: int) -> tuple[float, Answer]:
    data = workloads.poisson(rows, group_size)
    return timed(lambda: exchangeable(data))


def time_many_responses(rows: int, count: int) -> tuple[float, Answer]:
    data, formulas = (
        workloads.many_responses(rows, count),
        [f"y{r} ~ {RIGHT}" for r in range(count)],
    )

    def analyse() -> Answer:
        fit = pm.mcglm(formulas, data, link="log", variance="tweedie")
        fit.manova()
        return answer(fit)

    return timed(analyse)


def _time_overdispersed(rows: int) -> float:
    data, form = (
        workloads.overdispersed(rows),
        {"link": "log", "variance": "poisson_tweedie", "power": "estimate"},
    )
    return timed(
        lambda: answer(pm.mcglm(f"cbind(y0, y1, y2) ~ {RIGHT}", data, structure=GROUPED, **form))
    )[0]


def rows(options: Namespace) -> Iterator[Line]:
    (small, little), (large, much) = (alone(_time_overdispersed, n) for n in (100_000, 1_000_000))
    work = "3 Poisson-Tweedie responses, 1,000,000 rows"
    yield within(work, large, "100,000 rows", small, 13)
    peer, ratio = f"100,000 rows, {little / 1e6:,.0f} MB", much / little
    yield Line(
        f"{work}: peak memory",
        f"{much / 1e6:,.0f} MB",
        peer,
        f"{ratio:.2g} of its memory",
        "at most 13",
        ratio <= 13,
    )


def low_rank(options: Namespace) -> Iterator[Line]:
    large, small = (time_exchangeable(100_000, size)[0] for size in (2000, 5))
    yield within("a random intercept, 50 groups of 2,000", large, "groups of 5", small, 5)


def _time_field(side: int) -> float:
    data, neighbours = workloads.field(side)
    return timed(
        lambda: answer(
            pm.mcglm(f"y ~ {RIGHT}", data, structure=pm.CAR(neighbours), covariance="inverse")
        )
    )[0]


def field(options: Namespace) -> Iterator[Line]:
    (_, little), (elapsed, much) = (alone(_time_field, side) for side in (30, 50))
    yield Line("a CAR field of 2,500 sites", f"{seconds(elapsed)}, {much / 1e6:,.0f} MB")
    per_entry, free = (much - little) / (50**4 - 30**4), available_bytes()
    largest = round(math.sqrt(free / per_entry), -2)
    yield Line(
        f"the largest field in {free / 1e9:.0f} GB, from {per_entry:.0f} bytes per pair of sites",
        f"about {largest:,.0f} sites",
    )


def _likelihood_times(rows: int) -> tuple[float, float]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(rows, 8))).add_prefix("x")
    data["y"] = data["x0"] + rng.standard_t(5, rows)
    mean, spread = ("x0 + x1", "x2") if rows < 100 else ("x0 + x1 + x2 + x3 + x4", "x5 + x6 + x7")

    def fit() -> pm.LikelihoodResult:
        return pm.symmetric(f"y ~ {mean}", data, dispersion=f"~ {spread}", family=pm.StudentT(5))

    return timed(lambda: fit().bse)[0], timed(lambda: fit().lr_test({"x1": 0}).pvalue)[0]


def likelihood(options: Namespace) -> Iterator[Line]:
    plain, tested = _likelihood_times(30)
    yield within("a t fit and its corrected test, 30 rows", tested, "the fit alone", plain, 5)
    ((_, small), _), ((_, large), memory) = (alone(_likelihood_times, n) for n in (10_000, 100_000))
    work = "the same with 10 parameters, 100,000 rows"
    yield within(work, large, "10,000 rows", small, 13)
    yield under(work, memory, 500e6)
