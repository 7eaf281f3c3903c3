"""Fits equal exact results and other estimators, and ignore what they should."""

import gc
import pickle
import sys
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from pymcglm import (
    CAR,
    ConvergenceWarning,
    Heteroscedastic,
    Identity,
    RandomEffects,
    Response,
    mcglm,
    symmetric,
)
from pymcglm.display import progress
from tests.dense import Dense
from tests.random_models import random_model

GROUPED = Identity() + RandomEffects("subject")
COUNT = Response("count ~ x + arm", link="log", variance="tweedie")
seeds = st.integers(0, 10**6)
quiet = pytest.mark.filterwarnings("ignore::pymcglm.FitWarning")


def assert_same(first, second, order=slice(None)):
    assert_allclose((first.params.values - second.params.values[order]) / first.bse, 0, atol=1e-6)
    assert_allclose(first.bse, second.bse.values[order], rtol=1e-5)


def converging_model(seed, **keywords):
    model = random_model(seed, groups=30, sizes=(2, 4), free_power=False, **keywords)
    fit = mcglm(model.responses, model.data, weights=model.weights)
    assume(fit.converged)
    return model, fit


@quiet
@settings(max_examples=12)
@given(seeds)
@pytest.mark.slow
def test_the_estimates_are_a_root_of_the_dense_equations(seed):
    model, fit = converging_model(seed)
    dense = Dense(model.dense, fit.params.to_numpy(), model.weights)
    assert_allclose(dense.psi(True) * fit.bse, 0, atol=1e-4)
    whitened = np.linalg.solve(np.linalg.cholesky(dense.c), dense.r)
    assert_allclose(np.sum(fit.residuals("whitened").to_numpy() ** 2), whitened @ whitened)
    assert_allclose(fit.residuals("pearson").T.values.ravel(), dense.r / np.sqrt(np.diag(dense.c)))


@quiet
@settings(max_examples=12)
@given(seeds, st.sampled_from(["intercept", "slope", "ma", "spread"]))
def test_group_order_units_and_response_order_change_nothing(seed, structure):
    model, fit = converging_model(seed, structure=structure, responses=2)
    data = model.data.assign(w=1.0 if model.weights is None else model.weights)
    place = np.random.default_rng(seed).permutation(30)[data["g"]]
    assert_same(
        fit, mcglm(model.responses, data.iloc[np.argsort(place, kind="stable")], weights="w")
    )
    scaled = mcglm(model.responses, data.assign(x=data["x"] * 1e7), weights="w")
    assert_allclose(scaled.tidy()["statistic"], fit.tidy()["statistic"], rtol=1e-5, atol=1e-6)
    swapped = mcglm(model.responses[::-1], data, weights="w")
    names = swapped.params.index.str.replace("rho(y1, y0)", "rho(y0, y1)")
    assert_same(fit, swapped, names.get_indexer(fit.params.index))


@quiet
@settings(max_examples=8)
@given(seeds, st.sampled_from(["slope", "ma"]))
def test_one_response_ignores_row_order_and_convention(seed, structure):
    model, fit = converging_model(seed, structure=structure, responses=1)
    data = model.data.assign(w=1.0 if model.weights is None else model.weights)
    assert_same(fit, mcglm(model.responses, data.sample(frac=1, random_state=0), weights="w"))
    as_r = mcglm(model.responses, data, weights="w", convention="r")
    assert_allclose(as_r.params, fit.params, rtol=1e-9)
    assert_allclose(as_r.bse[:2], fit.bse[:2], rtol=1e-9)


