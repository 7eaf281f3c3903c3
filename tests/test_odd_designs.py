"""Designs at the edge: distant origins, lone rows, unequal variances, and too few clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymcglm import FitWarning, Heteroscedastic, Identity, RandomEffects, mcglm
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
