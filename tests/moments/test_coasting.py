"""Steps that borrow a nearby point's bias correction reach the same root, with less work."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm.api.mcglm import prepared
from pymcglm.moments.estimator.system import System
from pymcglm.moments.solver import steps
from tests.moments.test_equations import Both, seeds
from tests.random_models import random_model


@given(seeds, st.sampled_from(["exact", "r"]), st.booleans())
def test_nearby_psi_is_the_dense_one_with_the_known_correction(seed, convention, correct):
    both = Both(random_model(seed), convention, correct)
    system, betas = both.batched.system, both.dense.p
    known = system.evaluate(both.theta * (1 + 1e-3))
    psi = system.nearby(known, both.theta).psi
    psi[betas:] -= known.correction
    expected = both.dense.psi(False)
    assert_allclose(np.linalg.solve(both.jacobian.T, psi), expected, rtol=1e-6, atol=1e-6)


def test_nearby_has_no_answer_outside_the_region(trial):
    system = prepared([pm.Response("level ~ x")], trial, None, None, True, "r").system
    known = system.evaluate(np.array([0.0, 0, 1]))
    assert system.nearby(known, np.array([0.0, 0, -1])) is None


def counts(size):
    rng, rows = np.random.default_rng(size), 3000
    data = pd.DataFrame({"x": rng.normal(size=rows), "g": np.arange(rows) // size})
    data["w"] = rng.uniform(0.5, 2, rows)[data["g"]]
    shared = rng.gamma(1, 1, rows)[data["g"]]
    for name, slope in (("a", 0.7), ("b", -0.5)):
        data[name] = rng.poisson(np.exp(slope * data["x"]) * shared * rng.gamma(2, 0.5, rows))
    return data


@pytest.mark.parametrize("convention", ["exact", "r"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("size", [1, 4])
def test_the_root_is_the_same_after_fewer_full_evaluations(size, weights, convention, monkeypatch):
    calls, evaluate = Counter(), System.evaluate

    def counted(system, theta):
        calls[steps._MOST_DRIFT > 0] += 1
        return evaluate(system, theta)

    def fit():
        right = "x" if size == 1 else "x + (1 | g)"
        form = {"link": "log", "variance": "poisson_tweedie", "power": "estimate"}
        formulas = [f"{name} ~ {right}" for name in "ab"]
        return pm.mcglm(formulas, counts(size), weights=weights, convention=convention, **form)

    monkeypatch.setattr(System, "evaluate", counted)
    coasted = fit().tidy()
    monkeypatch.setattr(steps, "_MOST_DRIFT", 0)
    plain = fit().tidy()
    assert_allclose((coasted["estimate"] - plain["estimate"]) / plain["std_error"], 0, atol=1e-7)
    assert_allclose(coasted["std_error"], plain["std_error"], rtol=1e-7)
    assert calls[True] < calls[False]
