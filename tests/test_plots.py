import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymcglm as pm
from pymcglm import plots
from pymcglm.plots._canvas import offscreen


@pytest.fixture(autouse=True)
def _no_windows():
    with offscreen():
        yield


@pytest.fixture
def fit(trial):
    return pm.mcglm(
        [pm.Response("count ~ x + arm", "log", "tweedie"), "level ~ x + arm * sex"], trial
    )


def test_residual_plots_show_the_residuals(fit):
    pearson = fit.residuals("pearson")["level"]
    points = plots.residuals(fit).axes[1].lines[1]
    assert_allclose(points.get_xydata(), np.c_[fit.fittedvalues["level"], pearson])
    assert_allclose(plots.normal(fit, "level").axes[0].lines[1].get_ydata(), np.sort(pearson))


def test_the_variance_curve_is_the_model_s(fit):
    mean, variance = plots.variance(fit, "count").axes[0].lines[0].get_data()
    assert_allclose(variance, fit.params["count:tau(identity)"] * mean)


def test_partial_residuals_have_the_coefficient_as_their_slope(trial):
    fit = pm.mcglm("level ~ x + arm", trial)
    x, y = plots.partial_residuals(fit, "x").axes[0].lines[0].get_data()
    assert_allclose(np.polyfit(x, y, 1)[0], fit.params["x"])
    assert len(plots.partial_residuals(fit).axes) == 2


def test_estimates_are_drawn_as_tabulated(fit):
    axes = plots.coefficients(fit, "count").axes[0]
    assert_allclose(np.array(axes.collections[0].get_segments())[:, :, 0], fit.conf_int()[1:4])
    means = fit.marginal_means("arm", by="sex", scale="response").frame["estimate"]
    lines = plots.marginal_means(fit, "arm", by="sex").axes[0].lines
    assert_allclose(np.concatenate([line.get_ydata() for line in lines]).astype(float), means)
    assert_allclose(plots.correlation(fit).axes[0].images[0].get_array(), fit.correlation)
    assert len(plots.convergence(fit).axes[0].lines[0].get_xdata()) == len(fit.history)


def test_kaplan_meier_by_hand():
    data = {"y": [1.0, 2, 3, 4, 5], "failed": [1, 0, 1, 1, 0]}
    fit = pm.gumbel("y ~ 1", data, censoring=pm.RightCensored("failed"))
    steps, curve = plots.kaplan_meier(fit).axes[0].lines
    assert_allclose(steps.get_ydata(), [1, 4 / 5, 4 / 5, 8 / 15, 4 / 15, 4 / 15])
    expected = stats.gumbel_l.sf(curve.get_xdata(), fit.params.iloc[0], np.exp(fit.params.iloc[1]))
    assert_allclose(curve.get_ydata(), expected)


def test_maxima_are_censored_from_below():
    data = {"y": [2.0, 2, 3, 4, 5], "seen": [0, 0, 1, 1, 1]}
    fit = pm.gumbel("y ~ 1", data, censoring=pm.TypeI("seen", 2), extreme="maxima")
    steps, curve = plots.kaplan_meier(fit).axes[0].lines
    assert_allclose(steps.get_xydata()[1:], [[2, 0.6], [3, 0.4], [4, 0.2], [5, 0]])
    expected = stats.gumbel_r.sf(curve.get_xdata(), fit.params.iloc[0], np.exp(fit.params.iloc[1]))
    assert_allclose(curve.get_ydata(), expected)


def test_the_envelope_holds_the_right_family_and_not_the_wrong_one():
    data = {"y": stats.t.ppf((np.arange(80) + 0.5) / 80, 2)}

    def outside(family):
        axes = plots.envelope(pm.symmetric("y ~ 1", data, family=family), draws=60).axes[0]
        return np.mean(
            ~axes.collections[0].get_paths()[0].contains_points(axes.lines[1].get_xydata()[1:-1])
        )

    assert outside(pm.StudentT(2)) == 0
    assert outside("normal") > 0.3


def test_names_are_not_read_as_mathematics(trial):
    data = pd.DataFrame({r"$\bad{$": trial["level"], "g": np.where(trial["x"] > 0, "$^$", "_a")})
    figure = plots.marginal_means(pm.mcglm(r"`$\\bad{$` ~ g", data), "g")
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_title() == r"\$\bad{\$"


def test_a_plot_that_does_not_apply_says_why(fit):
    with pytest.raises(pm.InputError, match="Did you mean 'count'"):
        plots.residuals(fit, "cont")
    with pytest.raises(pm.InputError, match=r"needs a fit from symmetric"):
        plots.envelope(fit)
