"""Wald and score tests, and the tables built on them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from pymcglm import (
    Heteroscedastic,
    Identity,
    InputError,
    RandomEffects,
    Response,
    Unstructured,
    compare,
    mcglm,
)

GROUPED = Identity() + RandomEffects("subject")
COUNT = Response("count ~ x + arm", link="log", variance="tweedie", power="estimate")


@pytest.fixture
def fit(trial):
    return mcglm([COUNT, "level ~ x * sex"], trial, structure=GROUPED)


def by_hand(fit, rows, null=0.0):
    matrix = pd.DataFrame(rows, columns=fit.tidy()["code"].tolist()).fillna(0).to_numpy(float)
    gap = matrix @ fit.params.to_numpy() - null
    return gap @ np.linalg.solve(matrix @ fit.cov_params().to_numpy() @ matrix.T, gap), matrix


def zeros(*codes):
    return [{code: 1} for code in codes]


@pytest.mark.parametrize(
    ("hypothesis", "rows", "null"),
    [
        ("2*beta11 - beta21 = 0.5", [{"beta11": 2, "beta21": -1}], 0.5),
        (
            "beta11 = beta21 == beta12",
            [{"beta11": 1, "beta21": -1}, {"beta11": 1, "beta12": -1}],
            0,
        ),
        (
            "(count:x+level:x)/2 + 1e-1 = -level:x:sexm",
            [{"beta11": 0.5, "beta21": 0.5, "beta23": 1}],
            -0.1,
        ),
        (["rho(count,level)", "`count:power(mu)` = 2"], zeros("rho12", "power11"), [0, 2]),
        ("count:tau(subject) = level:(Intercept) * 2^2", [{"tau12": 1, "beta20": -4}], 0),
        (["beta11 = 1", "beta21 = 1", "beta11 = beta21"], zeros("beta11", "beta21"), 1),
        ({"armDrug": 0.2}, zeros("beta12"), 0.2),
    ],
)
def test_hypotheses_equal_the_quadratic_form(hypothesis, rows, null, fit):
    expected, matrix = by_hand(fit, rows, np.array(null))
    for test in (fit.wald_test(hypothesis), fit.wald_test(matrix, null)):
        assert_allclose(test.statistic, expected, rtol=1e-9)
        assert test.df == len(rows)
        assert_allclose(test.pvalue, stats.chi2.sf(expected, len(rows)), rtol=1e-7)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("count:armDrag = 0", "Did you mean 'count:armDrug'"),
        ("beta111 = 0", "Unknown parameter 'beta111'"),
        ("x = 0", "ambiguous.*'count:x', 'level:x'"),
        ("beta11 * beta21 = 0", "not linear"),
        ("beta11 / beta21 = 1", "not linear"),
        ("beta11^2 = 1", "not linear"),
        ("exp(beta11) = 1", "not linear"),
        ("beta11 >= 0", "equality"),
        ("beta11 = ", "Cannot read"),
        ("__import__('os').getcwd() = 0", "Unknown parameter"),
        (["beta11 = 1", "beta11 = beta21", "beta21 = 2"], "contradictory"),
        ("beta11 = beta11", "restricts no parameter"),
        (np.ones((1, 3)), "a column for each"),
    ],
)
def test_bad_hypotheses(hypothesis, message, fit):
    with pytest.raises(InputError, match=message):
        fit.wald_test(hypothesis)


def test_a_code_that_collides_is_refused():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 22))).add_prefix("v")
    formulas = ["v0 ~ " + " + ".join(data.columns[11:]), *(f"v{r} ~ 1" for r in range(1, 11))]
    fit = mcglm(formulas, data)
    with pytest.raises(InputError, match=r"'beta110' is ambiguous.*'v0:v20', 'v10:\(Intercept\)'"):
        fit.wald_test("beta110 = 0")
    assert fit.wald_test("v0:v20 = 0").df == 1


def test_a_tiny_p_value_is_kept(fit):
    null = fit.params["level:x"] - stats.norm.isf(0.5e-40) * fit.bse["level:x"]
    test = fit.wald_test({"level:x": null})
    assert_allclose(test.frame["p_value"], 1e-40, rtol=1e-9)
    assert "1.0e-40" in str(test)


def test_manova_tests_a_term_over_the_responses_that_have_it(fit):
    table = fit.manova()
    frame = table.frame.set_index("term")
    assert frame["df"].to_dict() == {"x": 2, "arm": 2, "sex": 1, "x:sex": 1}
    whole, interaction = (
        by_hand(fit, zeros(*c))[0] for c in (["beta11", "beta21", "beta23"], ["beta23"])
    )
    assert_allclose(frame.loc["x", "statistic"], whole - interaction)
    assert "arm is tested over: count." in table.notes
    assert all(word in str(table) for word in ("type 2", "model-based", "chi-square"))


def test_type_3_ignores_the_coding_under_any_covariance(trial):
    formulas = [Response("count ~ arm * sex", link="log", variance="tweedie"), "level ~ sex * arm"]
    tables = [
        mcglm(formulas, trial, structure=GROUPED, contrasts=coding).with_cov("cr2").manova(3).frame
        for coding in (None, "contr.sum")
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)
    assert tables[0]["term"].tolist() == ["(Intercept)", "arm", "sex", "arm:sex"]


def test_dispersion_tables_and_the_correlation_test(trial):
    structure = Heteroscedastic("~ arm") + RandomEffects("subject")
    fit = mcglm("cbind(level, count, hits) ~ x", trial, structure=structure)
    own = fit.anova_dispersion().frame.set_index(["response", "term"])["statistic"]
    assert_allclose(own["count", "arm"], by_hand(fit, zeros("tau22", "tau23"))[0])
    joint = fit.manova_dispersion().frame.set_index("term")["statistic"]
    assert_allclose(joint["subject"], by_hand(fit, zeros("tau14", "tau24", "tau34"))[0])
    assert_allclose(
        fit.correlation_test().statistic, by_hand(fit, zeros("rho12", "rho13", "rho23"))[0]
    )


def test_joint_comparisons(trial):
    fit = mcglm([COUNT, "level ~ arm"], trial)
    frame = fit.pairwise("arm", joint=True, adjust="bonferroni").frame
    expected = by_hand(fit, [{"beta12": 1, "beta13": -1}, {"beta21": 1, "beta22": -1}])[0]
    assert frame["term"][2] == "Drug - placebo"
    assert_allclose(frame["statistic"][2], expected)
    assert_allclose(frame["p_value"][2], min(3 * stats.chi2.sf(expected, 2), 1))


@pytest.mark.parametrize(
    ("factor", "message"),
    [
        ("x", "'x' is not a factor"),
        ("arms", "Did you mean 'arm'"),
        ("time", "not a factor of the model"),
    ],
)
def test_bad_comparisons(factor, message, fit):
    with pytest.raises(InputError, match=message):
        fit.pairwise(factor)


def test_the_covariance_carries_through(fit):
    robust = fit.with_cov("cr2", cluster="subject")
    row = robust.tidy().set_index("code").loc["beta12"]
    pair = robust.pairwise("arm", adjust="none").frame.iloc[0]
    assert row["std_error"] != pytest.approx(fit.bse["count:armDrug"], rel=1e-3)
    columns = ["std_error", "den_df", "p_value"]
    assert_allclose(pair[columns].astype(float), row[columns].astype(float))
    new = pd.DataFrame({"x": [0.0], "arm": ["control"], "sex": ["f"]})
    predicted = robust.predict(new, scale="link", interval=True)["count"]
    assert_allclose(predicted[["conf_low", "conf_high"]], robust.conf_int()[:1])
    assert "CR2, over 40 clusters of subject" in str(robust.summary())
    assert np.linalg.eigvalsh(robust.cov_params()).min() > 0
    assert_allclose(robust.bse[8:], fit.bse[8:])
    assert_allclose(robust.with_cov("model").bse, fit.bse)


def test_cr2_ignores_the_units_of_a_response_and_the_order_of_groups(trial):
    def tidy(data):
        return mcglm([COUNT, "level ~ x"], data, structure=GROUPED).with_cov("cr2").tidy()

    changed = trial.assign(level=trial["level"] * 1e4).sort_values(["time", "x"])
    columns = ["statistic", "den_df"]
    assert_allclose(tidy(changed)[columns], tidy(trial)[columns], rtol=1e-5)


def test_bad_clusters(fit, trial):
    with pytest.raises(InputError, match="split rows"):
        fit.with_cov("cr2", cluster="time")
    with pytest.raises(InputError, match="Unknown covariance 'cr4'"):
        fit.with_cov("cr4")
    few = mcglm("level ~ poly(x, 4)", trial).with_cov("robust", cluster="arm")
    with pytest.raises(InputError, match=r"'poly\(x, 4\)'.*singular"):
        few.anova()


def test_model_based_f_is_exact_in_a_split_plot(trial):
    frame = mcglm("level ~ arm + factor(time)", trial, structure=GROUPED).anova(test="F").frame
    means = trial.groupby("subject").agg(level=("level", "mean"), arm=("arm", "first"))
    whole = sm.stats.anova_lm(smf.ols("level ~ arm", means).fit())
    within = sm.stats.anova_lm(smf.ols("level ~ C(subject) + C(time)", trial).fit())
    assert_allclose(frame["den_df"], [37, 117])
    assert_allclose(
        frame["p_value"], [whole["PR(>F)"].iloc[0], within["PR(>F)"].iloc[1]], rtol=1e-6
    )


def test_model_based_f_is_hotellings_under_an_unstructured_covariance(trial):
    structure = Heteroscedastic("~ 0 + factor(time)") + Unstructured("subject", "time")
    row = mcglm("level ~ factor(time)", trial, structure=structure).anova(test="F").frame.iloc[0]
    changes = np.diff(trial["level"].to_numpy().reshape(40, 4))
    t2 = 40 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    assert_allclose([row["den_df"], row["statistic"]], [37, t2 * 37 / (39 * 3)], rtol=1e-6)


def test_score_tests_of_the_mean_equal_statsmodels(trial):
    fit = mcglm("count ~ x", trial, link="log", variance="tweedie", offset="log(size)")
    model = smf.glm("count ~ x", trial, family=sm.families.Poisson(), offset=np.log(trial["size"]))
    extra = pd.get_dummies(trial["arm"], drop_first=True, dtype=float)
    expected = model.fit(tol=1e-13).score_test(exog_extra=extra, observed=False)[0]
    frame = fit.score_test("arm + time").frame
    assert frame["df"].tolist() == [2, 1]
    assert_allclose(frame["statistic"][0], expected / fit.params["tau(identity)"], rtol=1e-6)


def test_the_joint_score_test_is_pillais(trial):
    score = mcglm("cbind(level, count) ~ x", trial).score_test("arm", joint=True).frame
    pillai = mcglm("cbind(level, count) ~ x + arm", trial).manova(test="Pillai").frame
    assert_allclose(score["statistic"][0], 158 * pillai["value"][1], rtol=1e-7)


def test_a_score_test_finds_the_structure_that_is_there(trial):
    frame = (
        mcglm([COUNT, "level ~ x"], trial)
        .score_test([RandomEffects("subject")], response="level")
        .frame
    )
    assert frame["p_value"][0] < 1e-3
    shuffled = trial.assign(subject=np.random.default_rng(0).permutation(trial["subject"]))
    assert (
        mcglm("level ~ x", shuffled).score_test(RandomEffects("subject")).frame["p_value"][0] > 0.05
    )


def test_a_score_test_needs_the_same_rows_and_a_new_term(trial):
    fit = mcglm("level ~ x", trial.assign(gap=np.r_[np.nan, trial["time"][1:]]))
    with pytest.raises(InputError, match="missing in 1 of the fitted rows"):
        fit.score_test("gap")
    with pytest.raises(InputError, match="already in the model"):
        fit.score_test("x")


def test_compare(trial):
    small, large = (
        mcglm("level ~ x", trial, correct=False),
        mcglm("level ~ x", trial, structure=GROUPED),
    )
    frame = compare(small=small, large=large).frame
    loglik = smf.ols("level ~ x", trial).fit().llf
    expected = [loglik, 6 - 2 * loglik, 3 * np.log(160) - 2 * loglik]
    assert_allclose(frame.loc[0, ["ploglik", "paic", "pbic"]].astype(float), expected)
    with pytest.raises(InputError, match="cannot be compared"):
        compare(small, mcglm("level ~ x", trial[1:]))


def test_users_text_stays_text(trial):
    data = trial.assign(arm=trial["arm"].replace({"Drug": "<b>50% & $a_1$ | *x*\\</b>"}))
    table = mcglm("level ~ arm", data).pairwise("arm")
    assert "&lt;b&gt;50% &amp;" in table.to_html()
    assert "<b>" not in table.to_html() + table.to_markdown()
    assert r"\$a_1\$ \| \*x\*\\" in table.to_markdown()
    assert r"50\% \& \$a\_1\$ \textbar{} {*}x{*}\textbackslash{}" in table.to_latex()
