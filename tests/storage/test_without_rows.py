"""A Dask fit is saved without its data, and its tests still work."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm

FORMULAS = [
    "y ~ poly(x, 2) + a * factor(dose) + double(w)",
    pm.Response("k ~ scale(x) + a + offset(log(w * t))", link="log", variance="tweedie"),
]
FUNCTIONS = {"double": lambda values: 2 * values}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(3), 6000
    frame = pd.DataFrame({"id": np.arange(n) // 3, "x": rng.normal(size=n)})
    frame = frame.assign(a=rng.choice(list("pqr"), n), dose=rng.choice([1, 5], n), secret="name")
    frame = frame.assign(w=rng.uniform(1, 2, n), t=rng.uniform(1, 2, n), z=rng.normal(size=n))
    frame = frame.assign(weight=0.7 + frame["id"] % 3, site=frame["id"] // 8)
    shared = rng.normal(size=n // 3)[frame["id"]]
    return frame.assign(y=frame["x"] + shared + rng.normal(size=n), k=rng.poisson(frame["w"]))


def grouped(data):
    structure = pm.Identity() + pm.RandomEffects("id")
    return pm.mcglm(FORMULAS, data, structure=structure, weights="weight", functions=FUNCTIONS)


@pytest.fixture(scope="module")
def saved(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.mcglm"
    grouped(dd.from_pandas(data, 3)).with_cov("cr2", "site").save(path)
    return path


def numbers(fit, data):
    tables = [
        fit.tidy(),
        fit.anova(test="F").frame,
        fit.manova(type=3).frame,
        fit.anova_dispersion().frame,
        fit.marginal_means("a").frame,
        fit.marginal_means("a", at={"w": 1.2}).frame,
        fit.pairwise("a").frame,
        fit.predict(data.head(7)),
        pm.compare({"one": fit}).frame,
    ]
    assert "6,000" in str(fit.summary())
    return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])


def test_its_tests_equal_those_in_memory(data, saved):
    opened, whole = pm.load(saved, FUNCTIONS), grouped(data)
    assert_allclose(numbers(opened, data), numbers(whole.with_cov("cr2", "site"), data), 1e-5, 1e-9)
    assert_allclose(numbers(opened.with_cov("model"), data), numbers(whole, data), 1e-5, 1e-9)


def test_it_can_be_saved_and_pickled_again(data, saved, tmp_path):
    opened = pm.load(saved, FUNCTIONS)
    opened.save(tmp_path / "again.mcglm")
    again = pm.load(tmp_path / "again.mcglm", FUNCTIONS)
    assert_allclose(numbers(again, data), numbers(opened, data))
    pm.mcglm("cbind(y, z) ~ a + x", dd.from_pandas(data, 2)).save(tmp_path / "linear.mcglm")
    linear = pickle.loads(pickle.dumps(pm.load(tmp_path / "linear.mcglm")))
    expected = pm.mcglm("cbind(y, z) ~ a + x", data).manova(test="Pillai").frame
    assert_allclose(linear.manova(test="Pillai").frame["p_value"], expected["p_value"], 1e-6)
    assert linear._estimates.evaluator.frame["secret"].isna().all()


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.residuals(),
        lambda fit: fit.predict(),
        lambda fit: fit.simulate(),
        lambda fit: fit.score_test("z"),
        lambda fit: fit.with_cov("cr3"),
        lambda fit: fit.with_cov("cr2", "id"),
    ],
)
def test_what_needs_the_rows_says_how_to_give_them(saved, ask):
    with pytest.raises(pm.InputError, match=r"load\(path, data=frame\)"):
        ask(pm.load(saved, FUNCTIONS))


def test_given_data_and_functions_are_checked(data, saved):
    assert len(pm.load(saved, FUNCTIONS, data).residuals()) == len(data)
    with pytest.raises(pm.InputError, match="data have changed"):
        pm.load(saved, FUNCTIONS, data.assign(y=data["y"].where(data.index != 4000, 0)))
    with pytest.raises(pm.InputError, match="now has other values"):
        pm.load(saved, {"double": lambda values: 3 * values})
