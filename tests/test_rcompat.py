"""rcompat's arguments. Its numbers are held to R's in test_validation.py."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import rcompat as r


@pytest.fixture
def fit_with(trial):
    matrices = r.mc_id(trial) + r.mc_mixed("~ 0 + factor(subject)", trial)
    return lambda **more: r.mcglm(["count ~ x"], [matrices], "log", "tweedie", data=trial, **more)


@pytest.mark.parametrize(
    "more",
    [
        {"control_algorithm": {"tuning": 0.3, "method": "rc"}},
        {"control_initial": {"tau": [[2, 0.1]]}},
        {"control_initial": {"regression": [[1, 0]], "power": [1], "tau": [[1, 0]], "rho": 0}},
    ],
)
def test_controls_change_the_path_and_not_the_root(more, fit_with):
    assert_allclose(fit_with(**more).params, fit_with().params, rtol=1e-7)


def test_a_misspelt_or_misshapen_control_is_refused(fit_with):
    with pytest.raises(pm.InputError, match="Did you mean 'tuning'"):
        fit_with(control_algorithm={"tunning": 0.5})
    with pytest.raises(pm.InputError, match="3 values where 2 are needed"):
        fit_with(control_initial={"tau": [[1, 0, 0]]})


def test_the_iteration_limit_warns_in_the_fit_and_in_its_tables(fit_with):
    with pytest.warns(pm.ConvergenceWarning):
        fit = fit_with(control_algorithm={"max_iter": 1})
    with pytest.warns(pm.ConvergenceWarning):
        r.mc_anova_III(fit, verbose=False)


def test_a_numeric_id_is_a_covariate_with_a_warning(trial):
    with pytest.warns(pm.FitWarning, match="subject"):
        (matrix,) = r.mc_mixed("~ 0 + subject", trial[:8])
    assert_allclose(matrix.toarray(), np.outer(trial["subject"][:8], trial["subject"][:8]))


def test_an_id_for_each_row_clusters_the_responses_together(trial):
    fit = r.mcglm(
        ["count ~ x", "level ~ arm"],
        [r.mc_id(trial)] * 2,
        data=trial.sample(frac=1, random_state=0),
    )
    errors = r.mc_robust_std(fit, "subject")["Std.Error"]
    assert_allclose(errors, fit.with_cov("robust", "subject").bse[:5])
