"""What means another model in R, lme4, statsmodels or pyfixest warns, or is refused with ours."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import FitWarning, Identity, InputError, RandomEffects, mcglm, symmetric
from tests.conftest import fault

FITS = (
    mcglm,
    symmetric,
    lambda formula, data: pm.rcompat.mcglm([formula], [[np.eye(160)]], data=data),
)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("level + count ~ x", r"cbind\(level, count\).*I\(level \+ count\)"),
        ("log(size) + level + 1 ~ x", r"cbind\(log\(size\), level\)"),
        ("level ~ x + x**2", r"I\(x\^2\)"),
        ("level ~ arm * (x + log(size)^2)", r"I\(log\(size\)\^2\)"),
        ("level ~ x + (x - 1)^2", r"I\(\(x - 1\)\^2\)"),
        ("level ~ x + x*x", r"I\(x \* x\)"),
        ("level ~ x:x", r"I\(x:x\)"),
        ("level ~ x + 1/size", r"I\(1/size\)"),
        ("level ~ time + x - size", r"I\(... - size\)"),
        ("level ~ time + -x", r"I\(... - x\)"),
        ("x > 1 | time > 3 ~ arm", "logical 'or'"),
        ("level ~ time + x > 1", "one condition"),
        ("level ~ I(0 < x < 1)", "with &"),
        ("level ~ factor(arm, levels = c('control', 'drug', 'placebo'))", "'drug'.*'Drug'"),
    ],
)
def test_a_formula_that_looks_like_another_warns(formula, advice, trial):
    for fit in FITS:
        with pytest.warns(FitWarning, match=advice):
            fit(formula, trial)


@pytest.mark.parametrize(
    "formula",
    [
        "I(level + count) ~ x + I(x^2)",
        "level + 1 ~ (x + time)^2 - 1",
        "level - x ~ arm * time - arm:time",
        "level ~ . - arm - sex",
        "level ~ x > 0",
        "level ~ factor(arm, levels = c('placebo', 'Drug'))",
    ],
)
def test_a_plain_formula_does_not(formula, trial):
    assert all(fit(formula, trial).converged for fit in FITS)


def test_the_square_is_dropped_as_in_r(trial):
    with pytest.warns(FitWarning):
        assert list(mcglm("level ~ x + x^2", trial).params.index[:-1]) == ["(Intercept)", "x"]


def test_the_advice_for_two_responses_gives_their_manova():
    table = mcglm("cbind(y1, y2) ~ a", fault("plus_on_left")).manova(test="Wilks")
    assert table.frame["p_value"][0] == pytest.approx(2.6e-10, rel=0.02)


def test_the_formulas_of_structures_and_dispersions_warn_too(trial):
    for term in (pm.Heteroscedastic("~ time^2"), Identity() + RandomEffects("subject", "x**2")):
        with pytest.warns(FitWarning, match="not arithmetic"):
            mcglm("level ~ x", trial, structure=term)
    with pytest.warns(FitWarning, match="not arithmetic"):
        symmetric("level ~ x", trial, dispersion="~ x + x^2")
    with pytest.warns(FitWarning, match=r"\['time', 'size'\]"):
        term = pm.InverseDistance("subject", "time + size")
        mcglm("level ~ x", trial.assign(size=trial["time"] ** 2), structure=Identity() + term)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("Surv(level, hits) ~ arm", r"RightCensored\(event='hits'\)"),
        ('level ~ C(arm, Treatment("Drug"))', r'relevel\(factor\(arm\), ref = "Drug"\)'),
        ("level ~ C(arm, Treatment(reference='Drug'))", r'ref = "Drug"'),
        ("level ~ C(arm, Sum)", r"C\(arm, contr.sum\)"),
        ("level ~ C(arm, levels=['Drug'])", r"c\(1, 2, 3\)"),
        ("d$level ~ d$x", "each column alone"),
        ("d['level'] ~ x", "each column alone"),
        ("level ~ x | subject", r"factor\(group\)"),
        ("level ~ x | subject + time", r"factor\(a\) \+ factor\(b\)"),
        ("level ~ C(arm, Treatment(1))", 'ref = "level"'),
        ("level ~ i(arm)", r"factor\(arm\)"),
        ("level ~ Q('x')", "`x`"),
        ("level ~ np.log(size)", "'log'"),
        ("level ~ center(x)", "scale = FALSE"),
        ("level ~ arm + Error(subject)", r"RandomEffects\('subject'\)"),
        ("level ~ splines::ns(x, 2)", "package's name"),
        ("level ~ {x + 1}", r"I\(\)"),
        ("level ~ I(x > 0 and time > 2)", "as &"),
    ],
)
def test_a_foreign_formula_is_refused_with_our_spelling(formula, advice, trial):
    for fit in FITS[:2]:
        with pytest.raises(InputError, match=advice):
            fit(formula, trial)


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"family": sm.families.NegativeBinomial(alpha=1)}, "poisson_tweedie"),
        ({"variance": "quasipoisson"}, "link='log', variance='tweedie'"),
        ({"structure": pm.Heteroscedastic("~ 1 | arm")}, r"0 \+ factor\(arm\)"),
        ({"groups": "subject"}, "RandomEffects"),
        ({"covariance": "exchangeable"}, "RandomEffects"),
        ({"vcov": {"CRV1": "subject"}}, "with_cov"),
        ({"REML": False}, "correct=False"),
        ({"exposure": "size"}, "offset"),
    ],
)
def test_a_foreign_keyword_is_refused_with_ours(keywords, advice, trial):
    with pytest.raises(InputError, match=advice):
        mcglm("count ~ x", trial, **keywords)


def test_foreign_arguments_of_a_fit_get_ours(trial):
    fit = mcglm("level ~ arm", trial)
    for call, advice in [
        (lambda: fit.predict({"arm": "Drug"}), r"\{'arm': \['Drug'\]\}"),
        (lambda: fit.predict(type="link"), "scale="),
        (lambda: fit.conf_int(alpha=0.1), "level="),
        (lambda: fit.with_cov("HC3"), "'cr3'"),
    ]:
        with pytest.raises(InputError, match=advice):
            call()


def test_half_a_family_warns(trial):
    data = fault("zero_one")
    with pytest.warns(FitWarning, match="gets the identity link. Give link='logit'"):
        mcglm("y ~ x", data, variance="binomialP")
    with pytest.warns(FitWarning, match="gets the logit link"):
        mcglm("y > 0 ~ x", data, variance="binomialP")
    with pytest.warns(FitWarning, match="Give link='log'"):
        mcglm(["level ~ x", pm.Response("count ~ arm", variance="tweedie")], trial)
    with pytest.warns(FitWarning, match="no variance function"):
        mcglm("y ~ x", data, link="logit")
    assert mcglm("y ~ x", data, link="identity", variance="binomialP").converged


@pytest.mark.parametrize("scale", [0.51, 1 / 40, 1e-9, np.pi * 1e6])
def test_weights_give_one_answer_at_every_scale(scale):
    data = fault("weights")
    # Weights of mean 1 are left alone, and in R's convention they always are.
    as_r = mcglm("y ~ x + a", data, weights=data["w"] / data["w"].mean(), convention="r")
    plain, scaled = (mcglm("y ~ x + a", data, weights=data["w"] * k) for k in (1, scale))
    assert_allclose(scaled.params, as_r.params, rtol=1e-7)
    assert_allclose(scaled.cov_params(), plain.cov_params(), rtol=1e-7, atol=1e-14)
    assert_allclose(*(pm.compare(fit).frame["paic"] for fit in (plain, scaled)))


def test_counts_as_weights_warn_and_trials_give_glms_error():
    table = pd.DataFrame({"y": [1, 0, 1, 0], "x": [0, 0, 1, 1], "n": [300, 200, 240, 260]})
    binomial = {"link": "logit", "variance": "binomialP"}
    with pytest.warns(FitWarning, match="not frequencies.*trials="):
        mcglm("y ~ x", table, weights="n", **binomial)
    repeated = mcglm("y ~ x", table.loc[table.index.repeat(table["n"])], **binomial)
    assert repeated.bse["x"] == pytest.approx(np.sqrt(np.sum(1 / table["n"])), rel=2e-3)
