"""Controls, contrasts, ratios, letters and effect sizes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymcglm import Identity, InputError, RandomEffects, Response, gumbel, mcglm, plots, symmetric
from pymcglm.inference import largest
from pymcglm.inference.letters import compact_letters
from tests.conftest import fault, read_fixture
from validation.peers.comparisons import CHECKS, dose_trial

R = read_fixture("comparisons.json")
DATA = dose_trial(0)
ENDS = ["estimate", "conf_low", "conf_high"]


@pytest.fixture(scope="module")
def fit():
    return mcglm("z ~ dose * sex + x", DATA)


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.name)
def test_equals_emmeans_and_multcomp(check):
    outcome = check.against(R[check.name], DATA, check.name)
    assert outcome.verdict == "agrees", outcome.remark


@pytest.mark.parametrize("df", [1.5, 12, np.inf])
def test_the_largest_of_all_pairs_is_the_studentized_range(df):
    ratios, dfs = np.array([0.3, 2, 4]), np.full(3, df)
    expected = stats.studentized_range.sf(np.sqrt(2) * ratios, 4, df)
    assert_allclose(largest.of_range(4).tail(ratios, dfs), expected, atol=1e-10)
    pairs = np.array([a - b for a, b in itertools.combinations(np.eye(4), 2)])
    singular = largest.of_correlated(pairs @ pairs.T / 2)
    assert_allclose(singular.tail(ratios, dfs), expected, rtol=5e-4)


@pytest.mark.parametrize("count", [2, 3, 6])
def test_dunnett_is_exact_for_unequal_groups_far_into_the_tail(count):
    """Given the control's mean the comparisons are independent, which leaves one integral."""
    loadings = np.random.default_rng(count).uniform(0.3, 0.9, count)
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    shared, spread = np.outer(nodes, loadings), np.sqrt(1 - loadings**2)
    ratios = np.array([0.5, 1.5, 2.5, 4, 7])
    outside = [
        special.ndtr((shared - c) / spread) + special.ndtr((-shared - c) / spread) for c in ratios
    ]
    with np.errstate(divide="ignore"):
        expected = (
            -np.expm1(np.log1p(-np.minimum(outside, 1)).sum(axis=2)) @ weights / weights.sum()
        )
    found = largest.of_correlated(correlation).tail(ratios, np.full(5, np.inf))
    assert_allclose(found, expected, rtol=3e-4)


@pytest.mark.parametrize("kind", ["model", "kr", "cr2"])
def test_dunnett_repeats_itself_and_its_intervals_agree_with_its_tests(kind, trial):
    structure = Identity() + RandomEffects("subject")
    model = mcglm("count ~ arm * sex", trial, link="log", variance="tweedie", structure=structure)
    model = model.with_cov(kind)
    asked = {"control": "placebo", "adjust": "dunnett", "by": "sex", "scale": "response"}
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    table = model.pairwise("arm", **asked)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert table.frame["term"].tolist() == ["control / placebo", "Drug / placebo"] * 2
    assert table.title.endswith("ratios")
    p_values = table.frame["p_value"]
    again = model.pairwise("arm", level=1 - p_values.min(), **asked).frame
    assert again["p_value"].tolist() == p_values.tolist()
    assert_allclose(np.abs(again.loc[p_values.idxmin(), ENDS[1:]] - 1).min(), 0, atol=1e-9)


def test_a_control_that_is_a_number_matches_by_value():
    data = DATA.assign(mg=np.array([0, 50000, 100000, 150000, 400000])[DATA["dose"].cat.codes])
    model = mcglm("z ~ factor(mg)", data)
    for control in (100000, 1e5, "100000"):
        frame = model.pairwise("mg", control=control).frame
        means = data.groupby("mg")["z"].mean()
        assert_allclose(frame["estimate"], means.drop(100000) - means[100000])


def test_the_logarithm_of_a_response_is_undone():
    model = mcglm("log(y) ~ a", fault("log_response"))
    table = model.marginal_means("a", scale="response")
    assert_allclose(table.frame["estimate"], [18.09, 19.98], atol=0.005)
    assert "back-transformed from log(y) to y" in table.title
    assert "geometric means" in model.pairwise("a", scale="response").title
    assert "Back-transformed y" in plots.marginal_means(model, "a").axes[0].get_ylabel()


