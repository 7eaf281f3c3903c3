"""Whatever a nonlinear formula, a link or a start holds, the only error is an InputError."""

import contextlib
import random
import warnings

import numpy as np
import pytest

import pymcglm as pm

X = np.linspace(0, 3, 12)
DATA = {"x": X, "g": list("ab") * 6, "y": 2 + X + np.cos(9 * X)}
LEAVES = ["x", "g", "0", "1", "9", "0.5", "TRUE", "NA", "NULL", "Inf", "'q'", "pi"]
FORMS = [
    *["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({})^({})", "log({}, {})", "({} > {})"],
    *["exp({})", "log({})", "sqrt({})", "gamma({})", "lgamma({})", "asin({})", "pnorm({})"],
    *["plogis({})", "abs({})", "-{}", "ifelse({}, {}, {})", "poly({}, 2)"],
]


def expression(rng, name, depth=2):
    if not depth or rng.random() < 0.2:
        return name if rng.random() < 0.5 else rng.choice(LEAVES)
    return rng.choice(FORMS).format(*(expression(rng, name, depth - 1) for _ in range(3)))


def random_keywords(seed):
    rng = random.Random(seed)
    start = {"a": rng.choice([0, 1, -1, 0.5, 1e300])}
    return rng.choice(
        [
            {"formula": f"y ~ {expression(rng, 'a')}", "start": start},
            {"dispersion": f"~ {expression(rng, 'a')}", "start": start},
            {"link": expression(rng, "eta")},
            {"dispersion_link": expression(rng, "eta")},
        ]
    )


def attempt(keywords):
    with warnings.catch_warnings(), contextlib.suppress(pm.InputError):
        warnings.simplefilter("ignore", pm.FitWarning)
        fit = pm.symmetric(**{"formula": "y ~ x", "data": DATA, "max_iter": 20} | keywords)
        assert not fit.converged or np.isfinite(fit.params).all()


@pytest.mark.parametrize("seed", range(30))
def test_random_expressions(seed):
    attempt(random_keywords(seed))


ODD = [
    *[{"formula": "y ~ a * x", "start": {"a": v}} for v in (10**400, np.complex128(1j), [1], None)],
    *[
        {"link": v}
        for v in (None, 1e300, 10**400, "eta + x", "eta * 0", "eta + 'q'", "eta + c(1, 2)")
    ],
    *[
        {"dispersion_link": v}
        for v in (1e-300, "eta + NULL", "eta + g", "lgamma(eta)", "eta - eta")
    ],
    *[
        {"formula": f"y ~ {right}", "start": {"a": 1}}
        for right in (
            "a - a",
            "0^a",
            "(a * a)^a",
            "(-2)^a",
            "a / 0",
            "ifelse(1, a, x)",
            "a + log(a - a)",
        )
    ],
]


@pytest.mark.parametrize("keywords", ODD, ids=lambda keywords: str(keywords)[:60])
def test_odd_arguments(keywords):
    attempt(keywords)
