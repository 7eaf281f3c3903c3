"""Bartlett factors and biases equal exact results, and survive reparametrisation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import pymcglm as pm
from pymcglm import FitWarning, StudentT, TypeI, TypeII, datasets, gumbel, symmetric
from pymcglm.likelihood.families.extreme_value import group_moments, limited_moments
from pymcglm.likelihood.families.names import read_family
from pymcglm.likelihood.fitted.cumulants import expansion

SMOOTH = [
    "normal",
    "cauchy",
    "logistic1",
    "logistic2",
    StudentT(4),
    pm.GeneralizedT(2, 6),
    pm.PowerExponential(-0.5),
    pm.PowerExponential(0.2),
    pm.Kotz(4, 2),
    pm.Kotz(1, 2),
]
ROUGH = ["laplace", pm.PowerExponential(0.7), pm.Kotz(2)]


@pytest.fixture
def data():
    rng = np.random.default_rng(3)
    x, g = rng.uniform(0.2, 2, 30), np.repeat(list("abc"), [6, 10, 14])
    y = 3 * x / (0.6 + x) + 0.15 * np.exp(0.3 * x) * rng.normal(size=30)
    return pd.DataFrame({"x": x, "u": rng.normal(size=30), "g": g, "y": y})


def epsilon(fit, free=None):
    return expansion(fit._model, fit._theta, free).epsilon


@pytest.mark.parametrize("link", ["log", "identity", "sqrt", "inverse", 0.3, "log(1 + exp(eta))"])
def test_the_normal_linear_model_with_any_dispersion_link(link, data):
    fit = symmetric("y ~ x + u + g", data, dispersion_link=link)
    assert_allclose(epsilon(fit), (3 * 6**2 - 1) / (6 * 30), rtol=1e-10)
    test = fit.lr_test({"u": 0.1, "gb": 0})
    assert_allclose(test.bartlett_factor, 1 + (2 * 5 - 2 + 2) / (2 * 30), rtol=1e-10)
    f = pm.mcglm("y ~ x + u + g", data).wald_test({"u": 0.1, "gb": 0}).statistic
    assert_allclose(test.statistic, 30 * np.log1p(f / 25), rtol=1e-9)
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic / test.bartlett_factor, 2))
    rows = fit.fitted_parameters()["phi"], fit.fitted_parameters(corrected=True)["phi"]
    assert_allclose(rows[1], rows[0] * (1 + 5 / 30), rtol=1e-10)


@pytest.mark.parametrize("link", ["log", "identity", "sqrt"])
def test_a_mean_and_a_variance_for_each_group(link, data):
    fit, sizes = (
        symmetric("y ~ g", data, dispersion="~ 0 + g", dispersion_link=link),
        np.array([6, 10, 14]),
    )
    assert_allclose(epsilon(fit), np.sum(11 / (6 * sizes)), rtol=1e-10)
    test, variances = fit.dispersion_test(), data.groupby("g")["y"].var(ddof=0)
    assert_allclose(test.statistic, sizes @ np.log(sizes @ variances / 30 / variances), rtol=1e-9)
    assert_allclose(test.bartlett_factor, 1 + (np.sum(11 / (6 * sizes)) - 47 / 180) / 2, rtol=1e-10)


@pytest.mark.parametrize(("size", "failures"), [(10, 10), (10, 3), (2000, 1), (5000, 4000)])
def test_a_gumbel_location_with_phi_known(size, failures):
    y = np.sort(np.random.default_rng(0).gumbel(size=size))
    data = {"y": np.minimum(y, y[failures - 1]), "failed": np.arange(size) < failures}
    if failures == 1:  # one failure alone leaves the response constant; add a second group
        data = {"y": np.r_[data["y"], data["y"] + 1], "failed": np.tile(data["failed"], 2)}
    data["g"] = np.arange(len(data["y"])) // size
    fit = gumbel("y ~ 1", data, censoring=TypeII("failed", "g"))
    assert_allclose(epsilon(fit, np.eye(2)[:, :1]), 1 / (6 * data["failed"].sum()), rtol=1e-10)


def test_the_gumbel_bias(data):
    fit = gumbel("y ~ 1", data, dispersion_link="identity")
    assert_allclose(fit.bias() * 30 / fit.params.iloc[1], [-0.36981, -0.77160], atol=5e-6)
    assert_allclose(fit.corrected_params(), fit.params - fit.bias())
    mirrored = gumbel("-y ~ 1", data, dispersion_link="identity", extreme="maxima")
    assert_allclose(mirrored.corrected_params(), fit.corrected_params() * [-1, 1])


def fit_any(kind, formula, data, **keywords):
    if kind not in ("complete", "type I", "type II"):
        return symmetric(formula, data, family=kind, **keywords)
    if kind == "type II":
        data = data.assign(x=np.repeat([0.2, 0.5, 1, 1.5, 2], 6), y=np.sort(data["y"]))
        limit = np.repeat(data["y"][[3, 10, 17, 20, 28]].to_numpy(), 6)
    else:
        limit = 1.6 + 0.4 * data["x"] + 100 * (kind == "complete")
    data = data.assign(limit=limit, failed=data["y"] <= limit, y=np.minimum(data["y"], limit))
    censoring = {"type I": TypeI("failed", "limit"), "type II": TypeII("failed", "x")}.get(kind)
    return gumbel(formula, data, censoring=censoring, **keywords)


@pytest.mark.parametrize("kind", [*SMOOTH, "complete", "type I", "type II"], ids=str)
def test_a_nonlinear_reparametrisation(kind, data):
    first = fit_any(kind, "y ~ V * x / (K + x)", data, start={"V": 3, "K": 0.5}, dispersion="~ x")
    start = {
        "a": np.log(first.params["V"] / first.params["K"]),
        "k": first.params["K"] ** 0.5,
        "s": 0.2,
        "b": 0,
    }
    second = fit_any(
        kind,
        "y ~ exp(a) * x / (1 + x / k^2)",
        data,
        start=start,
        dispersion="~ s * exp(b * x / 2)",
        dispersion_link="sqrt",
    )
    tests = first.lr_test({"K": 0.64, "phi:x": 0}), second.lr_test("k = 0.8 + phi:b = 0.8")
    assert_allclose(tests[0].statistic, tests[1].statistic, rtol=1e-8)
    assert_allclose(tests[0].bartlett_factor, tests[1].bartlett_factor, rtol=1e-9)
    k, bias, variance = second.params["k"], second.bias()["k"], second.bse["k"] ** 2
    assert_allclose(first.bias()["K"], 2 * k * bias + variance, rtol=1e-7)
    corrected = [fit.fitted_parameters(corrected=True) for fit in (first, second)]
    assert_allclose(*corrected, rtol=1e-7)


@pytest.mark.parametrize("family", SMOOTH + ROUGH, ids=str)
def test_each_familys_density_tail_and_moments(family):
    own = read_family(family)

    def expect(function):
        def integrand(z):
            h, h1, h2 = own._log_density(np.float64(z))
            return function(z, h1, h2) * np.exp(h)

        return 2 * sum(
            integrate.quad(integrand, *span, epsabs=1e-11)[0] for span in [(0, 1), (1, np.inf)]
        )

    z, m = np.array([0.4, 1.0, 2.2]), own._moments()
    h, h1, h2 = own._log_density(z)
    around = [own._log_density(z + step) for step in (1e-5, -1e-5)]
    assert_allclose((np.array(around[0]) - around[1])[:2] / 2e-5, [h1, h2], rtol=1e-6, atol=1e-8)
    assert_allclose((own._tail(z - 1e-5) - own._tail(z + 1e-5)) / 2e-5, np.exp(h), rtol=1e-6)
    assert_allclose(own._quantile(own._below_and_above(-z)[0]), -z, rtol=1e-9)
    assert_allclose(expect(lambda z, h1, h2: 1), 1, rtol=1e-8)
    # Integration by parts turns each moment into one of lower derivatives.
    assert_allclose(m[0, 2], -expect(lambda z, h1, h2: h1**2), rtol=1e-7)
    assert_allclose(m[2, 2], 2 - expect(lambda z, h1, h2: (z * h1) ** 2), rtol=1e-7, atol=1e-12)
    if own._why_no_expansion is None:
        for k in (0, 2, 4):
            by_parts = expect(
                lambda z, h1, h2, k=k: (
                    h2 * z**k * (k * (k - 1) / z**2 + 2 * k * h1 / z + h2 + h1**2)
                )
            )
            assert_allclose(m[k, 4], by_parts, rtol=1e-6, atol=1e-8)
        for k in (1, 3):
            by_parts = -expect(lambda z, h1, h2, k=k: h2 * z**k * (k / z + h1))
            assert_allclose(m[k, 3], by_parts, rtol=1e-6, atol=1e-8)


def test_type_2_moments_are_sums_over_order_statistics():
    def moment(size, i, k):
        def integrand(t):
            density = stats.beta.pdf(-np.expm1(-t), i, size - i + 1) * np.exp(-t)
            return t * np.log(t) ** k * density

        return integrate.quad(integrand, 0, 30, points=[0.1, 1, 3])[0]

    expected = [sum(moment(7, i, k) for i in range(1, 5)) + 3 * moment(7, 4, k) for k in range(5)]
    assert_allclose(group_moments(7, 4), expected, rtol=1e-8)
    assert_allclose(group_moments(10**6, 300_000)[0], 300_000, rtol=1e-10)


def test_type_1_moments_and_their_derivatives():
    w = np.array([-3.0, 0.0, 1.2])
    assert_allclose(limited_moments(w)[0, 0], -np.expm1(-np.exp(w)), rtol=1e-12)
    change = (limited_moments(w + 1e-5) - limited_moments(w - 1e-5)) / 2e-5
    assert_allclose(change[:2], limited_moments(w)[1:], rtol=1e-6, atol=1e-8)
    assert_allclose(limited_moments(np.array([50.0]))[0, 1], special.digamma(2), rtol=1e-12)


@pytest.mark.parametrize("kind", ["normal", StudentT(5), "type I", "type II"], ids=str)
@pytest.mark.slow
def test_the_simulated_mean_matches_the_factor(kind, data):
    fit = fit_any(kind, "y ~ poly(x, 3)", data)
    null = dict(fit.params[3:] * 1.001)
    factor = fit.lr_test(null).bartlett_factor
    simulated = fit.lr_test(null, correction="bootstrap", draws=800, seed=1).bartlett_factor
    error = factor * np.sqrt(2 / 2 / 800)
    assert factor - 1 > 3 * error
    assert abs(simulated - factor) < 3 * error + (factor - 1) ** 2


@pytest.mark.parametrize("family", ROUGH, ids=str)
def test_a_family_without_the_expansion_says_why_and_offers_the_bootstrap(family, data):
    fit = symmetric("y ~ x", data, family=family)
    with pytest.warns(FitWarning, match="no Bartlett correction, because.*bootstrap"):
        test = fit.lr_test("x = 0.7")
    assert np.isnan(test.pvalue)
    assert 0 < test.uncorrected_pvalue < 1
    with pytest.raises(pm.InputError, match="no Cox-Snell bias"):
        fit.bias()


def test_the_bootstrap_is_seeded(data):
    fit = symmetric("y ~ x", data, family="laplace")
    factors = [
        fit.lr_test("x = 0.7", correction="bootstrap", draws=8, seed=s).bartlett_factor
        for s in (1, 1, 2)
    ]
    assert factors[0] == factors[1] != factors[2]


def test_a_factor_far_from_1_gives_no_p_value(data):
    fit = symmetric("y ~ poly(x, 5)", data[:7].assign(y=data["u"]), dispersion="~ 1")
    with pytest.warns(FitWarning, match="not to be trusted"):
        test = fit.lr_test({"phi:(Intercept)": 0})
    assert np.isnan(test.pvalue)
    assert "WARNING" in str(test)


def test_rochas_bearings():
    stopped = TypeII(event="failed8", group="stress")
    fit = gumbel(
        "log(time8) ~ log(stress)",
        datasets.load("bearings"),
        censoring=stopped,
        dispersion_link="identity",
    )
    assert_allclose(fit.params, [0.8188506, -12.9572220, 0.9376049], rtol=1e-5)
    assert_allclose(fit.corrected_params()["log(stress)"], -12.99152, rtol=1e-5)


def aubin_and_cordeiro(x, w, h, h1, h2):
    """Their equations (7) to (9), with the Q that the last term of (9) lacks in print."""
    p, q, inverse, one = np.diag(h1 / h), np.diag(h2 / h), np.diag(1 / h), np.ones(len(h))
    a = w @ np.linalg.solve(w.T @ p @ p @ w, w.T)
    b = x @ np.linalg.solve(x.T @ inverse @ x, x.T)
    ad, bd, p2 = np.diag(np.diag(a)), np.diag(np.diag(b)), p @ p
    f = (
        -np.trace(ad @ ad @ (-q @ q + 8 * p2 @ q - 6 * p2 @ p2)) / 2
        + one @ p @ (4 * p2 @ a**3 @ (3 * q - 2 * p2) - 3 * q @ a**3 @ q) @ p @ one / 3
        + one @ p @ q @ ad @ a @ ad @ q @ p @ one / 2
    )
    g = (
        np.trace(ad @ bd @ inverse @ (2 * p2 - q))
        - one @ p @ inverse @ (b**2 * a) @ inverse @ p @ one
        + one @ p @ inverse @ bd @ a @ bd @ inverse @ p @ one / 2
        + one @ p @ q @ ad @ a @ bd @ inverse @ p @ one
    )
    return f + g


@pytest.mark.parametrize(
    ("link", "variance"),
    [
        ("log", lambda r: (np.exp(r), np.exp(r), np.exp(r))),
        ("identity", lambda r: (r, 1 + 0 * r, 0 * r)),
        ("sqrt", lambda r: (r**2, 2 * r, 2 + 0 * r)),
        (0.25, lambda r: (r**4, 4 * r**3, 12 * r**2)),
    ],
)
def test_the_factor_equals_aubin_and_cordeiros_formula(link, variance):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(0, 2, (80, 4)), columns=["x1", "x2", "w1", "w2"])
    data = data.assign(one=1, y=data["x1"] + (2 + data["w1"]) * rng.normal(size=80))
    x, w = data[["one", "x1", "x2"]].to_numpy(), data[["one", "w1", "w2"]].to_numpy()
    null = symmetric("y ~ x1", data, dispersion="~ w1", dispersion_link=link)
    h = variance(w[:, :2] @ null.params.to_numpy()[2:])
    d = (aubin_and_cordeiro(x, w, *h) - aubin_and_cordeiro(x[:, :2], w[:, :2], *h)) / 2
    fit = symmetric("y ~ x1 + x2", data, dispersion="~ w1 + w2", dispersion_link=link)
    assert_allclose(fit.lr_test({"x2": 0, "phi:w2": 0}).bartlett_factor - 1, d, rtol=1e-8)


def test_britos_second_statistic(data):
    fit, how = symmetric("y ~ x + u + g", data), {"correction": "bartlett_linear"}
    test, d = fit.lr_test({"gb": 0, "gc": 0}, **how), (2 * 5 - 2 + 2) / (2 * 30)
    assert_allclose(test.bartlett_factor, 1 + d)
    assert_allclose(test.corrected_statistic, test.statistic * (1 - d))
    assert_allclose(test.pvalue, stats.chi2.sf(test.statistic * (1 - d), 2))
    assert_allclose(fit.lr_anova(**how).frame["p_value"].iloc[-1], test.pvalue)
    moments = pm.mcglm("y ~ x + u + g", data)
    assert_allclose(moments.lr_test({"gb": 0, "gc": 0}, **how).pvalue, test.pvalue)
    for end in fit.lr_conf_int("x", **how).iloc[0]:
        assert_allclose(fit.lr_test({"x": end}, **how).pvalue, 0.05, rtol=1e-6)
    with pytest.warns(FitWarning, match="not to be trusted"):  # d = 4.5 / 7
        assert np.isnan(symmetric("y ~ poly(x, 3)", data[:7]).lr_test("beta11 = 0", **how).pvalue)