@pytest.mark.parametrize(
    ("left", "forward"),
    [
        ("log(y, base = 3)", lambda y: np.log(y) / np.log(3)),
        ("log1p(y)", np.log1p),
        ("I(5 - 100 * log(y))", lambda y: 5 - 100 * np.log(y)),
        ("sqrt(y + 3/8)", lambda y: np.sqrt(y + 3 / 8)),
        ("I(10/y)", lambda y: 10 / y),
        ("I((y^0.25 - 1)/0.25)", lambda y: (y**0.25 - 1) / 0.25),
        ("I(y^-0.5)", lambda y: y**-0.5),
        ("I(y/1000)", lambda y: y),
        ("abs(y - 9)", lambda y: y),
    ],
)
def test_back_transformed_means_lead_forward_to_the_fitted_ones(left, forward):
    model = mcglm(f"{left} ~ sex", DATA)
    link, back = (model.marginal_means("sex", scale=s).frame for s in ("link", "response"))
    assert_allclose(np.sort(forward(back[ENDS])), np.sort(link[ENDS]))
    slopes = (forward(back["estimate"] + 1e-6) - forward(back["estimate"] - 1e-6)) / 2e-6
    assert_allclose(back["std_error"] * np.abs(slopes), link["std_error"], rtol=1e-6)
    if "log(" in left:
        ratio = model.pairwise("sex", scale="response").frame.iloc[0]
        assert_allclose(ratio["estimate"], back["estimate"][0] / back["estimate"][1])
        assert ratio["conf_low"] < ratio["estimate"] < ratio["conf_high"]


def test_the_title_gives_each_response_its_scale():
    responses = [
        "z ~ sex",
        Response("count ~ sex", link="log", variance="tweedie"),
        Response("share ~ sex", link="probit", variance="binomialP"),
    ]
    table = mcglm(responses, DATA).pairwise("sex", scale="response")
    assert table.frame["term"].tolist() == ["f - m", "f / m", "f - m"]
    assert (
        "for z, differences; for count, ratios; for share, differences on the probit" in table.title
    )


def test_a_weibull_model_gives_ratios_of_times():
    model = gumbel("log(y) ~ dose", DATA)
    frame = model.pairwise("dose", control="placebo", adjust="dunnett", scale="response").frame
    assert_allclose(frame["estimate"], np.exp(model.params[1:5]))


def test_trends_follow_doses_that_are_numbers():
    doses = np.array([0, 2.5, 5, 10, 40])
    data = DATA.assign(mg=doses[DATA["dose"].cat.codes]).groupby("mg").head(4)
    model = mcglm("z ~ factor(mg)", data)
    table = model.contrast("mg", "poly")
    powers = mcglm("z ~ mg + I(mg^2) + I(mg^3) + I(mg^4)", data).anova(1, test="F")
    assert_allclose(table.frame["statistic"], powers.frame["statistic"], rtol=1e-7)
    assert "unequally spaced levels 0, 2.5, 5, 10, 40" in str(table)
    by_rank = model.contrast("mg", "poly", scores=range(5)).frame
    assert_allclose(
        by_rank["estimate"], mcglm("z ~ dose", data).contrast("dose", "poly").frame["estimate"]
    )


def test_weights_in_each_shape(fit):
    expected = fit.pairwise("dose", adjust="none").frame["p_value"][0]
    row, named = [1, -1, 0, 0, 0], {"low": -1, "placebo": 1}
    for given in (
        row,
        [row],
        np.array([row]),
        named,
        {"c": pd.Series(named)},
        pd.DataFrame({"c": row}),
    ):
        assert_allclose(fit.contrast("dose", given).frame["p_value"], [expected])
    table = fit.contrast("dose", {"one": {"low": 1}})
    assert_allclose(table.frame["estimate"][0], fit.marginal_means("dose").frame["estimate"][1])
    assert "not a contrast" in str(table)


@pytest.mark.parametrize(
    ("method", "keywords", "message"),
    [
        ("pairwise", {"adjust": "dunnett"}, "control="),
        ("pairwise", {"control": "placebo", "adjust": "tukey"}, "use 'dunnett'"),
        ("pairwise", {"control": "Placebo"}, "Did you mean 'placebo'"),
        ("pairwise", {"control": "low", "adjust": "dunnett", "joint": True}, "one response"),
        ("contrast", {"weights": {"c": [1, -1]}}, "5 finite numbers"),
        ("contrast", {"weights": {"c": {"lo": 1}}}, "Did you mean 'low'"),
        ("contrast", {"weights": {"c": [0] * 5}}, "all zero"),
        ("contrast", {"weights": "pairwise"}, "use pairwise"),
        ("contrast", {"weights": None}, "list or a mapping"),
        ("contrast", {"weights": "poly", "scores": [1, 1, 2, 3, 4]}, "same score"),
        ("marginal_means", {"letters": True, "adjust": "dunnett"}, "every pair"),
    ],
)
def test_refusals(method, keywords, message, fit):
    with pytest.raises(InputError, match=message):
        getattr(fit, method)("dose", **keywords)


