"""rcompat's arguments. Its numbers are held to R's in test_validation.py."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pymcglm as pm
from pymcglm import rcompat as r
from pymcglm.rcompat.verdicts import records, result_rows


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


@pytest.mark.parametrize(
    "joined",
    [
        lambda z, k: [z + k],
        lambda z, k: z + k,
        lambda z, k: [z + sparse.csr_array(k)],
        lambda z, k: [z + pd.DataFrame(k)],
        lambda z, k: [[z, [k]]],
        lambda z, k: [[z, k.tolist()]],
        lambda z, k: [z, k],
        lambda z, k: {"level": {"unit": z, "subject": k}},
    ],
)
def test_matrices_join_as_under_rs_c(joined, trial):
    same = np.equal.outer(*[trial["subject"].to_numpy()] * 2).astype(float)
    fit = r.mcglm({"first": "level ~ x"}, joined(r.mc_id(trial), same), data=trial)
    native = pm.mcglm("level ~ x", trial, structure=pm.Identity() + pm.RandomEffects("subject"))
    assert_allclose(fit.params, native.params, rtol=1e-6)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, pd.DataFrame])
def test_a_matrix_on_the_left_of_plus_is_joined_and_not_added(kind, trial):
    own = kind(np.ones((3, 3)))
    joined = own + r.mc_id(trial[:3])
    joined += own
    assert [each is own for each in joined] == [True, False, True]


def test_dicts_are_rs_named_lists(trial):
    formulas, unit = {"n": "count ~ x", "m": "level ~ x"}, r.mc_id(trial)
    fit = r.mcglm(formulas, {"n": unit, "m": unit}, {"n": "log", "m": "identity"}, data=trial)
    listed = r.mcglm([*formulas.values()], [unit, unit], ["log", "identity"], data=trial)
    assert fit.params.equals(listed.params)
    with pytest.raises(pm.InputError, match="matched by position"):
        r.mcglm(formulas, [unit, unit], {"m": "identity", "n": "log"}, data=trial)


def test_manova_answers_to_the_column_names_of_both_versions(trial):
    table = r.mc_manova(r.mcglm(["count ~ x", "level ~ x"], [r.mc_id(trial)] * 2, data=trial))
    assert list(table) == ["Effects", "Df", "Hotelling-Lawley", "Chi-square", "p-value"]
    assert table[["Hotelling.Lawley", "Qui.square", "p.value"]].equals(table.iloc[:, 2:])
    assert table["Qui.square"].equals(table["Chi-square"])


@pytest.fixture
def verdicts_of(trial):
    """The verdicts on an answer that is our own fit in R's convention, but for some changes."""
    fit, twin = (pm.mcglm("level ~ x + I(x^2)", trial, convention=c) for c in ("exact", "r"))

    def answer(change):
        tables = r.mc_anova_II(twin, verbose=False)
        tables[0].loc[1, "Chi"] += change
        return {"std_errors": twin.bse.tolist(), "mc_anova_II": records(tables)}

    def verdicts(change, mended_change, ours=fit):
        rows = result_rows(ours, twin, {"results": answer(change), "mended": answer(mended_change)})
        return {row[0]: row[-1] for row in rows if row[-1] != "agrees"}

    return verdicts


def test_a_difference_is_known_only_if_it_goes_with_its_cause(verdicts_of):
    assert list(verdicts_of(0, 0).values()) == ["known: the convention"]
    assert verdicts_of(1, 0)["mc_anova_II level x Chi"].startswith("known: htmcglm")
    assert verdicts_of(1, 1)["mc_anova_II level x Chi"] == "FAILS"


def test_the_convention_excuses_only_what_it_changes(verdicts_of, trial):
    wrong = pm.mcglm("level ~ x + I(x^2)", trial[1:])
    for verdicts in (verdicts_of(0, 0, wrong), verdicts_of(1, 0, wrong)):
        assert verdicts["mc_anova_II level x Chi"] == "FAILS"
        assert verdicts[f"std_error {wrong.params.index[1]}"] == "FAILS"


def test_the_defaults_are_rs_whatever_the_response(trial):
    data = trial.assign(high=trial["level"] > 5)
    shares = data.groupby("sex")["high"].mean()
    arguments = {"linear_pred": "high ~ 0 + sex", "matrix_pred": r.mc_id(data), "data": data}
    assert_allclose(r.mcglm(**arguments).params[:2], shares)
    assert_allclose(r.mcglm(**arguments, link="identity", variance="binomialP").params[:2], shares)
    with pytest.warns(pm.FitWarning, match="no link") as caught:
        assert_allclose(r.mcglm(**arguments, variance="binomialP").params[:2], shares)
    assert len(caught) == 1


def test_mcglms_dispersion_table_leaves_out_the_intercept(trial):
    fit = r.mcglm(["level ~ x"], [r.mc_dglm("~ arm", "subject", trial)], data=trial)
    (whole,) = r.mc_anova_disp(fit, [[1, 2, 2]], [["first", "arm", "arm"]])
    (table,) = r.mc_anova_disp(fit, [[0, 1, 1]], [["(Intercept)", "arm", "arm"]])
    assert table.to_numpy().tolist() == whole.to_numpy()[1:].tolist()


def test_rjc_refuses_a_singular_sandwich(trial):
    fit = r.mcglm(["level ~ x + sex"], [r.mc_id(trial)], data=trial)
    with pytest.raises(pm.InputError, match="more clusters than coefficients"):
        r.RJC(fit, "arm")
