"""Conditional predictions, predicted effects and fitted covariances, as users meet them."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import pymcglm as pm
from pymcglm import FitWarning, Identity, InputError, Response, mcglm


@pytest.fixture
def small(trial):
    return trial[:48].drop(index=[3, 9, 10]).assign(room=lambda data: data["time"] // 3)


def test_nested_effects_and_predictions_equal_lme4s(small):
    fit = mcglm("level ~ x + (1 | subject/room)", small)
    effects = fit.random_effects().set_index("level").loc[["0:0", "1:0", 10, 11]]
    assert effects["group"].tolist() == ["subject:room"] * 2 + ["subject"] * 2
    assert_allclose(effects["estimate"], [0.034404, -0.034424, 0.206677, -0.031584], atol=2e-6)
    assert_allclose(effects["conditional_sd"], [0.228386, 0.227301, 0.44174, 0.44174], atol=2e-6)
    assert_allclose(fit.predict(conditional=True)["level"][:2], [6.019919, 5.97887], atol=2e-6)
    for subjects in ([0, 99], [0.0, 0.5], ["0", "new"], pd.Categorical([0, 99])):
        new = {"x": [2, 2], "room": [0, 0], "subject": subjects}
        assert_allclose(
            fit.predict(new, conditional=True)["level"], [7.681474, 6.524126], atol=2e-6
        )


# Groups of 70 take the path of low rank.
@pytest.mark.parametrize(("terms", "size"), [("(1 | a)", 70), ("(x | a) + (1 | b)", 5)])
def test_effects_and_their_errors_solve_hendersons_equations(terms, size):
    rng, a = np.random.default_rng(3), np.repeat(np.arange(6), size)
    x, b = rng.normal(size=len(a)), np.arange(len(a)) % 4
    y = rng.normal(size=6)[a] * 2 + rng.normal(size=6)[a] * x + b + rng.normal(size=len(a)) / 3
    fit = mcglm(f"y ~ x + {terms}", {"y": y, "x": x, "a": a, "b": b})
    own, *taus = fit.params[2:]
    z, g = np.eye(6)[a], taus[0] * np.eye(6)
    if len(taus) > 1:
        z = np.hstack([z, z * x[:, None], np.eye(4)[b]])
        slopes = np.kron([[taus[0], taus[2]], [taus[2], taus[1]]], np.eye(6))
        g = linalg.block_diag(slopes, taus[3] * np.eye(4))
    w = np.column_stack([np.ones(len(a)), x, z])
    inverse = linalg.inv(w.T @ w / own + linalg.block_diag(np.zeros((2, 2)), linalg.inv(g)))
    solution, effects = inverse @ w.T @ y / own, fit.random_effects()
    assert_allclose(effects["estimate"], solution[2:], 1e-6)
    assert_allclose(effects["std_error"] ** 2, np.diag(inverse)[2:], 1e-6)
    for new in (None, {"x": x, "a": a, "b": b}):
        found = fit.predict(new, conditional=True, interval=True)["y"]
        assert_allclose(found["estimate"], w @ solution, 1e-6)
        assert_allclose(found["std_error"] ** 2, np.sum(w @ inverse * w, axis=1), 1e-6)


def test_an_interval_for_a_new_observation_equals_lms(small):
    formula, new = "level ~ x + arm", {"x": [2, np.nan], "arm": ["control"] * 2}
    fit = mcglm(formula, small)
    for found in (
        fit.predict(new, interval="prediction", level=0.9, test="F"),
        fit.with_cov("kr").predict(new, interval="prediction", level=0.9, conditional=True),
        pm.symmetric(formula, small).predict(new, interval="prediction", level=0.9, test="F"),
    ):
        ends = found["level"][["conf_low", "conf_high"]]
        assert_allclose(ends, [[3.642252854532178, 8.308026935656583], [np.nan] * 2], 1e-8)


def test_intervals_for_counts_and_proportions_are_their_quantiles(trial):
    data = pd.concat([trial] * 30, ignore_index=True)
    responses = [
        Response("count ~ 1", family="poisson"),
        Response("hits / size ~ 1", family="binomial", trials="size"),
    ]
    fit = mcglm(responses, data)
    found = fit.predict({"size": [20]}, interval="prediction", level=0.9).iloc[0]
    mean, variance = found["count"]["estimate"], found["count"]["std_error"] ** 2
    count = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    assert found["count"][2:].tolist() == count.ppf([0.05, 0.95]).tolist()
    chance, variance = found.iloc[4], found.iloc[5] ** 2
    total = 19 / (20 * variance / (chance * (1 - chance)) - 1) - 1
    hits = stats.betabinom(20, chance * total, (1 - chance) * total)
    assert_allclose(found[6:], hits.ppf([0.05, 0.95]) / 20)
    with pytest.warns(FitWarning, match="its trials are missing"):
        assert fit.predict({"size": [np.nan]}, interval="prediction").iloc[0, 4:].isna().all()


def test_a_lifetimes_interval_tends_to_its_quantiles():
    rng = np.random.default_rng(0)
    fit = pm.gumbel("y ~ 1", {"y": np.log(rng.weibull(2, 2000))})
    ends = fit.predict(interval="prediction")["y"].iloc[0, 1:]
    quantiles = fit.predict(quantiles=[0.025, 0.975]).iloc[0].to_numpy()
    assert_allclose(ends, quantiles, atol=1e-3)
    assert (np.sign(ends - quantiles) == [-1, 1]).all()


def test_with_independent_rows_the_condition_changes_nothing(trial):
    fit = mcglm("cbind(count, hits) ~ x", trial, family="poisson")
    for scale in ("response", "link"):
        for new in (None, trial[:3].assign(x=0.5)):
            given = fit.predict(new, conditional=True, interval="confidence", scale=scale)
            pd.testing.assert_frame_equal(given, fit.predict(new, interval=True, scale=scale))


def test_a_predictor_outside_the_range_is_moved_to_its_end(trial):
    fit = mcglm(["level ~ 1", Response("count ~ 1", family="poisson")], trial)
    with pytest.warns(FitWarning, match="In 1 rows .* 'count' is outside the range"):
        found = fit.predict({"level": [-30, 7]}, conditional=True, interval=True)["count"]
    assert found["estimate"][0] == found["conf_low"][0] == 0 < found["conf_high"][0]
    assert found["estimate"][1] > trial["count"].mean()


@pytest.mark.parametrize(
    ("term", "structure"),
    [
        *((f" + {kind}(time | subject)", None) for kind in ("us", "cs", "toep", "ar1")),
        ("", Identity() + pm.Unstructured("subject", "time")),
        ("", Identity() + pm.InverseDistance("subject", "time")),
    ],
)
def test_a_residual_covariance_keeps_observed_visits_and_predicts_the_rest(trial, term, structure):
    data = trial.assign(level=trial["level"].mask(trial.index.isin([2, 3])))
    fit = mcglm(f"level ~ x{term}", data, structure=structure)
    block = fit.fitted_covariance(1)
    assert block.index.tolist() == [1, 2, 3, 4]
    c, mean = block.to_numpy(), fit.predict(data)["level"].to_numpy()
    expected = mean[2:4] + c[2:, :2] @ linalg.solve(c[:2, :2], data["level"][:2] - mean[:2])
    newcomer = data[:4].assign(subject=-1)
    for rows in (data[:4], data[:4].drop(columns="level")):
        found = fit.predict(rows, conditional=True, interval=True)["level"]
        assert_allclose(found["estimate"], [*data["level"][:2], *expected])
        assert_allclose(found["std_error"][:2], 0, atol=1e-6)
    assert_allclose(fit.predict(newcomer, conditional=True)["level"], [*mean[:2], *expected])
    with pytest.raises(InputError, match="repeats another's group and time"):
        fit.predict(data[:4].assign(level=data["level"] + 1), conditional=True)


def test_times_may_be_dates_or_text(small):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(small["time"], "D")
    new, results = {"subject": [1], "x": [0]}, []
    for times, later in [
        (small["time"], 5),
        (days, pd.Timestamp("2024-01-06")),
        (days.dt.strftime("%Y-%m-%d"), "2024-01-06"),
        ("V" + small["time"].astype(str), "V5"),
    ]:
        fit = mcglm("level ~ x + ar1(t | subject)", small.assign(t=times))
        results.append(fit.predict(new | {"t": [later]}, conditional=True).iloc[0, 0])
    assert_allclose(results, results[0], 1e-7)
    with pytest.raises(InputError, match="new level 'V0', which has no place"):
        fit.predict(new | {"t": ["V0"]}, conditional=True)


def test_known_matrices_predict_the_fitted_rows_and_refuse_others(small):
    same = (small["subject"].to_numpy()[:, None] == small["subject"].to_numpy()) * 1.0
    known = mcglm("level ~ x", small, structure=pm.Known([np.eye(len(same)), same]))
    effects = mcglm("level ~ x + (1 | subject)", small)
    for options in ({"conditional": True, "interval": True}, {"interval": "prediction"}):
        assert_allclose(
            known.predict(small[::-2], **options), effects.predict(**options)[::-2], 1e-6
        )
        with pytest.raises(InputError, match="says nothing of how a new row relates"):
            known.predict({"x": [1]}, **options)
    with pytest.raises(InputError, match="no random effects"):
        known.random_effects()
    assert known.fitted_covariance(4).index.tolist() == [4, 5, 6, 7]


def test_what_has_no_parameter_is_refused(trial):
    apart = trial[trial["time"] != np.where(trial["subject"] % 2, 1, 4)]
    for kind, time, message in [
        ("us", 5, "no parameter for the occasion '5'"),
        ("us", 1, "no fitted group had that pair"),
        ("toep", 1, "or that lag"),
        ("toeph", 1, "or that lag"),
    ]:
        fit = mcglm(f"level ~ {kind}(time | subject)", apart)
        with pytest.raises(InputError, match=message):
            fit.predict({"subject": [1], "time": [time]}, conditional=True)
    fit = mcglm("level ~ (1 | subject)", trial, covariance="expm")
    with pytest.raises(InputError, match="would change the covariance"):
        fit.predict({"subject": [1]}, conditional=True)
    with pytest.raises(InputError, match="not variances of effects"):
        fit.random_effects()
    with pytest.raises(InputError, match="No fitted row has 77 in 'subject'"):
        fit.fitted_covariance(77)
    with pytest.raises(InputError, match="Did you mean 'prediction'"):
        fit.predict(interval="predict")


def test_a_block_is_labelled_by_response_and_time(small):
    fit = mcglm("cbind(level, x) ~ ar1(time | subject)", small)
    block, rows = fit.fitted_covariance({"subject": 2}), np.flatnonzero(small["subject"] == 2)
    assert block.index.tolist() == [("level", 1), ("level", 4), ("x", 1), ("x", 4)]
    cells = np.r_[rows, len(small) + rows]
    assert_allclose(block, fit.fitted_covariance().toarray()[np.ix_(cells, cells)])


def test_dask_gives_marginal_intervals_and_refuses_the_rest(small, tmp_path):
    formula, lazy = "level ~ x + (1 | subject)", dd.from_pandas(small, npartitions=2)
    fit, new = mcglm(formula, lazy), {"x": [1.0]}
    fit.save(tmp_path / "fit.mcglm")
    loaded = pm.load(tmp_path / "fit.mcglm")
    expected = mcglm(formula, small).predict(new, interval="prediction")
    for each, advice in [(fit, r"Fit to data.compute\(\)"), (loaded, r"load\(path, data=frame\)")]:
        assert_allclose(each.predict(new, interval="prediction"), expected, 1e-6)
        for call in (each.random_effects, each.fitted_covariance):
            with pytest.raises(InputError, match=advice):
                call()
        with pytest.raises(InputError, match=advice):
            each.predict(new, conditional=True)
    with pytest.raises(InputError, match="as a pandas frame"):
        fit.predict(interval="prediction")
