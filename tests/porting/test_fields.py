"""R's fields and small functions, against what R saved in fixtures/r_fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import pymcglm as pm
from pymcglm import rcompat as r
from pymcglm.rcompat.porting.r_objects import read_r_file

FITS = Path(__file__).parents[1] / "fixtures" / "r_fits"


@pytest.fixture(scope="module")
def answers():
    return read_r_file(FITS / "answers.rds")


def dense(value):
    return value.toarray() if sparse.issparse(value) else value


def test_fields_have_rs_values_and_shapes(answers):
    saved, ours = read_r_file(FITS / "joint.rds"), r.fields(r.read_fit(FITS / "joint.rds"))
    for name in [
        "Regression",
        "Covariance",
        "vcov",
        "fitted",
        "residuals",
        "C",
        "inv_C",
        "observed",
        "weights",
    ]:
        assert dense(ours[name]).shape == saved[name].array().shape
        assert_allclose(dense(ours[name]), saved[name].array(), rtol=1e-6, atol=1e-8, err_msg=name)
    for k in range(2):
        assert_allclose(ours.list_X[k], saved["list_X"][k].array())
        assert_allclose(ours.mu_list[k].D, saved["mu_list"][k]["D"].array(), rtol=1e-6)
        assert ours.beta_names[k] == saved["beta_names"][k].texts()
    for name in ("link", "variance", "covariance", "power_fixed", "offset", "n_obs", "Information"):
        assert ours[name] == saved[name].plain()
    assert ours.linear_pred == ["brood1 ~ conc", "brood3 ~ conc"]
    assert ours.data.equals(saved["data"].frame())
    assert_allclose(ours.IterationCovariance[-1], ours.Covariance)
    assert_allclose(ours.ScoreRegression[-1], 0, atol=1e-4)
    assert_allclose(r.chol(ours.inv_C) @ ours.residuals, answers["whitened"].numbers(), atol=1e-6)
    with pytest.raises(AttributeError, match="Regression"):
        _ = ours.regression


def test_fields_are_of_the_rows_used_in_the_order_of_the_data(trial):
    data = trial.sample(frac=1, random_state=0).iloc[:70]
    data.iloc[3, data.columns.get_loc("x")] = np.nan
    fit = pm.mcglm("cbind(level, count) ~ x + (1 | subject)", data)
    f, used = r.fields(fit), data.drop(data.index[3])
    assert f.data.equals(used)
    own = r.mc_matrix_linear_predictor(f.Covariance[1:3], f.matrix_pred[0]).toarray()
    same = used["subject"].to_numpy()[:, None] == used["subject"].to_numpy()
    assert_allclose(own, f.Covariance[1] * np.eye(69) + f.Covariance[2] * same)
    assert_allclose(f.C.toarray()[:69, :69], own, atol=1e-12)
    assert_allclose((f.C @ f.inv_C).toarray(), np.eye(138), atol=1e-10)
    assert_allclose(r.chol(f.C).toarray(), np.linalg.cholesky(f.C.toarray()).T, atol=1e-10)


def test_link_and_variance_functions_are_rs(answers):
    pairs = [
        (r.mc_link_function([1, 0.5], [[1, -1], [1, 0.3]], [0.1, 0.2], link), theirs)
        for link, theirs in answers["link"].items()
    ]
    for inverse, part in enumerate(answers["variance"].parts()):
        for name, theirs in part.items():
            power = [2, 1.5] if name == "binomialPQ" else 1.5
            ours = r.mc_variance_function([0.2, 0.6], power, [3, 5], name, inverse, True, True)
            pairs.append((ours, theirs))
    assert len(pairs) == 16
    for ours, theirs in pairs:
        assert list(ours) == list(theirs.plain())
        for name, value in theirs.items():
            assert_allclose(dense(ours[name]), value.array())


def test_replicated_twins_have_rs_matrices_in_any_order(answers):
    order = np.random.default_rng(0).permutation(18)
    data = answers["twins"].frame().iloc[order]
    cases = [("time", *each) for each in answers["twin"].items()]
    for replicate, structure, theirs in [*cases, ("visit", "full", answers["twin_by_visit"])]:
        ours = r.mc_twin("pair", "twin", "type", replicate, structure, data)
        expected = [each.array()[np.ix_(order, order)] for each in theirs.parts()]
        assert_array_equal([each.toarray() for each in ours], expected)
    with pytest.raises(pm.InputError, match="no ACE model with replicate"):
        r.mc_twin("pair", "twin", "type", "time", "ACE", data)


def test_every_storage_of_a_matrix_is_read(answers):
    for stored in answers["stored"].parts():
        assert_array_equal(stored.sparse().toarray(), [[4, 1, 0], [1, 5, 2], [0, 2, 6]])


def test_a_dollar_names_the_callers_table_and_never_another(trial):
    d, other, short = trial, trial[::-1], trial[:9]
    identity = [r.mc_id(d) + r.mc_mixed("~ 0 + factor(d$subject)", d)]
    fit = r.mcglm(["d$level ~ d$sex * exp(other$x)"], identity, data=d)
    plain = r.mcglm(["level ~ sex * e"], identity, data=d.assign(e=np.exp(other["x"].to_numpy())))
    assert_allclose(fit.params, plain.params)
    assert list(fit.params.index[1:4]) == ["d$sexm", "exp(other$x)", "d$sexm:exp(other$x)"]
    assert_allclose(fit.anova().frame["statistic"], plain.anova().frame["statistic"])
    assert r.coefficients(fit).equals(r.coef(fit))
    with pytest.raises(pm.InputError, match=f"'short.x' has {len(short)} rows"):
        r.mcglm(["level ~ short$x"], identity, data=d)
    with pytest.raises(pm.InputError, match="'absent', but there is no table"):
        r.mcglm(["d$level ~ absent$x"], identity, data=d)
    with pytest.warns(pm.FitWarning, match="read from data"):
        r.mcglm(["absent$level ~ absent$x"], identity, data=d)
    quoted = pd.DataFrame({"y": d["level"], "a$b": d["x"]})
    assert r.mcglm(["y ~ `a$b`"], identity, data=quoted).params.index[1] == "`a$b`"
