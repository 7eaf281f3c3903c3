"""Designs at the edge: distant origins, lone rows, unequal variances, and too few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymcglm import (
    CAR,
    FitWarning,
    Heteroscedastic,
    Identity,
    InputError,
    RandomEffects,
    RandomWalk,
    mcglm,
)
from tests.conftest import FIXTURES


def fault(name):
    return pd.read_csv(FIXTURES / "faults" / f"{name}.csv")


def with_slopes(data, slopes, first=None):
    return mcglm("y ~ t", data, structure=(first or Identity()) + RandomEffects("id", slopes))


def test_months_written_as_202401_give_the_model_with_t():
    near, far = (with_slopes(fault("serial"), slope) for slope in ("t", "month"))
    assert_allclose([far.params["t"], far.bse["t"]], [-0.009876, 0.07222], rtol=1e-4)  # lme4's
    intercept, slope, covariance = near.params.iloc[-3:]
    origin = 202401
    moved = [intercept - 2 * origin * covariance + origin**2 * slope, slope]
    assert_allclose(far.params.iloc[-3:], [*moved, covariance - origin * slope], rtol=1e-7)
    assert list(far.params.index[-3:]) == ["tau(id)", "tau(id:month)", "tau(id, id:month)"]
    tests = [fit.anova_dispersion().frame["statistic"] for fit in (near, far)]
    assert_allclose(*tests, rtol=1e-4)


@pytest.mark.parametrize(("origin", "unit"), [(20240101, 1), (1.7e18, 8.64e13), (1e-6, 1e-12)])
@pytest.mark.parametrize("first", [Identity(), Heteroscedastic("~ when")])
def test_no_origin_or_unit_of_a_slope_changes_the_fit(origin, unit, first):
    data = fault("serial")
    data["x"] = np.random.default_rng(0).normal(size=len(data))
    near = with_slopes(data.assign(when=data["t"]), ["x", "when"], first)
    far = with_slopes(data.assign(when=origin + unit * data["t"]), ["x", "when"], first)
    assert far.converged
    assert_allclose([far.params[:2], far.bse[:2]], [near.params[:2], near.bse[:2]], rtol=1e-6)
    for values in ("params", "bse"):
        own, expected = (getattr(fit, values)["tau(id:when)"] for fit in (far, near))
        assert_allclose(own * unit**2, expected, rtol=1e-6)


def test_a_test_that_rounding_would_decide_is_not_given():
    data = fault("serial")
    fit = with_slopes(data.assign(when=1.7e9 + data["t"]), "when")
    with pytest.warns(FitWarning, match="'id' is NaN.*large origin"):
        assert fit.anova_dispersion().frame["p_value"].isna().tolist() == [False, True]


@pytest.mark.parametrize("order", [1, 2])
def test_a_subject_too_short_for_a_random_walk_is_named(order):
    data, walk = fault("serial"), RandomWalk("id", "t", order, proper=True)
    with pytest.raises(InputError, match=r"no variance to .*\(id '0'.*Add Identity\(\)"):
        mcglm("y ~ t", data, structure=walk, covariance="inverse")
    assert mcglm("y ~ t", data, structure=Identity() + walk, covariance="inverse").converged
    longer = data[data.groupby("id")["t"].transform("size") > order]
    assert mcglm("y ~ t", longer, structure=walk, covariance="inverse").converged


def test_an_island_in_a_car_field_is_named():
    neighbours = [*([j for j in (i - 1, i + 1) if 0 <= j < 59] for i in range(59)), []]
    data = {"y": np.random.default_rng(0).normal(size=60)}
    with pytest.raises(InputError, match=r"no variance to the rows at index '59'.*Identity\(\)"):
        mcglm("y ~ 1", data, structure=CAR(neighbours), covariance="inverse")


@pytest.mark.parametrize(
    ("formula", "covariance"), [("~ 0 + a", "identity"), ("~ a", "expm"), ("~ a", "inverse")]
)
def test_two_variances_give_welchs_test_everywhere(formula, covariance):
    data = fault("unequal_variances")
    fit = mcglm("y ~ a", data, structure=Heteroscedastic(formula), covariance=covariance)
    first, second = (own for _, own in data.groupby("a")["y"])
    welch = stats.ttest_ind(second, first, equal_var=False)
    assert_allclose([welch.df, welch.pvalue], [3.05, 0.1064], rtol=2e-3)
    rows = fit.anova(test="F").frame, fit.pairwise("a", test="F").frame, fit.tidy(test="F")[1:2]
    for row in rows:
        assert_allclose(row[["den_df", "p_value"]], [[welch.df, welch.pvalue]], rtol=1e-6)
    assert_allclose(fit.conf_int(test="F").iloc[1], welch.confidence_interval(), rtol=1e-6)
    alone = [stats.ttest_1samp(own, 0).confidence_interval() for own in (first, second)]
    predicted = fit.predict(data.drop_duplicates("a"), interval=True, test="F")["y"]
    for means in (fit.marginal_means("a", test="F").frame, predicted):
        assert_allclose(means[["conf_low", "conf_high"]], alone, rtol=1e-6)


def test_a_power_that_gives_two_groups_their_own_variances_gives_welchs_df():
    data = fault("unequal_variances").eval("y = y + 20")
    fit = mcglm("y ~ a", data, link="identity", variance="tweedie", power="estimate")
    welch = stats.ttest_ind(*(own for _, own in data.groupby("a")["y"]), equal_var=False)
    assert_allclose(fit.anova(test="F").frame["den_df"], welch.df, rtol=1e-6)


@pytest.mark.parametrize("kind", ["cr2", "robust"])
@pytest.mark.parametrize("model", [{}, {"link": "log", "variance": "tweedie"}])
def test_arms_that_are_one_cluster_each_have_no_robust_errors(kind, model, trial):
    fit = mcglm("count ~ sex", trial, **model).with_cov(kind, "sex")
    columns = ["std_error", "conf_low", "conf_high"]
    for missing in [
        lambda: fit.tidy()[[*columns, "p_value"]][:2],
        lambda: fit.bse[:2],
        lambda: fit.conf_int()[:2],
        lambda: fit.cov_params()[:2],
        lambda: fit.pairwise("sex").frame[[*columns, "p_value"]],
        lambda: fit.marginal_means("sex").frame[columns],
        lambda: fit.predict(trial[:3], interval=True)["count"][columns],
    ]:
        with pytest.warns(FitWarning, match="NaN.*an arm is one cluster"):
            assert np.isnan(missing().to_numpy()).all()
    with pytest.warns(FitWarning):
        for table in (fit.summary(), fit.pairwise("sex"), fit.marginal_means("sex")):
            assert "several clusters in each arm" in " ".join(str(table).split())
    with pytest.raises(InputError, match="singular"):
        fit.anova()


@pytest.mark.parametrize("adjust", ["holm", "fdr", "tukey"])
def test_only_the_estimates_that_rest_on_lone_clusters_lose_their_errors(adjust, trial):
    data = trial.assign(site=trial["arm"].where(trial["arm"] != "placebo", trial["sex"]))
    fit = mcglm("level ~ arm", data).with_cov("cr2", "site")
    with pytest.warns(FitWarning, match="one cluster"):
        pairs, means = fit.pairwise("arm", adjust=adjust).frame, fit.marginal_means("arm").frame
    assert pairs["p_value"].isna().tolist() == [True, False, False]
    assert pairs["conf_low"].isna().tolist() == [True, False, False]
    assert means["std_error"].isna().tolist() == [True, True, False]