def test_quasi_poisson_equals_statsmodels(trial):
    fit = mcglm(COUNT, trial, offset="log(size)")
    formula = "count ~ x + C(arm, levels=['control', 'Drug', 'placebo'])"
    model = smf.glm(formula, trial, family=sm.families.Poisson(), offset=np.log(trial["size"]))
    theirs, order = model.fit(scale="X2", tol=1e-13), [0, 3, 1, 2]
    assert_allclose(fit.params, [*theirs.params.values[order], theirs.scale], rtol=1e-7)
    assert_allclose(fit.bse[:4], theirs.bse.values[order], rtol=1e-6)
    new = trial[:5].assign(size=1)
    expected = theirs.get_prediction(new).summary_frame()
    assert_allclose(fit.predict(new, interval=True)["count"], expected, rtol=1e-6)
    assert_allclose(fit.predict(new, scale="link")["count"], np.log(expected["mean"]), rtol=1e-6)
    assert_allclose(fit.predict(), fit.fittedvalues)


def test_balanced_variance_components_are_the_anova_estimates(trial):
    means = trial.groupby("subject")["level"].transform("mean")
    within = np.sum((trial["level"] - means) ** 2) / 120
    between = np.sum((means - means.mean()) ** 2) / 39
    fit = mcglm("level ~ 1", trial, structure=GROUPED)
    assert_allclose(fit.params, [means.mean(), within, (between - within) / 4])


def test_a_distant_origin_and_extreme_units_cost_no_accuracy(trial):
    structure = Identity() + RandomEffects("subject", "time")
    fit = mcglm("level ~ time + I(time^2) + x", trial, structure=structure)
    moved = trial.assign(
        time=trial["time"] + 2000, level=trial["level"] * 1e-9, x=trial["x"] * 1e12
    )
    far = mcglm("level ~ time + I(time^2) + x", moved, structure=structure)
    assert_allclose(far.fittedvalues * 1e9, fit.fittedvalues, rtol=1e-6)
    assert_allclose(far.anova(1).frame["statistic"], fit.anova(1).frame["statistic"], rtol=1e-5)
    assert mcglm("I(level + 1e9) ~ x", trial, structure=GROUPED).converged


def test_a_power_is_found_for_large_means():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 3, 2000)
    mean = 1e5 * np.exp(x)
    data = {"x": x, "y": rng.gamma(mean**-0.5 * 1e4, mean**1.5 / 1e4)}
    fit = mcglm("y ~ x", data, link="log", variance="tweedie", power="estimate")
    assert abs(fit.params["power(mu)"] - 2.5) < 3 * fit.bse["power(mu)"] < 0.2
    assert len(fit.history) < 30


def test_underdispersion_gives_a_negative_tau():
    y = np.random.default_rng(0).binomial(10, 0.6, 400)
    fit = mcglm("y ~ 1", {"y": y}, link="log", variance="poisson_tweedie")
    assert_allclose(fit.params["tau(identity)"], y.var(ddof=1) / y.mean() - 1)


def test_variances_of_very_different_sizes(trial):
    data = trial.assign(level=trial["x"] * np.where(trial["sex"] == "f", 1e3, 1e-1))
    variances = data.groupby("sex")["level"].var()
    structure = Heteroscedastic("~ 0 + sex")
    for covariance, expected in [
        ("identity", variances),
        ("inverse", 1 / variances),
        ("expm", np.log(variances)),
    ]:
        fit = mcglm("level ~ sex", data, structure=structure, covariance=covariance)
        assert_allclose(fit.params[2:], expected, rtol=1e-7)


def test_incomplete_rows_are_dropped_everywhere_and_counted(trial):
    gaps = trial.astype({"count": float, "subject": float})
    gaps.loc[0, "count"] = gaps.loc[5, "level"] = gaps.loc[9, "arm"] = gaps.loc[14, "subject"] = (
        np.nan
    )
    before = gaps.copy(deep=True)
    fit = mcglm([COUNT, "level ~ x"], gaps, structure=GROUPED)
    assert_same(fit, mcglm([COUNT, "level ~ x"], gaps.dropna(), structure=GROUPED))
    assert (fit.nobs, fit.n_dropped) == (156, 4)
    assert "156 used, 4 dropped" in str(fit.summary())
    assert fit.residuals().index.equals(gaps.dropna().index)
    assert fit.predict(gaps).isna().sum().tolist() == [1, 0]
    pd.testing.assert_frame_equal(gaps, before)


