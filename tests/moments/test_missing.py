"""missing="available" uses the observed cells' submatrix of C, in every sum."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import pymcglm as pm
from pymcglm import InputError, Response, mcglm, plots, rcompat
from pymcglm.moments.estimator import batches
from pymcglm.moments.estimator.cumulants import cumulant_terms
from pymcglm.report.cli import main
from tests.dense import Dense, DenseResponse
from tests.moments.test_equations import Both
from tests.random_models import CURVED, RandomModel, random_model, with_gaps


@pytest.mark.parametrize("seed", range(30))
def test_the_equations_and_their_variance_equal_the_dense_ones(seed, monkeypatch):
    monkeypatch.setattr(batches, "_COMMON_PATTERN", 1 if seed % 2 else 200)
    structure = CURVED[seed - 24] if seed >= 24 else None
    whole = random_model(seed, 9, (2, 4), 2 + seed % 5 // 4, structure, free_power=seed % 3 == 0)
    model = with_gaps(whole, seed)
    both = Both(model)
    both.check_equations()
    dense = both.dense
    logs = [np.linalg.slogdet(dense.c)[1], dense.r @ dense.inverse @ dense.r]
    if model.weights is None:
        assert_allclose(both.equations.deviance, sum(logs), 1e-9)
    if both.batched.census.largest > 1 and structure != "field":
        both.check_exact_covariance(dense.summed_over(both.batched.model.blocks.block), 1)


@pytest.mark.parametrize("seed", range(8))
def test_the_cumulants_of_blocks_with_gaps_equal_the_dense_ones(seed):
    structure = ["slope", "ma", "known", "ar1h"][seed % 4]
    both = Both(with_gaps(random_model(seed, 4, (5, 7), 2 + seed // 6, structure), seed, 0.4))
    assert all(batch.missing is not None for batch in both.batched.system.batches)
    back, dense = np.linalg.inv(both.jacobian), both.dense
    ours = back.T @ cumulant_terms(both.batched.system, both.theta, published=False) @ back
    theirs = dense.cumulant_variability() - dense.gaussian_variability()
    assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6 * np.abs(theirs).max())


@pytest.fixture
def gappy(trial):
    rng = np.random.default_rng(1)
    trial = trial[:80].assign(time=trial["time"] + 0.0)
    lost = {name: trial[name].mask(rng.random(80) < 0.25) for name in ("level", "count", "hits")}
    return trial.assign(**lost, size=trial["size"].mask(lost["hits"].isna()))


MIXED = [
    "level ~ arm + x + (1 | subject)",
    Response("count ~ arm + x + ar1(time | subject)", family="poisson"),
    Response("cbind(hits, size - hits) ~ arm + x", family="binomial"),
]


def test_a_monotone_gap_gives_the_regression_estimator(trial):
    """Anderson's (1957) maximum likelihood estimate of the second mean."""
    data = trial.assign(level=trial["level"].mask(trial["x"] > 0.5))
    fit = mcglm("cbind(x, level) ~ 1", data, missing="available", correct=False)
    slope, intercept = np.polyfit(*data.dropna()[["x", "level"]].T.to_numpy(), 1)
    assert_allclose(fit.params[:2], [data["x"].mean(), intercept + slope * data["x"].mean()], 1e-7)


def test_uncorrelated_responses_are_their_own_fits(gappy):
    apart = gappy.assign(count=gappy["count"].mask(gappy["level"].notna()))
    responses = ["level ~ x + (1 | subject)", Response("count ~ x", family="poisson")]
    with pytest.raises(InputError, match="'level' and 'count' are never observed in the same row"):
        mcglm(responses, apart, missing="available")
    fit = mcglm(responses, apart, missing="available", fixed={"rho(level, count)": 0})
    alone = [mcglm(each, apart) for each in responses]
    for kind in ("model", "kr"):
        errors = [own.with_cov(kind).bse[:2] for own in alone]
        assert_allclose(fit.with_cov(kind).bse[:4], np.concatenate(errors), 1e-6)
    ratio = fit.lr_test("level:tau(subject) = 0").statistic
    assert_allclose(ratio, alone[0].lr_test("tau(subject) = 0").statistic, 1e-6)
    assert_allclose(
        pm.compare([fit]).frame["paic"], sum(pm.compare([f]).frame["paic"] for f in alone)
    )


