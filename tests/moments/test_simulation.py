"""Draws have the fitted moments, and power equals the exact answer where there is one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymcglm import FitWarning, Identity, InputError, RandomEffects, Response, mcglm, power_analysis
from pymcglm.simulation.margins import Margin
from tests.dense import Dense, DenseResponse

GROUPED = Identity() + RandomEffects("subject")


@pytest.mark.parametrize(
    ("kind", "mean", "variance", "trials"),
    [
        ("gamma", 3, 5, 1),
        ("beta", 0.2, 0.05, 1),
        ("count", 2.5, 7, 1),
        ("count", 2.5, 2.5, 1),
        ("count", 2.5, 1.1, 1),
        ("count", 0.3, 0.21, 1),
        ("count", 3.5, 0.25, 1),
        ("binomial", 0.3, 0.21, 1),
        ("binomial", 4, 2.4, 10),
        ("binomial", 4, 9, 10),
        ("binomial", 7.3, 1, 10),
    ],
)
def test_margins_have_their_mean_and_variance(kind, mean, variance, trials):
    z = special.ndtri((np.arange(40_000) + 0.5) / 40_000)
    margin = Margin(kind, *(np.full(len(z), float(each)) for each in (mean, variance, trials)))
    values = margin.of_normal(z) * trials
    assert_allclose([values.mean(), values.var()], [mean, variance], rtol=2e-3)
    assert (np.diff(values) >= 0).all()


@pytest.mark.parametrize("kinds", [("level", "x"), ("count", "share", "level")])
def test_draws_have_the_fitted_covariance(kinds, trial):
    data = trial.assign(share=trial["hits"] / trial["size"])
    forms = {"count": ("log", "tweedie"), "share": ("logit", "binomialP")}
    settings = [forms.get(kind, ("identity", "constant")) for kind in kinds]
    sizes = ["size" if kind == "share" else None for kind in kinds]
    responses = [
        Response(f"{k} ~ 1", *s, trials=n) for k, s, n in zip(kinds, settings, sizes, strict=True)
    ]
    fit = mcglm(
        responses, data.assign(size=12, share=np.round(data["share"] * 12) / 12), structure=GROUPED
    )
    z = [np.eye(4), np.ones((4, 4))]
    parts = [
        DenseResponse(np.zeros(4), np.ones((4, 1)), z, *s, trials=12 if n else 1)
        for s, n in zip(settings, sizes, strict=True)
    ]
    dense = Dense(parts, fit.params.to_numpy())
    drawn = fit.simulate(500, seed=0)
    blocks = drawn.to_numpy().reshape(-1, 4, len(kinds)).swapaxes(1, 2).reshape(-1, 4 * len(kinds))
    spread = np.sqrt(np.diag(dense.c))
    assert_allclose((blocks.mean(axis=0) - dense.mu) / spread, 0, atol=0.03)
    assert_allclose((np.cov(blocks.T) - dense.c) / np.outer(spread, spread), 0, atol=0.04)
    assert ("exactly" in drawn.attrs["notes"][-1]) == (len(kinds) == 2)
    pd.testing.assert_frame_equal(drawn.loc[0], fit.simulate(seed=0))


def test_binary_correlations_are_not_attenuated(trial):
    fit = mcglm("I(level > 5) ~ 1", trial, structure=GROUPED)
    within, between = fit.params[1:]
    drawn = fit.simulate(500, seed=1).to_numpy().reshape(-1, 4)
    assert set(drawn.ravel()) == {0, 1}
    assert_allclose(np.corrcoef(drawn.T)[0, 1:], between / (within + between), atol=0.025)


def test_a_variance_that_cannot_be_drawn_is_flagged(trial):
    fit = mcglm("I(level > 5) ~ x", trial[:12])
    with pytest.warns(FitWarning, match="only approximate"):
        fit.simulate(seed=0)


@pytest.fixture
def pilot():
    return mcglm("y ~ arm", {"y": np.random.default_rng(0).normal(size=20), "arm": ["a", "b"] * 10})


def exact_power(rows):
    return stats.ncf.sf(stats.f.isf(0.05, 1, rows - 2), 1, rows - 2, 0.8**2 * rows / 4)


@pytest.mark.slow
def test_power_is_that_of_the_t_test(pilot):
    effects = {"armb": 0.8, "tau11": 1}
    table = power_analysis(pilot, "armb = 0", blocks=[20, 60], effects=effects, test="F", draws=250)
    assert (
        abs(table.frame["power"] - exact_power(table.frame["rows"])) < 3 * table.frame["std_error"]
    ).all()
    found = power_analysis(pilot, "armb = 0", target=0.8, effects=effects, test="F", draws=100)
    assert abs(exact_power(found.sample_size) - 0.8) < 0.12


def test_repeated_groups_stay_separate(trial):
    fit = mcglm("level ~ x", trial, structure=GROUPED)
    row = power_analysis(fit, "tau12 = 0", blocks=90, draws=5).frame.iloc[0]
    assert (row["rows"], row["power"], row["failed"]) == (360, 1, 0)


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_numbers(pilot):
    tables = [power_analysis(pilot, "armb = 0", alpha=0.5, draws=60, n_jobs=n) for n in (1, 2)]
    pd.testing.assert_frame_equal(tables[0].frame, tables[1].frame, check_exact=True)


def test_no_size_gives_power_against_a_true_null(pilot):
    with pytest.raises(InputError, match="hypothesis is true"):
        power_analysis(pilot, "armb = 0", target=0.8, effects={"armb": 0})
