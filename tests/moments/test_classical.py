"""On unbalanced Gaussian data, the tables equal those of R, car, emmeans and clubSandwich."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymcglm import Identity, InputError, RandomEffects, mcglm
from tests.conftest import read_fixture

R = read_fixture("classical.json")
RIGHT = "species * sex + flipper_length_mm * sex + island"
THREE = f"cbind(body_mass_g, bill_length_mm, bill_depth_mm) ~ {RIGHT}"
PLAIN = "body_mass_g ~ bill_length_mm + bill_depth_mm + sex"
MEANS = "bill_depth_mm ~ species * sex + poly(flipper_length_mm, 2) + late"


@pytest.fixture
def data(penguins):
    row = np.arange(1, len(penguins) + 1)
    return penguins.assign(
        nest=(row**2 // 9000) % 11, w=(1 + row % 3) / 2, late=(penguins["year"] > 2008) * 1.0
    )


def assert_table(table, expected):
    assert table.frame["term"].tolist() == expected["term"]
    for column in set(expected) - {"term"}:
        assert_allclose(table.frame[column], expected[column], rtol=1e-7, err_msg=column)


@pytest.mark.parametrize("contrasts", [None, "contr.helmert", {"species": "contr.poly"}])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_anova_types(kind, contrasts, data):
    fit = mcglm(f"body_mass_g ~ {RIGHT}", data, contrasts=contrasts)
    assert_table(fit.anova(kind, test="F"), R["anova"][kind - 1])


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_a_responses_anova_is_the_same_among_others(kind, data):
    frame = mcglm(THREE, data).anova(kind, test="F").frame.query("response == 'body_mass_g'")
    assert_allclose(frame["p_value"], R["anova"][kind - 1]["p_value"], rtol=1e-7)


def test_type_2_under_a_robust_covariance_equals_cars(data):
    frame = mcglm(f"body_mass_g ~ {RIGHT}", data).with_cov("cr3").anova(test="F").frame
    assert_allclose(frame["statistic"], R["anova_hc3"]["F"], rtol=1e-7)
    assert (frame["den_df"] == len(data) - 10).all()


@pytest.mark.parametrize("test", R["manova"])
@pytest.mark.parametrize("kind", [1, 2, 3])
def test_classical_statistics(kind, test, data):
    assert_table(mcglm(THREE, data).manova(kind, test=test), R["manova"][test][kind - 1])


@pytest.mark.parametrize("kind", [1, 2, 3])
def test_the_wald_manova_is_hotelling_lawley_times_the_residual_df(kind, data):
    expected = np.multiply(R["manova"]["Hotelling-Lawley"][kind - 1]["value"], len(data) - 10)
    assert_allclose(mcglm(THREE, data).manova(kind).frame["statistic"], expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("formulas", "keywords", "reason"),
    [
        (THREE, {"link": "log"}, "log link"),
        (THREE, {"structure": Identity() + RandomEffects("nest")}, "correlated"),
        (THREE, {"weights": "w"}, "weights"),
        (["body_mass_g ~ sex", "bill_length_mm ~ species"], {}, "different predictors"),
    ],
)
def test_classical_statistics_say_why_they_do_not_apply(formulas, keywords, reason, data):
    with pytest.raises(InputError, match=f"Wilks test does not apply.*{reason}"):
        mcglm(formulas, data, **keywords).manova(test="Wilks")


def assert_intervals(frame, expected, estimate, rtol=1e-7):
    low, high = (
        next(key for key in expected if key.endswith(end))
        for end in (("LCL", "er.CL"), ("UCL", "upper.CL"))
    )
    pairs = {"estimate": estimate, "std_error": "SE", "conf_low": low, "conf_high": high}
    for ours, theirs in pairs.items():
        assert_allclose(frame[ours], expected[theirs], rtol=1e-7 if ours[0] != "c" else rtol)


def test_marginal_means(data):
    fit = mcglm(MEANS, data)
    assert_intervals(fit.marginal_means("species").frame, R["means"], "emmean")
    frame = fit.marginal_means("species", by="sex", at={"flipper_length_mm": 190}).frame
    assert_intervals(frame, R["means_by"], "emmean")
    assert frame["by"].tolist() == [f"sex = {sex}" for sex in R["means_by"]["sex"]]


def test_marginal_means_on_the_response_scale(data):
    formula = "flipper_length_mm ~ species + sex + offset(log(bill_length_mm))"
    fit = mcglm(formula, data, link="log", variance="tweedie")
    frame = fit.marginal_means("species", scale="response").frame
    assert_intervals(frame, R["means_response"], "rate")


@pytest.mark.parametrize("adjust", R["pairs"])
def test_pairwise(adjust, data):
    frame, expected = (
        mcglm(MEANS, data).pairwise("species:sex", adjust=adjust).frame,
        R["pairs"][adjust],
    )
    assert [term.replace(":", " ") for term in frame["term"]] == expected["contrast"]
    # R's ptukey has an absolute error near 1e-9, and its qtukey has four decimals.
    tukey = adjust == "tukey"
    assert_intervals(frame, expected, "estimate", rtol=1e-4 if tukey else 1e-7)
    assert_allclose(frame["p_value"], expected["p.value"], rtol=1e-7, atol=2e-9 * tukey)


def test_pairwise_within_levels_of_another_factor(data):
    frame = mcglm(MEANS, data).pairwise("species", by="sex", adjust="tukey").frame
    assert_intervals(frame, R["pairs_by"], "estimate", rtol=1e-4)
    assert_allclose(frame["p_value"], R["pairs_by"]["p.value"], rtol=1e-7, atol=2e-9)


@pytest.mark.parametrize(
    ("name", "formula", "keywords", "tested"),
    [
        ("lm", PLAIN, {}, [1, 2]),
        ("weighted", PLAIN, {"weights": "w"}, [1, 2, 3]),
        ("mlm", "cbind(body_mass_g, flipper_length_mm) ~ bill_length_mm + sex", {}, [1, 4]),
        ("glm", PLAIN, {"link": "log", "variance": "tweedie"}, [1, 2]),
        ("lme", PLAIN, {"structure": Identity() + RandomEffects("nest")}, [1, 2]),
    ],
)
def test_cluster_robust_covariances(name, formula, keywords, tested, data):
    fit, expected = mcglm(formula, data, **keywords), R["robust"][name]
    count = len(expected["df"])
    for kind in ("CR0", "CR2", "CR3"):
        assert_allclose(fit.with_cov(kind, "nest").bse[:count], expected[kind], rtol=1e-6)
    robust = fit.with_cov("cr2", cluster="nest")
    assert_allclose(robust.tidy()["den_df"][:count], expected["df"], rtol=1e-6)
    assert_allclose(robust.tidy()["p_value"][:count], expected["p_value"], rtol=1e-5)
    joint = robust.wald_test(np.eye(count)[tested])
    assert_allclose([joint.statistic, joint.den_df, joint.pvalue], expected["joint"], rtol=1e-5)


def test_cr2_with_a_coefficient_for_each_cluster(data):
    fit = mcglm(PLAIN + " + factor(nest)", data)
    tidy = fit.with_cov("cr2", cluster="nest").tidy()[1:4]
    assert_allclose(tidy["std_error"], R["cluster_effects"]["SE"], rtol=1e-7)
    assert_allclose(tidy["den_df"], R["cluster_effects"]["df_Satt"], rtol=1e-7)
    with pytest.raises(InputError, match="one cluster alone determines"):
        fit.with_cov("cr3", cluster="nest")