def test_robust_covariances_and_whitened_residuals_equal_the_dense_ones(gappy):
    fit = mcglm("cbind(level, count) ~ x + (1 | subject)", gappy, missing="available")
    data = gappy.loc[fit.fittedvalues.index]
    ids, x = data["subject"].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])
    z = [np.eye(len(data)), 1.0 * (ids[:, None] == ids)]
    own = [DenseResponse(data[name].to_numpy(), x, z) for name in ("level", "count")]
    dense = Dense(own, fit.params.to_numpy())
    whitened = fit.residuals("whitened").to_numpy().T.ravel()
    assert_allclose(
        whitened[dense.seen], np.linalg.solve(np.linalg.cholesky(dense.c), dense.r), 1e-7
    )
    assert np.isnan(whitened[~dense.seen]).all()
    bread, clusters = np.linalg.inv(dense.information()), np.tile(ids, 2)[dense.seen]
    left, hat = dense.c - dense.d @ bread @ dense.d.T, dense.d @ bread @ dense.d.T @ dense.inverse
    units = np.repeat(np.sqrt(fit.params.to_numpy()[5:].reshape(2, 2).sum(axis=1)), len(data))
    scores = {"robust": [], "cr2": [], "cr3": []}
    for cells in (np.flatnonzero(clusters == each) for each in np.unique(clusters)):
        block, unit = np.ix_(cells, cells), units[dense.seen][cells]
        root = np.linalg.cholesky(dense.c[block]).T / unit
        middle = linalg.sqrtm(root @ (left[block] / unit / unit[:, None]) @ root.T)
        adjusted = {
            "robust": dense.r[cells],
            "cr2": unit * (root.T @ np.linalg.solve(middle, root @ (dense.r[cells] / unit))),
            "cr3": np.linalg.solve(np.eye(len(cells)) - hat[block], dense.r[cells]),
        }
        for kind, residuals in adjusted.items():
            scores[kind].append(bread @ dense.d[cells].T @ dense.inverse[block] @ residuals)
    for kind, rows in scores.items():
        assert_allclose(
            fit.with_cov(kind).bse[:4], np.linalg.norm(rows, axis=0), 1e-6, err_msg=kind
        )


def test_a_missing_site_of_a_precision_matrix_is_not_conditioned_on(gappy):
    structure = pm.Identity() + pm.RandomEffects("subject")
    by_precision = mcglm(
        "level ~ x", gappy, structure=structure, covariance="inverse", missing="available"
    )
    by_covariance = mcglm("level ~ x", gappy, structure=structure)
    assert_allclose(by_precision.bse[:2], by_covariance.bse[:2], 1e-6)


def numbers(fit):
    tables = [
        fit.tidy(),
        fit.with_cov("kr").anova().frame,
        fit.with_cov("cr2").manova().frame,
        fit.marginal_means("arm").frame,
        fit.correlation_test(test="lr").frame,
        fit.score_test("sex").frame,
    ]
    return np.concatenate([table.select_dtypes("number").to_numpy().ravel() for table in tables])


@pytest.mark.slow
def test_dask_and_storage_give_the_same_tables(gappy, tmp_path):
    fit = mcglm(MIXED, gappy, missing="available")
    lazy, expected = mcglm(MIXED, dd.from_pandas(gappy, 2), missing="available"), numbers(fit)
    assert_allclose(numbers(lazy), expected, 1e-5, 1e-8)
    assert_allclose(lazy.residuals().compute(), fit.residuals(), 1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).bse, fit.bse)
    lazy.save(tmp_path / "fit")
    counts = pm.load(tmp_path / "fit").marginal_means("arm").frame.groupby("response")["n"].sum()
    assert counts[["level", "count"]].tolist() == gappy[["level", "count"]].count().tolist()


def test_rows_plots_and_draws_keep_the_gaps(gappy):
    responses = [MIXED[0], Response("hits ~ x + offset(log(size))", family="poisson")]
    fit = mcglm(responses, gappy, missing="available")
    missing = gappy[["level", "hits"]].dropna(how="all").isna()
    for rows in (fit.residuals(), fit.residuals("pearson"), fit.simulate(seed=0)):
        pd.testing.assert_frame_equal(rows.isna(), missing)
    assert_allclose(fit.predict(), fit.fittedvalues)
    assert fit.fittedvalues["level"].notna().all()
    for plot in (plots.residuals, plots.normal, plots.variance):
        assert all(np.isfinite(line.get_xydata()).all() for line in plot(fit).axes[1].lines)
    assert pm.power_analysis(fit, "level:x = 0", draws=4, n_jobs=1).frame["power"].iloc[0] == 1
    with pytest.raises(InputError, match="R's mcglm has no missing responses"):
        rcompat.mc_robust_std(fit, "subject")


