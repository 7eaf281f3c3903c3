"""Pseudo-likelihood ratio tests, against exact results and a dense maximisation."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

from pymcglm import (
    FitWarning,
    Heteroscedastic,
    Identity,
    InputError,
    RandomEffects,
    mcglm,
    power_analysis,
)
from pymcglm.moments.estimator.system import System
from pymcglm.moments.fitted import ratio
from pymcglm.moments.solver.attempt import Control
from tests.dense import Dense
from tests.random_models import random_model

GROUPED = Identity() + RandomEffects("g")
COUNTS = {"link": "log", "variance": "tweedie"}


@pytest.fixture(scope="module")
def data():
    rng, g, h = np.random.default_rng(0), np.arange(60) // 5, np.arange(60) % 5
    x, effect = rng.normal(size=60), rng.normal(size=12)[g] + rng.normal(size=5)[h]
    return pd.DataFrame(
        {"g": g, "h": h, "x": x, "w": 0.5 + g % 3}
        | {"n": rng.poisson(np.exp(1.5 + 0.5 * x + 0.3 * effect))}
        | {name: effect + rng.normal(size=60) for name in ("y", "z")}
    )


def test_crossed_variances_have_the_ratio_of_their_mean_squares(data):
    fit = mcglm("y ~ 1", data, structure=GROUPED + RandomEffects("h"))
    centred = data["y"] - data["y"].mean()
    by_g, by_h = (centred.groupby(data[name]).transform("mean") for name in "gh")
    error = np.sum((centred - by_g - by_h) ** 2)
    expected = [
        (df + 44) * np.log((own + error) / (df + 44))
        - df * np.log(own / df)
        - 44 * np.log(error / 44)
        for own, df in [(by_g @ by_g, 11), (by_h @ by_h, 4)]
    ]
    table = fit.anova_dispersion(test="lr")
    assert table.frame["term"].tolist() == ["g", "h"]
    assert "Left out" in str(table)
    assert_allclose(table.frame["statistic"], expected, rtol=1e-7)


def test_a_correlation_has_its_exact_ratio_and_interval(data):
    fit = mcglm("cbind(y, z) ~ x", data)
    r = fit.params["rho(y, z)"]

    def exact(rho):
        return 58 * np.log((1 - r * rho) ** 2 / ((1 - r**2) * (1 - rho**2)))

    assert_allclose(fit.correlation_test(test="lr").statistic, exact(0), rtol=1e-7)
    assert_allclose(fit.lr_test("rho12 = -0.99").statistic, exact(-0.99), rtol=1e-7)
    ends = fit.lr_conf_int("rho12", level=0.999999, correction="none").to_numpy()[0]
    assert -1 < ends[0] < r < ends[1] < 1
    assert_allclose(exact(ends), stats.chi2.ppf(0.999999, 1), rtol=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 5, 9])
def test_the_ratio_is_that_of_the_dense_pseudo_likelihood(seed):
    model, correct = random_model(seed, 20, (2, 3), 2, "intercept"), seed % 3 > 0
    fit = mcglm(model.responses, model.data, correct=correct)
    theta, errors = fit.params.to_numpy(), fit.bse.to_numpy()
    dense, rng = Dense(model.dense, theta), np.random.default_rng(seed)
    rows = np.linalg.qr(rng.normal(size=(len(theta) - dense.p,) * 2))[0]
    rows = np.pad(rows, [(0, 0), (dense.p, 0)])
    tested, free, start = rows[:-2] / errors, rows[-2:] * errors, theta + 0.1 * rows[0] * errors

    def deviance(point):
        covariance = dense.covariance(point)
        inverse = np.linalg.inv(covariance)
        score, information = dense.d.T @ inverse @ dense.r, dense.d.T @ inverse @ dense.d
        quadratic = dense.r @ inverse @ dense.r - score @ np.linalg.solve(information, score)
        logs = np.linalg.slogdet(covariance)[1] + correct * np.linalg.slogdet(information)[1]
        return quadratic + logs

    best = optimize.minimize(lambda step: deviance(start + step @ free / 50), [0, 0], tol=1e-6)
    test = fit.lr_test(tested, tested @ start)
    assert test.df == len(tested)
    assert_allclose(test.statistic, best.fun - deviance(theta), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_an_interval_holds_the_values_that_are_not_rejected(data, weights):
    fit = mcglm("n ~ x", data, structure=GROUPED, power="estimate", weights=weights, **COUNTS)
    low, high = fit.lr_conf_int("tau(g)", level=0.9).to_numpy()[0]
    estimate = fit.params["tau(g)"]
    assert 0 < estimate - low < high - estimate
    assert_allclose([fit.lr_test({"tau(g)": end}).pvalue for end in (low, high)], 0.1, rtol=1e-5)
    near = [fit.lr_test({"tau(g)": estimate * share}).statistic for share in (0.999, 1, 1.001)]
    assert_allclose(near[0], near[2], rtol=0.02)
    assert near[1] < 1e-9


def test_with_many_rows_the_factor_is_that_of_the_kurtosis_and_the_weights():
    rng = np.random.default_rng(0)
    data = {"y": rng.gamma(2, size=40_000), "w": np.tile([0.5, 1.5], 20_000)}
    for weights, design_effect in [(None, 1), ("w", 1.25)]:
        fit = mcglm("y ~ 1", data, link="log", variance="tweedie", power=2, weights=weights)
        test = fit.lr_test("tau(identity) = 0.5")
        assert_allclose(test.bartlett_factor, 1.5 * design_effect, rtol=0.08)
        assert_allclose(test.pvalue, stats.chi2.sf(test.statistic / test.bartlett_factor, 1))


def test_a_few_rows_among_many_do_not_decide_their_own_factor():
    data = {"rare": np.arange(1000) < 3} | dict(
        zip("yz", np.random.default_rng(0).normal(size=(2, 1000)), strict=True)
    )
    fit = mcglm("cbind(y, z) ~ 1", data, structure=Heteroscedastic("~ 0 + rare"))
    assert 0.95 < fit.lr_test("tau11 = tau12").bartlett_factor < 1.15


def test_units_and_origins_do_not_matter(data):
    structure = Identity() + RandomEffects("g", slopes="h")
    moved = data.assign(h=data["h"] + 202401, y=1e8 * data["y"] + 1e9)
    tests = [
        mcglm("y ~ h", each, structure=structure).lr_test("tau13 = tau14 = 0").frame.iloc[0, 1:]
        for each in (data, moved)
    ]
    assert_allclose(*(each.astype(float) for each in tests), rtol=1e-5)


def test_a_fixed_value_is_part_of_both_models(data):
    free = mcglm("y ~ x", data, structure=GROUPED)
    held = mcglm("y ~ x", data, structure=GROUPED, fixed={"tau11": 2})
    both, first = (
        free.lr_test(null).statistic for null in (["tau11 = 2", "tau12 = 0"], "tau11 = 2")
    )
    assert_allclose(held.anova_dispersion(test="lr").frame["statistic"], both - first, rtol=1e-7)
    assert held.lr_conf_int().index.tolist() == ["tau(g)"]


def test_dask_gives_the_answer_in_memory(data):
    keywords = {"structure": GROUPED, "weights": "w", "fixed": {"tau21": 1}}
    frames = [
        mcglm("cbind(y, z) ~ x", each, **keywords).lr_test("tau12 = 0").frame
        for each in (data, dd.from_pandas(data, npartitions=2))
    ]
    pd.testing.assert_frame_equal(*frames, rtol=1e-6)


def test_a_test_evaluates_the_equations_no_more_than_three_fits_do(data, monkeypatch):
    passes, each = [], System.each
    monkeypatch.setattr(System, "each", lambda *given: passes.append(1) or each(*given))
    fit = mcglm("cbind(y, z) ~ x", data, structure=GROUPED)
    for hypothesis in ("tau12 = 0", "rho12 = 0", "tau12 = tau22 = 0"):
        passes.clear()
        mcglm("cbind(y, z) ~ x", data, structure=GROUPED)
        one_fit = len(passes)
        fit.lr_test(hypothesis)
        assert len(passes) - one_fit <= 3 * one_fit


def test_the_normal_heteroscedastic_model_keeps_its_bartlett_test(data):
    fit = mcglm("y ~ x", data, structure=Heteroscedastic("~ x"), covariance="expm")
    assert "bartlett_factor" in fit.lr_test("tau12 = 0").frame
    assert "factor" in fit.anova_dispersion(test="lr").frame
    assert_allclose(fit.lr_test({"tau12": fit.lr_conf_int("tau12").iloc[0, 1]}).pvalue, 0.05)


def test_the_ratio_test_has_power_where_walds_has_none(data):
    fit = mcglm("y ~ 1", data, structure=Identity() + RandomEffects("h"))
    tables = [
        power_analysis(fit, "tau(h) = 0", effects={"tau(h)": 50}, test=test, draws=4)
        for test in ("lr", "chisq")
    ]
    assert tables[0].frame["power"][0] == 1 > tables[1].frame["power"][0]


def test_wald_tables_of_small_designs_name_the_ratio_test(data):
    small = mcglm("cbind(y, z) ~ x", data, structure=GROUPED)
    copies = pd.concat(data.assign(g=data["g"] + 12 * k) for k in range(17))
    large = mcglm("cbind(y, z) ~ x", copies, structure=GROUPED)
    for method in ("anova_dispersion", "manova_dispersion", "correlation_test"):
        assert sum('test="lr"' in note for note in getattr(small, method)().notes) == 1
        assert "Small design" not in str(getattr(large, method)())
    test = small.lr_test("rho12 = 0")
    assert pickle.loads(pickle.dumps(test)).pvalue == small.correlation_test(test="lr").pvalue


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("tau11 = 0", "singular"),
        ("tau11 = tau12 = 0", "singular"),
        ("rho12 = 1", "singular"),
        ("tau11 = -1", "singular"),
        ("y:x = 0", "regression coefficient"),
    ],
)
def test_what_has_no_ratio_is_refused(data, hypothesis, message):
    with pytest.raises(InputError, match=message):
        mcglm("cbind(y, z) ~ x", data, structure=GROUPED).lr_test(hypothesis)


def test_a_restricted_maximum_can_be_on_the_boundary():
    """REML stays finite where the largest group's variance is zero, and here it peaks there."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(8), [3, 9, 4, 6, 5, 4, 7, 2])
    for _ in range(11):
        data = {"x": rng.normal(size=40), "y": rng.normal(size=40) + 0.35 * rng.normal(size=8)[g]}
    fit = mcglm("y ~ x", data | {"g": g}, structure=GROUPED)
    x = np.column_stack([np.ones(40), data["x"]])
    contrasts = linalg.null_space(x.T)
    sizes, axes = np.linalg.eigh(contrasts.T @ (g[:, None] == g) @ contrasts)

    def deviance(within, between):
        variances = within + between * sizes
        return np.sum(np.log(variances) + (data["y"] @ contrasts @ axes) ** 2 / variances)

    assert deviance(9 * 0.2, -0.2) < deviance(9 * 0.201, -0.2)
    expected = deviance(9 * 0.2, -0.2) - deviance(*fit.params[2:])
    assert_allclose(fit.lr_test("tau(g) = -0.2").statistic, expected, atol=1e-3)


def test_failures_are_named(data, monkeypatch):
    with pytest.raises(InputError, match="convention='exact'"):
        mcglm("cbind(y, z) ~ x", data, convention="r").correlation_test(test="lr")
    fit = mcglm("n ~ x", data, link="log", variance="poisson_tweedie", power="estimate")
    with pytest.raises(InputError, match=r"power\(mu\)' has no effect"):
        fit.lr_test("tau(identity) = 0")
    monkeypatch.setattr(ratio, "_CONTROL", Control(max_iter=1))
    with pytest.warns(FitWarning, match="did not converge"):
        table = mcglm("n ~ x", data, structure=GROUPED, **COUNTS).anova_dispersion(test="lr")
    assert table.frame["p_value"].isna().tolist() == [True]
