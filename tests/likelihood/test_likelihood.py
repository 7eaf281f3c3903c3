"""Likelihood fits equal other software and direct maximisation, and refuse bad input."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymcglm as pm
from pymcglm import (
    ConvergenceWarning,
    InputError,
    RightCensored,
    StudentT,
    TypeI,
    TypeII,
    datasets,
    gumbel,
    symmetric,
)
from tests.conftest import read_fixture

SURVREG = read_fixture("classical.json")["survreg"]
STOPPED = TypeII("failed8", "stress")


@pytest.fixture
def bearings():
    data = datasets.load("bearings")
    return data.assign(time2=data["time"].clip(upper=2), failed2=data["time"] < 2, always=True)


@pytest.mark.parametrize(
    ("name", "time", "event", "censoring"),
    [
        ("complete", "time", "always", None),
        ("type2", "time8", "failed8", STOPPED),
        ("type1", "time2", "failed2", TypeI("failed2", "log(2)")),
    ],
)
def test_gumbel_equals_survreg(name, time, event, censoring, bearings):
    expected, formula = SURVREG[name], f"log({time}) ~ log(stress)"
    fit = gumbel(formula, bearings, censoring=censoring)
    assert_allclose(fit.params, expected["estimates"], rtol=1e-8)
    assert_allclose(fit.llf - np.log(bearings[time]) @ bearings[event], expected["loglik"])
    observed = gumbel(formula, bearings, censoring=RightCensored(event))
    assert_allclose(observed.bse, expected["std_errors"], rtol=1e-7)
    tenth = observed.predict({"stress": [1.0]}, quantiles=0.1, interval=True)[0.1]
    assert_allclose(tenth[["estimate", "std_error"]].iloc[0], expected["quantile"], rtol=1e-7)
    assert_allclose(fit.fitted_parameters()["weibull_shape"], np.exp(-fit.params.iloc[2]))
    assert "Weibull shape and scale" in str(fit.summary())


def test_right_censored_maxima_equal_scipy():
    y = np.random.default_rng(0).gumbel(3, 2, 200)
    data = {"y": np.minimum(y, 6), "seen": y < 6}
    fit = gumbel(
        "y ~ 1", data, censoring=RightCensored("seen"), extreme="maxima", dispersion_link="identity"
    )
    theirs = stats.gumbel_r.fit(stats.CensoredData.right_censored(data["y"], ~data["seen"]))
    assert_allclose(fit.params, theirs, rtol=1e-4)
    assert_allclose(fit.predict(quantiles=0.9).iloc[0], stats.gumbel_r.ppf(0.9, *fit.params))
    assert stats.kstest(fit.residuals("quantile")["y"], "norm").pvalue > 0.05


def test_laplace_is_least_absolute_deviations(trial):
    data = trial[:41]
    pairs = itertools.combinations(range(41), 2)
    lines = [np.polyfit(data["x"][list(pair)], data["level"][list(pair)], 1) for pair in pairs]
    losses = [np.abs(data["level"] - np.polyval(line, data["x"])).mean() for line in lines]
    fit = symmetric("level ~ x", data, family="laplace", dispersion_link="sqrt")
    assert_allclose(fit.params, [*lines[np.argmin(losses)][::-1], min(losses)], rtol=1e-6)
    assert_allclose(fit.llf, -41 * (np.log(2 * min(losses)) + 1))


def test_kotz_finds_the_highest_of_its_maxima():
    for seed in range(10):
        y = np.random.default_rng(seed).normal(size=12)
        residuals = y - np.linspace(-8, 8, 40001)[:, None]
        profile = 2 * np.log(residuals**2).sum(axis=1) - 12 * 2.5 * np.log(
            (residuals**2).sum(axis=1)
        )
        fit = symmetric("y ~ 1", {"y": y}, family=pm.Kotz(3))
        assert_allclose(fit.params.iloc[0], np.linspace(-8, 8, 40001)[profile.argmax()], atol=1e-3)


def test_a_profiled_shape_equals_scipy():
    y = np.random.default_rng(0).standard_t(4, 400)
    fit, (df, *rest) = symmetric("y ~ 1", {"y": y}, family=StudentT("estimate")), stats.t.fit(y)
    assert_allclose(fit.family.df, df, rtol=1e-3)
    assert_allclose(fit.aic, 6 - 2 * stats.t.logpdf(y, df, *rest).sum(), rtol=1e-8)
    assert pickle.loads(pickle.dumps(fit)).family == fit.family
    power = symmetric("y ~ 1", {"y": y}, family=pm.PowerExponential("estimate"))
    assert_allclose(2 / (1 + power.family.k), stats.gennorm.fit(y)[0], rtol=1e-3)


def test_a_power_of_a_zero_dose_and_a_shared_parameter():
    dose = np.repeat([0, 0.5, 1, 2, 4, 8], 6)
    mean = 1 + 5 * dose**1.5 / (2**1.5 + dose**1.5)
    data = {"dose": dose, "y": mean * (1 + 0.05 * np.random.default_rng(0).normal(size=36))}
    curve = "b + m * (dose / K)^h / (1 + (dose / K)^h)"
    start = {"b": 0.5, "m": 10, "K": 1, "h": 1, "cv": 0.3}
    fit = symmetric(
        f"y ~ {curve}", data, start=start, dispersion=f"~ cv * ({curve})", dispersion_link="sqrt"
    )

    def deviance(p):
        mu = p[0] + p[1] * dose ** p[3] / (p[2] ** p[3] + dose ** p[3])
        return -stats.norm.logpdf(data["y"], mu, p[4] * mu).sum()

    options = {"xatol": 1e-9, "fatol": 1e-12, "maxiter": 9000, "maxfev": 9000}
    best = optimize.minimize(deviance, [1, 5, 2, 1.5, 0.05], method="Nelder-Mead", options=options)
    assert list(fit.params.index) == ["b", "m", "K", "h", "phi:cv"]
    assert_allclose(fit.params, best.x, rtol=1e-5)
    assert fit.anova().frame["term"].tolist() == ["b", "m", "K", "h"]


@pytest.mark.parametrize(
    "link", ["log", "sqrt", "inverse", "1/mu^2", "logit", "probit", "cauchit", "cloglog", "loglog"]
)
def test_the_normal_heteroscedastic_mcglm_is_the_same_model(link, trial):
    data = trial.assign(y=trial["level"] / 15)
    fit = symmetric("y ~ x", data, link=link, dispersion="~ time")
    structure = pm.Heteroscedastic("~ time")
    moments = pm.mcglm(
        "y ~ x", data, link=link, structure=structure, covariance="expm", correct=False
    )
    assert_allclose(fit.params, moments.params, rtol=1e-6)
    expected = fit.lr_test({"phi:time": 0}).frame.iloc[0, 1:].astype(float)
    for null in ("tau12 = 0", {"phi:time": 0}):
        assert_allclose(moments.lr_test(null).frame.iloc[0, 1:].astype(float), expected, rtol=1e-7)


def test_any_other_mcglm_has_no_likelihood(trial):
    with pytest.raises(InputError, match=r"no likelihood.*tweedie.*Wald.*score_test"):
        pm.mcglm("count ~ x", trial, link="log", variance="tweedie").lr_test("x = 0")


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_lr_anova_compares_nested_fits(kind, trial):
    nested = {1: ("arm", "1"), 2: ("arm + sex", "sex")}
    row = symmetric("level ~ arm * sex", trial).lr_anova(kind).frame.set_index("term").loc["arm"]
    if kind == 3:
        wald = pm.mcglm("level ~ arm * sex", trial).anova(3).frame["statistic"][1]
        expected, p = 160 * np.log1p(wald / 154), 6
    else:
        large, small = (smf.ols(f"level ~ {right}", trial).fit() for right in nested[kind])
        expected, p = 2 * (large.llf - small.llf), len(large.params)
    assert_allclose(row["statistic"], expected, rtol=1e-8)
    assert_allclose(row["bartlett_factor"], 1 + p / 160, rtol=1e-10)


def test_tables_cover_the_dispersion(trial):
    fit = symmetric("level ~ arm", trial, dispersion="~ sex", family=StudentT(6))
    assert (
        fit.lr_anova().frame["term"].tolist()
        == fit.anova().frame["term"].tolist()
        == ["arm", "phi:sex"]
    )
    assert_allclose(fit.lr_anova().frame["p_value"][1], fit.dispersion_test().pvalue)
    assert_allclose(fit.pairwise("arm").frame["estimate"][0], -fit.params["armDrug"])


def test_intervals_invert_the_corrected_test(bearings):
    fit = gumbel(
        "log(time8) ~ log(stress)", bearings, censoring=STOPPED, dispersion_link="identity"
    )
    for name, ends in fit.lr_conf_int(level=0.9).iterrows():
        assert ends.iloc[0] < fit.params[name] < ends.iloc[1]
        assert_allclose([fit.lr_test({name: end}).pvalue for end in ends], 0.1, rtol=1e-6)


def test_simulation_keeps_the_design_and_gives_normal_residuals(bearings):
    fit = gumbel("log(time8) ~ log(stress)", bearings, censoring=STOPPED)
    drawn = fit.simulate(100, seed=1)
    pd.testing.assert_frame_equal(drawn.loc[0], fit.simulate(seed=1))
    data = drawn.reset_index().set_axis(["draw", "row", "y", "event"], axis=1)
    data["stress"] = np.tile(bearings["stress"], 100)
    assert (data.groupby(["draw", "stress"])["event"].sum() == 8).all()
    again = gumbel("y ~ log(stress)", data, censoring=TypeII("event", "draw:stress"))
    assert (np.abs(again.params - fit.params) < 3.5 * again.bse).all()
    assert stats.kstest(again.residuals("quantile")["y"], "norm").pvalue > 0.01


def test_pickling_a_nonlinear_fit(bearings):
    fit = gumbel(
        "log(time8) ~ a + b * log(stress)", bearings, censoring=STOPPED, start={"a": 0, "b": 1}
    )
    back = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(back.tidy(), fit.tidy(), check_exact=True)
    assert back.lr_test("b = -12").pvalue == fit.lr_test("b = -12").pvalue


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("time ~ stress", {"censoring": TypeI("!always", 100)}, "no failures at all"),
        ("time ~ stress", {"censoring": TypeI("always", 2)}, "failure beyond its limit"),
        ("time2 ~ stress", {"censoring": TypeI("failed2", 3)}, "not at its limit"),
        ("time2 ~ stress", {"censoring": TypeI("failed2 + 1", 2)}, "neither 0 nor 1"),
        ("time8 ~ stress + time", {"censoring": STOPPED}, "'time' varies within a type II group"),
        ("time8 ~ 1", {"censoring": STOPPED, "dispersion": "~ time"}, "varies within"),
        ("time ~ stress", {"censoring": STOPPED}, "not at its group's last failure"),
        ("time ~ a * stress^b", {"start": {"a": 1}}, "start value is missing: add 'b'"),
        ("time ~ a * stress^b", {}, "start value is missing: add 'a', 'b'"),
        ("time ~ a * stress", {"start": {"a": 1, "c": 1}}, "'c' is unused"),
        ("time ~ a * b * stress", {"start": {"a": 1, "b": 1}}, "not identified.*'b'.*'a'"),
        ("time ~ log(stress - a)", {"start": {"a": 1}}, "undefined at the start"),
        ("time ~ eval(a)", {"start": {"a": 1}}, "cannot be differentiated"),
        ("time ~ a + system('ls')", {"start": {"a": 1}}, "Unknown function 'system'"),
        (
            "time ~ 1",
            {"dispersion": "~ 0 + log(stress)", "dispersion_link": "identity"},
            "dispersion negative",
        ),
        ("time ~ 1", {"dispersion_link": "logg"}, "Did you mean 'log'"),
        ("stress ~ factor(stress)", {}, "unbounded"),
    ],
)
def test_bad_input(formula, keywords, message, bearings):
    with pytest.raises(InputError, match=message):
        gumbel(formula, bearings, **keywords)


def test_a_null_that_makes_the_dispersion_negative(bearings):
    fit = symmetric("log(time) ~ stress", bearings, dispersion_link="identity")
    with pytest.raises(InputError, match="dispersion negative"):
        fit.lr_test({"phi:(Intercept)": -1})


@pytest.mark.parametrize("link", ["log", "identity", "sqrt"])
@pytest.mark.parametrize("function", [symmetric, gumbel])
def test_an_unbounded_likelihood_is_reported(function, link, trial):
    data = trial[:20].assign(alone=np.arange(20) == 7)
    with pytest.warns(ConvergenceWarning, match="unbounded.*index 7"):
        fit = function("level ~ x", data, dispersion="~ alone", dispersion_link=link)
    assert "did not converge" in str(fit.summary())
    with pytest.raises(InputError, match="did not converge"):
        fit.lr_test("x = 0")


def levels_with_a_last_mean_of(last):
    noise = np.random.default_rng(0).normal(0, 0.5, (3, 12))
    y = noise - noise.mean(axis=1, keepdims=True) + np.array([[5], [3], [last]])
    return pd.DataFrame({"g": np.repeat(list("abc"), 12), "y": y.ravel()})


@pytest.mark.parametrize("family", ["normal", "laplace", StudentT(4), None])
@pytest.mark.parametrize("link", ["log", "sqrt"])
@pytest.mark.parametrize("formula", ["y ~ g", "y ~ 0 + g"])
def test_a_mean_that_the_link_cannot_reach_is_reported(formula, link, family):
    function, more = (symmetric, {"family": family}) if family else (gumbel, {})
    with pytest.warns(ConvergenceWarning, match="'gc' kept moving"):
        assert not function(formula, levels_with_a_last_mean_of(-1), link=link, **more).converged


def test_a_nonlinear_parameter_that_runs_to_its_asymptote_is_reported():
    data = levels_with_a_last_mean_of(-1).assign(x=np.repeat([0, 0, 1], 12))
    with pytest.warns(ConvergenceWarning, match="no finite maximum.*'b' kept moving"):
        assert not symmetric("y ~ a + exp(b * x)", data, start={"a": 2, "b": 0}).converged


@pytest.mark.parametrize("last", [0.02, 1e-3])
def test_a_small_mean_is_fitted_and_its_huge_bias_is_doubted(last):
    fit = symmetric("y ~ 0 + g", levels_with_a_last_mean_of(last), link="log")
    assert_allclose(fit.params["gc"], np.log(last), rtol=1e-6)
    with pytest.warns(pm.FitWarning, match="bias of 'gc'.*not to be trusted"):
        assert_allclose(fit.bias()["gc"], -(fit.bse["gc"] ** 2) / 2)


def test_a_level_with_no_failures_is_reported(bearings):
    data = bearings.assign(failed=bearings["stress"] > 0.9)
    with pytest.warns(ConvergenceWarning, match="no finite maximum"):
        assert not gumbel(
            "log(time) ~ factor(stress)", data, censoring=RightCensored("failed")
        ).converged


@pytest.mark.parametrize(("rows", "noted"), [(10, True), (40, False)])
def test_a_large_factor_comes_with_a_note(rows, noted):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 3)), columns=["y", "a", "b"])
    test = symmetric("y ~ a + b", data).lr_test({"b": 0})
    assert_allclose(test.bartlett_factor, 1 + 3.5 / rows)
    assert ("can still reject too often" in str(test)) == noted
