"""AR1, Matern, and the covariances with a variance for each occasion."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import AR1, Identity, InputError, Matern, mcglm
from pymcglm.structures.correlations import MaternCorrelation
from tests.conftest import fault
from tests.moments.test_equations import Both
from tests.random_models import CURVED, random_model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("structure", CURVED)
def test_the_equations_equal_the_dense_ones(structure, seed):
    model = random_model(seed, 6, (2, 4), 1 + seed % 2, structure)
    both = Both(model)
    both.check_equations()
    if structure != "field":
        both.check_exact_covariance(both.dense.summed_over(model.data["g"]), 1)


def test_blocks_share_a_factor_only_if_their_times_are_alike():
    model = random_model(4, 30, (12, 12), 1, "ar1", free_power=False)
    assert len(Both(model).batched.system.batches[0].responses[0].kernels[0].codes.T) == 30
    Both(model).check_equations()


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 1, 2.5, 20])
def test_matern_differentiates(smoothness):
    correlation, distances = MaternCorrelation(smoothness, 1, 2), np.array([0, 1e-30, 0.3, 4, 1e6])
    values, slopes = correlation.at(distances, np.array([0.8]))
    above, below = (correlation.at(distances, np.array([0.8 + h]))[0] for h in (1e-5, -1e-5))
    assert_allclose(values[[0, 1, -1]], [1, 1, 0], atol=1e-10)
    assert_allclose(slopes[0], (above - below) / 2e-5, atol=1e-8)


def slope(fit):
    return [fit.params["t"], fit.bse["t"]]


def test_ar1_gives_gls_whatever_the_time_is_made_of():
    data = fault("serial")
    days = pd.to_datetime(data["day"])
    data = data.assign(
        date=days,
        plain=days.dt.date,
        zoned=(days + pd.Timedelta(days=89)).dt.tz_localize("Europe/Lisbon"),  # the clocks change
        hourly=pd.Timestamp("2024-01-01") + pd.to_timedelta(data["t"], "h"),
        label="Week " + (4 * data["t"] + 1).astype(str),
        tenths=data["t"] / 10 + 0.1,
    ).sample(frac=1, random_state=0)
    first = mcglm("y ~ t", data, structure=AR1("id", "t"))
    assert_allclose(slope(first), [-0.03699, 0.06997], atol=5e-6)
    phi = first.params["phi(ar1)"]
    for time in ("date", "day", "plain", "zoned", "label", "factor(date)", "hourly", "tenths"):
        fit = mcglm(f"y ~ t + ar1({time} | id)", data)
        assert_allclose(slope(fit), slope(first), 1e-6)
        assert_allclose(
            fit.params["phi(ar1)"], phi ** {"hourly": 24, "tenths": 10}.get(time, 1), 1e-5
        )
    field = mcglm("y ~ t", data, structure=Matern("date", "id"))
    assert_allclose(np.exp(-1 / field.params["range(matern)"]), phi, 1e-6)


def test_dates_are_occasions_and_never_bare_terms():
    data = fault("serial").assign(date=lambda d: pd.to_datetime(d["day"]))
    by_date = mcglm("y ~ factor(date) + us(date | id)", data)
    assert_allclose(by_date.bse, mcglm("y ~ factor(t) + us(t | id)", data).bse, 1e-6)
    assert "tau(date 2024-01-01, 2024-01-02)" in by_date.params
    assert "2024-01-01" in str(by_date.marginal_means("date"))
    trend = mcglm("y ~ as.numeric(date)", data).params.iloc[1]
    assert_allclose(trend, mcglm("y ~ t", data).params["t"])
    with pytest.raises(InputError, match=r"factor\(date\) for an effect of each"):
        mcglm("y ~ date", data)


def test_occasions_that_never_meet_have_no_parameter():
    data = fault("visits_apart")
    spelt = pm.Heteroscedastic("~ 0 + factor(t)") + pm.Unstructured("id", "t")
    for fit in (
        mcglm("y ~ arm + factor(t) + us(t | id)", data),
        mcglm("y ~ arm + factor(t)", data, structure=spelt),
    ):
        assert_allclose([fit.params["arm"], fit.bse["arm"]], [0.1126, 0.4000], atol=5e-5)
        assert "tau(t 2, 4)" in fit.params and "tau(t 3, 4)" not in fit.params


def series(values, step=1.0):
    groups, times = np.indices(values.shape)
    return pd.DataFrame({"y": values.ravel(), "id": groups.ravel(), "t": step * times.ravel()})


def test_phi_is_negative_only_at_whole_distances():
    noise = np.random.default_rng(0).normal(size=(30, 7))
    values = noise[:, 1:] - 0.8 * noise[:, :-1]
    phi = mcglm("y ~ ar1(t | id)", series(values)).params["phi(ar1)"]
    assert phi < -0.3
    weekly = mcglm("y ~ ar1(t | id)", series(values, 7)).params["phi(ar1)"]
    assert_allclose(weekly**7, phi, 1e-6)
    for step in (0.5, 2):
        with pytest.warns(pm.ConvergenceWarning, match=r"'phi\(ar1\)' runs to 0"):
            mcglm("y ~ ar1(t | id)", series(values, step))


def test_a_correlation_that_never_fades_is_named():
    walk = series(np.cumsum(np.cumsum(np.random.default_rng(1).normal(size=(1, 40))))[None])
    with pytest.warns(pm.ConvergenceWarning, match=r"'phi\(ar1\)' runs to 1"):
        assert not mcglm("y ~ 1", walk, structure=AR1(None, "t")).converged
    with pytest.warns(pm.ConvergenceWarning, match=r"'range\(matern\)' runs to infinity"):
        assert not mcglm("y ~ 1", walk, structure=Matern("t")).converged


@pytest.mark.parametrize("term", ["ar1(time | subject) + (1 | subject)", "toeph(time | subject)"])
def test_dask_and_storage(trial, term):
    data = trial.drop(index=[5, 17, 18, 90])
    responses = [f"level ~ x + {term}", pm.Response(f"count ~ x + {term}", family="poisson")]
    fit, lazy = mcglm(responses, data), mcglm(responses, dd.from_pandas(data, 3))
    assert_allclose(lazy.params, fit.params, 1e-5)
    assert_allclose(lazy.bse, fit.bse, 1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)
    assert fit.score_test("sex").frame["df"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("structure", "keywords", "message"),
    [
        (AR1("subject", "arm"), {}, "is text, which has no order"),
        (AR1("arm", "time"), {}, "repeated within a group"),
        (AR1("x", "time"), {}, "needs a group with two rows"),
        (AR1("subject", "I(time / 1000)"), {}, "Use a finer unit"),
        (AR1("subject", "time"), {"covariance": "inverse"}, "cannot take the inverse link"),
        (Matern("time"), {}, "two rows share a site. Add Identity"),
        (Matern([]), {}, "coordinates is empty"),
    ],
)
def test_refusals(trial, structure, keywords, message):
    with pytest.raises(InputError, match=message):
        mcglm("level ~ x", trial, structure=structure, **keywords)


def test_a_nonlinear_term_has_no_score_test(trial):
    with pytest.raises(InputError, match="has no score test"):
        mcglm("level ~ x", trial, structure=Identity()).score_test(AR1("subject", "time"))


def test_categories_in_alphabetical_order_get_a_warning():
    data = series(np.random.default_rng(2).normal(size=(8, 12)))
    data["visit"] = ("V" + data["t"].astype(int).astype(str)).astype("category")
    with pytest.warns(pm.FitWarning, match="in the order 'V0', 'V1', 'V10'"):
        mcglm("y ~ ar1(visit | id)", data)


def noisy_field(seed):
    rng, times = np.random.default_rng(seed), np.arange(40.0)
    field = np.linalg.cholesky(np.exp(-abs(times[:, None] - times) / 12)) @ rng.normal(size=40)
    return series((field + 0.5 * rng.normal(size=40))[None])


def test_equations_that_only_vanish_at_infinity_have_not_converged():
    for term, words in [(Matern("t"), "runs to infinity"), (AR1(None, "t"), "runs to 1")]:
        with pytest.warns(pm.ConvergenceWarning, match=words):
            mcglm("y ~ 1", noisy_field(5), structure=Identity() + term)
    steady = np.random.default_rng(0).normal(size=(40, 4)) * [100, 1, 1, 1]
    assert mcglm("y ~ ar1(t | id)", series(steady.cumsum(axis=1))).params["phi(ar1)"] > 0.9999


def test_ratio_tests_of_a_term_that_takes_its_correlation_with_it():
    data, times = noisy_field(8), np.arange(40.0)
    fit, plain = mcglm("y ~ 1", data, structure=Identity() + Matern("t")), mcglm("y ~ 1", data)

    def deviance(nugget, tau=0, reach=1):
        covariance = nugget * np.eye(40) + tau * np.exp(-abs(times[:, None] - times) / reach)
        inverse = np.linalg.inv(covariance)
        residuals = data["y"] - inverse.sum(axis=0) @ data["y"] / inverse.sum()
        logs = np.linalg.slogdet(covariance)[1] + np.log(inverse.sum())
        return logs + residuals @ inverse @ residuals

    table = fit.anova_dispersion(test="lr")
    expected = deviance(plain.params.iloc[1]) - deviance(*fit.params[1:])
    assert_allclose(table.frame[["df", "statistic"]][1:], [[2, expected]] * 2, 1e-6)
    assert "leaves 'range(matern)' undetermined" in str(table)
    low, high = fit.lr_conf_int("range(matern)").iloc[0]
    assert low > 0 and high == np.inf
    assert_allclose(fit.lr_test({"range(matern)": low}).pvalue, 0.05, 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_one_odd_gap_does_not_lead_away_from_a_positive_root(seed):
    noise = np.random.default_rng(seed).normal(size=(25, 5))
    data = series(noise[:, 1:] + 0.4 * noise[:, :-1], 4)
    data.loc[3, "t"] = 9
    fits = (mcglm("y ~ ar1(t | id)", data, start=start) for start in (None, {"phi11": 0.75}))
    assert_allclose(*(fit.params for fit in fits), 1e-6)
