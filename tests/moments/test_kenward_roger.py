"""Kenward and Roger's method against R, exact tests, and its plain matrix form."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymcglm as pm
from pymcglm import Heteroscedastic, Identity, InputError, RandomEffects, Response, mcglm
from pymcglm.api.mcglm import prepared
from pymcglm.moments.estimator import batches
from pymcglm.moments.fitted.kenward_roger import kenward_roger
from pymcglm.moments.solver.fit import FittedModel
from tests.conftest import fault, read_fixture
from tests.dense import Dense
from tests.random_models import random_model, with_gaps
from validation.peers import kenward_roger as against_r

GROUPED = Identity() + RandomEffects("subject")
COUNT = Response("count ~ arm + x", "log", "tweedie")


@pytest.fixture
def ragged(trial):
    few = trial[trial["subject"] < 12].drop([0, 1, 2, 5, 6, 9, 30])
    return few.assign(w=0.5 + few["subject"] % 4)


@pytest.mark.parametrize("name", against_r.MODELS)
def test_it_equals_pbkrtest_on_unbalanced_data(name):
    recorded = read_fixture("kenward_roger.json")
    for key, ours in against_r.ours(pd.DataFrame(recorded["data"]), name).items():
        assert_allclose(ours, recorded["answers"][name][key], 1e-5, 1e-6, err_msg=key)


def plain_form(dense):
    """With estimates H y and residuals M y, the adjustment is -sum_ij U_ij d(H C_j H')/di."""
    weighted, changes = dense.w[:, None] * dense.inverse, dense.dc[dense.p :]
    h = np.linalg.solve(dense.d.T @ weighted @ dense.d, dense.d.T @ weighted)
    m = np.eye(len(dense.c)) - dense.d @ h
    forms = [m.T @ (dense.w[:, None] * each) @ m for each in dense.big_w]
    inverse = np.linalg.inv([[np.sum(a * c) for c in changes] for a in forms])
    variability = [[2 * np.trace(a @ dense.c @ b @ dense.c) for b in forms] for a in forms]
    uncertainty = inverse @ variability @ inverse.T
    moves = np.array([-h @ c @ dense.inverse @ m for c in changes])
    slopes = moves @ dense.c @ h.T
    half = np.einsum("ij,ian,jnb->ab", uncertainty, moves, changes @ h.T)
    return h @ dense.c @ h.T, slopes + slopes.mT + h @ changes @ h.T, uncertainty, -half - half.T


@pytest.mark.parametrize("seed", range(18))
def test_the_sums_equal_the_plain_matrix_form(seed):
    model = random_model(seed) if seed < 12 else with_gaps(random_model(seed, 9, (2, 5), 2), seed)
    given = model.responses, model.data, model.weights, None
    batched = prepared(*given, True, "exact", missing=model.missing)
    theta, p = batched.layout.working(model.theta), batched.layout.betas
    ours = kenward_roger(FittedModel(batched, theta, None, None, ""), weighted=True)
    covariance, slopes, uncertainty, inflation = plain_form(
        Dense(model.dense, model.theta, model.weights)
    )
    jacobian = batched.layout.jacobian(theta)
    beta, rest = jacobian[:p, :p], jacobian[p:, p:]
    for own, plain in [
        (beta @ ours.covariance @ beta.T, covariance),
        (beta @ ours.slopes @ beta.T, np.tensordot(rest.T, slopes, 1)),
        (rest @ ours.uncertainty @ rest.T, uncertainty),
        (beta @ (ours.inflation + ours.covariance) @ beta.T, inflation + covariance),
    ]:
        assert_allclose(own, plain, rtol=1e-5, atol=1e-7 * np.abs(plain).max())


def test_it_is_the_exact_f_in_the_linear_model_and_hotellings_for_several_responses(ragged):
    fit = mcglm("cbind(level, count, hits) ~ arm + x", ragged)
    adjusted = fit.with_cov("kr")
    pd.testing.assert_frame_equal(adjusted.anova().frame, fit.anova(test="F").frame)
    pd.testing.assert_frame_equal(adjusted.tidy(), fit.tidy(test="F"))
    columns = ["df", "den_df", "statistic", "p_value"]
    exact = adjusted.manova(test="Hotelling-Lawley").frame[columns]
    assert_allclose(adjusted.manova().frame[columns].iloc[1], exact.iloc[1], rtol=1e-8)


@pytest.mark.parametrize("subjects", [4, 5, 9])
def test_it_is_the_exact_f_in_a_balanced_split_plot(trial, subjects):
    data = trial[trial["subject"] < subjects]
    fit = mcglm("level ~ arm + factor(time)", data, structure=GROUPED).with_cov("kr")
    means = data.groupby(["arm", "subject"])["level"].mean()
    between = stats.f_oneway(*(own for _, own in means.groupby("arm")))
    within = mcglm("level ~ factor(subject) + factor(time)", data).anova(test="F").frame.iloc[1]
    columns = ["den_df", "statistic", "p_value"]
    expected = [[subjects - 3, *between], within[columns].astype(float)]
    assert_allclose(fit.anova().frame[columns], expected, rtol=1e-6)


@pytest.mark.parametrize("covariance", ["identity", "expm", "inverse"])
def test_two_variances_give_welchs_test_in_every_table(covariance):
    data = fault("unequal_variances")
    fit = mcglm("y ~ a", data, structure=Heteroscedastic("~ a"), covariance=covariance)
    fit, (first, second) = fit.with_cov("kr"), (own for _, own in data.groupby("a")["y"])
    welch = stats.ttest_ind(second, first, equal_var=False)
    tables = fit.anova(), fit.manova(), fit.pairwise("a"), fit.wald_test("beta11 = 0")
    for row in [fit.tidy()[1:2], fit.summary().tables[1].frame[1:2], *(t.frame for t in tables)]:
        assert_allclose(row[["den_df", "p_value"]], [[welch.df, welch.pvalue]], rtol=1e-6)
    assert_allclose(fit.conf_int().iloc[1], welch.confidence_interval(), rtol=1e-6)
    alone = [stats.ttest_1samp(own, 0).confidence_interval() for own in (first, second)]
    predicted = fit.predict(data.drop_duplicates("a"), interval=True)["y"]
    for means in (fit.marginal_means("a").frame, predicted):
        assert_allclose(means[["conf_low", "conf_high"]], alone, rtol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_fixed_parameters_are_known(ragged, weights):
    def fit(structure, fixed):
        return mcglm("level ~ arm + x", ragged, structure=structure, fixed=fixed, weights=weights)

    known = fit(GROUPED, {"tau(identity)": 1, "tau(subject)": 0.5})
    for table in (known.with_cov("kr").anova(), known.anova(test="F")):
        assert np.isinf(table.frame["den_df"]).all()
        assert_allclose(table.frame["p_value"], known.anova().frame["p_value"])
    assert_allclose(known.with_cov("kr").conf_int(), known.conf_int())
    assert "Small design" not in str(known.anova())
    without, plain = fit(GROUPED, {"tau(subject)": 0}), fit(Identity(), None)
    assert_allclose(
        *(f.with_cov("kr").tidy()[:4].select_dtypes(float) for f in (without, plain)), 1e-6
    )
    assert without.anova().notes[-1] == plain.anova().notes[-1]


def test_the_low_rank_path_gives_the_dense_answer(ragged, monkeypatch):
    dense = mcglm(COUNT, ragged, structure=GROUPED).with_cov("kr").anova().frame
    monkeypatch.setattr(batches, "LOW_RANK_FROM", 2)
    low_rank = mcglm(COUNT, ragged, structure=GROUPED).with_cov("kr").anova().frame
    pd.testing.assert_frame_equal(low_rank, dense, rtol=1e-6)


def test_equal_weights_change_nothing(ragged):
    plain, weighted = (
        mcglm(COUNT, ragged, structure=GROUPED, weights=weights).with_cov("kr").anova().frame
        for weights in (None, np.full(len(ragged), 7.5))
    )
    pd.testing.assert_frame_equal(weighted, plain, rtol=1e-6)


def test_dask_and_stored_fits_give_the_same_tables(ragged, tmp_path):
    ragged = ragged[ragged["subject"] > 2]  # few sizes of block, so few batches

    def fit(data):
        return mcglm(["hits ~ arm + x", "level ~ arm"], data, structure=GROUPED, weights="w")

    whole = fit(ragged)
    with dask.config.set(scheduler="synchronous"):
        split = fit(dd.from_pandas(ragged, 2))
        split.save(tmp_path / "fit.mcglm")
        opened, adjusted = pm.load(tmp_path / "fit.mcglm"), whole.with_cov("kr")
        assert opened.anova().notes == whole.anova().notes
        for other in (
            split.with_cov("kr"),
            opened.with_cov("kr"),
            pickle.loads(pickle.dumps(adjusted)),
        ):
            pd.testing.assert_frame_equal(other.manova().frame, adjusted.manova().frame, rtol=1e-6)


def test_it_is_refused_where_the_equations_are_not_remls(ragged):
    with pytest.raises(InputError, match="Fit with correct=True"):
        mcglm(COUNT, ragged, structure=GROUPED, correct=False).with_cov("kr")
    with pytest.raises(InputError, match='Fit with convention="exact"'):
        mcglm([COUNT, "level ~ x"], ragged, structure=GROUPED, convention="r").with_cov("kr")
    ours, rs = (mcglm(COUNT, ragged, structure=GROUPED, convention=c) for c in ("exact", "r"))
    assert_allclose(rs.with_cov("kr").bse[:4], ours.with_cov("kr").bse[:4], rtol=1e-6)
    with pytest.raises(InputError, match="has no cluster"):
        ours.with_cov("kr", "subject")