def test_a_zero_weight_drops_its_row(trial):
    fit = mcglm(COUNT, trial, weights=trial.index >= 10)
    assert_same(fit, mcglm(COUNT, trial[10:]))
    assert "10 dropped for a weight of zero" in str(fit.summary())


def test_later_edits_of_the_data_do_not_reach_the_fit(trial):
    weights = np.ones(len(trial))
    fit = mcglm(COUNT, trial, weights=weights)
    expected = fit.predict()
    trial.loc[:, "x"] = weights[:] = 0.0
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(), expected)


@pytest.mark.parametrize("coded", [lambda b: b, lambda b: np.where(b, "Yes", "no")])
def test_yes_no_and_boolean_responses_are_binomial(coded, trial):
    high = trial["level"] > 5
    expected = mcglm("y ~ x", trial.assign(y=high * 1), link="logit", variance="binomialP")
    assert_same(mcglm("y ~ x", trial.assign(y=coded(high))), expected)


def test_a_start_may_be_partial_or_whole(trial):
    fit = mcglm([COUNT, "level ~ x"], trial, structure=GROUPED)
    again = mcglm([COUNT, "level ~ x"], trial, structure=GROUPED, start=fit.params)
    partial = mcglm(
        [COUNT, "level ~ x"], trial, structure=GROUPED, start={"tau11": 9, "level:x": 0}
    )
    assert len(again.history) == 1
    assert_allclose(partial.history.loc[0, ["count:tau(identity)", "level:x"]], [9, 0], atol=1e-12)
    assert_same(fit, partial)


def test_names_codes_and_the_correlation_matrix(trial):
    fit = mcglm([replace(COUNT, power="estimate"), "level ~ 1"], trial, structure=GROUPED)
    assert dict(zip(fit.tidy()["code"][3:], fit.params.index[3:], strict=True)) == {
        "beta13": "count:armplacebo",
        "beta20": "level:(Intercept)",
        "rho12": "rho(count, level)",
        "power11": "count:power(mu)",
        "tau11": "count:tau(identity)",
        "tau12": "count:tau(subject)",
        "tau21": "level:tau(identity)",
        "tau22": "level:tau(subject)",
    }
    assert fit.correlation.loc["level", "count"] == fit.params["rho(count, level)"]
    assert_allclose(fit.conf_int(level=0.9)["conf_high"], fit.params + 1.6448536270 * fit.bse)


def test_pickling_keeps_every_number(trial):
    responses = [replace(COUNT, power="estimate", offset="log(size)"), "level ~ poly(x, 2) * arm"]
    fit = mcglm(responses, trial, structure=GROUPED).with_cov("cr2")
    back = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(back.tidy(), fit.tidy(), check_exact=True)
    pd.testing.assert_frame_equal(back.history, fit.history)
    pd.testing.assert_frame_equal(back.predict(trial[:3]), fit.predict(trial[:3]))


def test_the_iteration_limit_is_repeated_everywhere(trial):
    with pytest.warns(ConvergenceWarning, match="After 2 iterations") as caught:
        fit = mcglm([COUNT, "level ~ x"], trial, structure=GROUPED, max_iter=2)
    assert caught[0].filename == __file__
    assert not fit.converged
    tables = [fit.summary(), fit.anova(), fit.with_cov("cr2").manova(), fit.pairwise("arm")]
    tables += [fit.wald_test("beta11 = 0"), fit.anova_dispersion(), fit.score_test("sex")]
    for table in tables:
        for text in (str(table), table.to_markdown(), table.to_latex(), table.to_html()):
            assert "did not converge" in text


@pytest.mark.parametrize("link", ["logit", "probit", "cauchit", "cloglog", "loglog"])
@pytest.mark.parametrize(
    ("response", "name"), [("x > 0", "'x'"), ("level > 5 & arm != 'Drug'", "'armDrug'")]
)
def test_separation_is_named(link, response, name, trial):
    with pytest.warns(ConvergenceWarning, match=f"separation.*{name}"):
        assert not mcglm(f"I({response}) ~ x + arm", trial, link=link).converged