def test_too_many_comparisons_are_refused_before_any_is_made():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": np.arange(450) % 15, "b": np.arange(450) // 30, "y": rng.normal(size=450)}
    )
    model = mcglm("y ~ factor(a) + factor(b)", data)
    for call in (model.pairwise, lambda factors: model.marginal_means(factors, letters=True)):
        with pytest.raises(InputError, match="25,200 comparisons, and the limit is 20,000"):
            call("a:b")
    assert len(model.pairwise("a:b", control=(0, 0)).frame) == 224


@pytest.mark.parametrize("seed", range(10))
def test_means_share_a_letter_exactly_when_they_do_not_differ(seed):
    rng = np.random.default_rng(seed)
    differ = np.triu(rng.random((8, 8)) < rng.random(), 1)
    means, differ = rng.normal(size=8), differ | differ.T
    letters = compact_letters(means, differ)
    assert [[not set(a) & set(b) for a in letters] for b in letters] == differ.tolist()
    assert letters[means.argmin()].startswith("a")


def test_each_level_counts_the_rows_that_were_used():
    data = DATA.assign(x=DATA["x"].where(DATA.index % 7 > 0))
    frame = mcglm("z ~ dose + sex + x", data).marginal_means("dose", by="sex").frame
    assert (
        frame["n"].tolist()
        == data.dropna().groupby(["sex", "dose"], observed=False).size().tolist()
    )


def test_partial_eta_squared_comes_from_the_sums_of_squares(fit):
    frame = fit.anova(effect_size=True, level=0.9).frame
    smaller, larger = (
        np.sum(mcglm(f"z ~ {right}", DATA).residuals()["z"] ** 2)
        for right in ("dose * sex", "dose * sex + x")
    )
    assert_allclose(frame.set_index("term").loc["x", "partial_eta_sq"], 1 - larger / smaller)
    for end, below in (("conf_low", 0.95), ("conf_high", 0.05)):
        own = frame[frame[end] > 0]
        noncentrality = (own["df"] + 60) * own[end] / (1 - own[end])
        assert len(own)
        assert_allclose(stats.ncf.cdf(own["statistic"], own["df"], 59, noncentrality), below)
    formula, columns = "z ~ dose * sex + x", ["partial_eta_sq", "conf_low", "conf_high"]
    for same in (
        mcglm(formula, DATA, correct=False),
        mcglm("cbind(z, y) ~ dose * sex + x", DATA),
        symmetric(formula, DATA),
    ):
        found = same.anova(effect_size=True, level=0.9, test="chisq").frame[columns][:4]
        assert_allclose(found, frame[columns], rtol=1e-6)


def test_other_models_have_no_eta_squared(fit):
    for other in (
        fit.with_cov("cr2"),
        mcglm("count ~ dose", DATA, link="log", variance="tweedie"),
        mcglm(["z ~ dose", "y ~ x"], DATA),
        symmetric("z ~ dose", DATA, dispersion="~ sex"),
        gumbel("z ~ dose", DATA),
    ):
        with pytest.raises(InputError, match="defined for the normal linear model, but here"):
            other.anova(effect_size=True)


def test_at_holds_a_factor_at_some_of_its_levels(trial):
    fit = mcglm("level ~ arm * factor(time) + sex + x", trial.drop([0, 7, 30]))
    columns = ["estimate", "std_error", "n"]
    by = fit.marginal_means("arm", by="time").frame
    last = fit.marginal_means("arm", at={"time": 4})
    assert_allclose(last.frame[columns], by[columns][-3:])
    assert "At x = " in str(last) and "time = 4" in str(last)
    late = fit.marginal_means("arm", at={"time": [3, 4.0]}).frame
    assert_allclose(late["estimate"], by["estimate"][-6:].to_numpy().reshape(2, 3).mean(axis=0))
    assert_allclose(late["n"], by["n"][-6:].to_numpy().reshape(2, 3).sum(axis=0))
    for at, message in [({"time": 9}, "Unknown level"), ({"arm": "Drug"}, "Give it once")]:
        with pytest.raises(InputError, match=message):
            fit.pairwise("arm", at=at)