def test_the_summary_counts_what_is_kept_or_lost(gappy, tmp_path, capsys):
    gappy.to_csv(tmp_path / "gappy.csv", index=False)
    command = [
        "report",
        str(tmp_path / "gappy.csv"),
        "-f",
        "cbind(level, count) ~ arm",
        "--no-plots",
    ]
    pair = gappy[["level", "count"]]
    main(command)
    printed = " ".join(capsys.readouterr().out.split())
    assert f"discards {(pair.count(axis=1) == 1).sum()} observed values" in printed
    assert 'missing="available"' in printed
    main([*command, "--missing-responses"])
    printed = " ".join(capsys.readouterr().out.split())
    assert "Values used: level {}, count {}.".format(*pair.count()) in printed
    assert "completely at random" in printed


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"missing": "available", "convention": "r"}, "R's mcglm cannot"),
        ({"missing": "raise"}, "drop"),
    ],
)
def test_refusals(gappy, keywords, message):
    with pytest.raises(InputError, match=message):
        mcglm("cbind(level, count) ~ x", gappy, **keywords)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_response_that_skips_a_level_or_a_cell_has_its_own_columns(trial, lazy):
    skipped = (trial["time"] == 1) | ((trial["time"] == 2) & (trial["arm"] == "Drug"))
    data = trial.assign(level=trial["level"].mask(skipped))
    right, given = "~ arm * factor(time)", dd.from_pandas(data, 3) if lazy else data
    fit = mcglm(f"cbind(level, x) {right}", given, missing="available", fixed={"rho12": 0})
    alone = mcglm(f"level {right}", data)
    for table in (
        lambda f: f.anova(),
        lambda f: f.marginal_means("time", test="F"),
        lambda f: f.score_test("sex"),
    ):
        ours, theirs = (table(f).frame.query("response == 'level'") for f in (fit, alone))
        assert_allclose(ours.select_dtypes("number"), theirs.select_dtypes("number"), 1e-6)
    if not lazy:
        assert_allclose(fit.predict()["level"], fit.fittedvalues["level"])
        assert fit.fittedvalues["level"].isna().equals(skipped.rename("level"))
        plots.partial_residuals(mcglm("cbind(level, x) ~ factor(time)", data, missing="available"))


def test_many_blocks_with_one_pattern_equal_the_dense_ones(monkeypatch):
    monkeypatch.setattr(batches, "_COMMON_PATTERN", 10)
    both = Both(with_gaps(random_model(3, 110, (1, 1), 2, "identity", free_power=False), 0, 0.35))
    assert any(b.missing is not None and b.rows.size > 20 for b in both.batched.system.batches)
    both.check_equations()


@pytest.mark.parametrize("seed", range(12))
def test_single_rows_of_one_pattern_equal_the_dense_ones(seed, monkeypatch):
    monkeypatch.setattr(batches, "_COMMON_PATTERN", 6)
    whole = random_model(seed, 45, (1, 1), 2 + seed % 3, ["identity", "spread"][seed % 2])
    both = Both(model := with_gaps(whole, seed, 0.3))
    both.check_equations()
    both.check_exact_covariance(both.dense.summed_over(np.arange(45)), 1)
    if model.weights is None:
        dense = both.dense
        logs = [np.linalg.slogdet(dense.c)[1], dense.r @ dense.inverse @ dense.r]
        assert_allclose(both.equations.deviance, sum(logs), 1e-9)


def test_many_groups_that_share_their_gaps_and_their_factor_equal_the_dense_ones():
    rng, ids = np.random.default_rng(0), np.arange(140) // 2
    data = pd.DataFrame(rng.normal(size=(140, 3)), columns=["x", "a", "b"]).assign(g=ids)
    data.loc[::2, "b"] = np.nan
    x, z = np.column_stack([np.ones(140), data["x"]]), [np.eye(140), 1.0 * (ids[:, None] == ids)]
    structure = pm.Identity() + pm.RandomEffects("g")
    responses = [Response(f"{name} ~ x", structure=structure) for name in "ab"]
    dense = [DenseResponse(data[name].to_numpy(), x, z) for name in "ab"]
    theta = np.array([0.1, 0.2, 0.0, -0.1, 0.4, 1.0, -0.2, 0.8, 0.3])
    both = Both(RandomModel(data, responses, dense, theta, None, "available"))
    assert [batch.missing.shape for batch in both.batched.system.batches] == [(2, 2, 1)]
    both.check_equations()