@pytest.mark.parametrize("link", ["log", "sqrt", "identity"])
def test_a_cell_of_zero_counts_is_named(link, trial):
    data = trial.assign(count=trial["count"] * (trial["arm"] != "Drug"))
    with pytest.warns(ConvergenceWarning, match="separation.*'armDrug'"):
        assert not mcglm("count ~ arm", data, link=link, variance="tweedie").converged


def test_extreme_probabilities_alone_are_not_separation():
    rng = np.random.default_rng(1)
    x = rng.normal(0, 10, 500)
    assert mcglm("y ~ x", {"x": x, "y": x + rng.normal(size=500) > 0}, link="probit").converged


def test_a_car_field_that_tends_to_the_intrinsic_one_is_reported():
    neighbours = [[j for j in (i - 1, i + 1) if 0 <= j < 60] for i in range(60)]
    y = np.random.default_rng(0).normal(size=60).cumsum().cumsum()
    with pytest.warns(ConvergenceWarning, match=r"boundary.*tau\(car:"):
        fit = mcglm("y ~ 1", {"y": y}, structure=CAR(neighbours), covariance="inverse")
    assert not fit.converged


def test_a_root_close_to_the_boundary_is_still_a_root(trial):
    data = trial.assign(level=np.sin(trial["subject"]) * 100 + trial["x"])
    assert mcglm("level ~ 1", data, structure=GROUPED).converged


def test_a_fit_is_silent_but_a_slow_one_shows_a_bar_on_a_terminal(trial, capsys, monkeypatch):
    monkeypatch.setattr(progress, "SLOW_SECONDS", 0)
    mcglm(COUNT, trial, structure=GROUPED)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    mcglm(COUNT, trial, structure=GROUPED, progress=False)
    assert capsys.readouterr() == ("", "")
    mcglm(COUNT, trial, structure=GROUPED)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [60, 1000])
def test_yes_no_data_near_a_half_do_not_look_overdispersed(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows)
    draws = rng.uniform(size=(20, rows)) < 1 / (1 + np.exp(-0.3 * x))
    fits = [mcglm("y ~ x", {"y": y, "x": x}) for y in draws]
    assert sum(fit.wald_test("tau11 = 1").pvalue < 0.05 for fit in fits) <= 2
    assert np.median([fit.bse.iloc[-1] for fit in fits]) < 4 / rows


@pytest.mark.parametrize("means", [(5, 3, -1), (-5, 0.6, 2), (-4, -2, 1), (3, 1, 0.4)])
def test_the_inverse_link_reaches_means_of_either_sign(means):
    groups = np.repeat(list("abc"), 12)
    y = pd.Series(np.random.default_rng(0).normal(np.repeat(means, 12), 0.4))
    fit = mcglm("y ~ 0 + g", {"y": y, "g": groups}, link="inverse")
    assert_allclose(fit.params[:3], 1 / y.groupby(groups).mean(), rtol=1e-6)


@pytest.mark.parametrize("function", [mcglm, symmetric])
def test_noise_across_zero_does_not_lead_the_inverse_link_to_another_root(function):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.uniform(size=48)
        y = 1 / (0.5 + 2 * x) + rng.normal(0, 0.6, 48)
        best, _ = curve_fit(lambda x, a, b: 1 / (a + b * x), x, y, [0.5, 2], ftol=1e-14)
        fit = function("y ~ x", {"y": y, "x": x}, link="inverse")
        assert_allclose(fit.params[:2], best, rtol=1e-4)


def test_a_fit_that_is_dropped_frees_its_rows_without_the_collector(trial):
    gc.disable()
    try:
        outcome = weakref.ref(mcglm("level ~ x", trial)._fitted.batched.model.outcomes[0])
        assert outcome() is None
    finally:
        gc.enable()
