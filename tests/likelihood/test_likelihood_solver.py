"""The likelihood solver keeps its digits, obeys max_iter, and gives advice that works."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import ConvergenceWarning, InputError, RightCensored, TypeI, TypeII, gumbel, symmetric

FAMILIES = ["normal", "cauchy", "logistic1", "laplace", pm.PowerExponential(-0.5), pm.Kotz(4)]


@pytest.fixture
def data():
    """In steps of 1/1024, so that adding 1e12 loses nothing."""
    rng, x = np.random.default_rng(4), np.repeat([0.0, 0.5, 1, 2, 3, 5], 6)
    y = np.round(1024 * (4 - 3 * np.exp(-x) + 0.3 * rng.normal(size=36))) / 1024
    return pd.DataFrame({"x": x, "g": np.repeat(list("abcabc"), 6), "y": y})


def raised_fit(kind, formula, data, constant, **keywords):
    data = data.assign(y=data["y"] + constant, limit=constant + 2.5 + data["x"] / 2)
    if kind in FAMILIES:
        return symmetric(formula, data, family=kind, **keywords)
    if kind == "maxima":
        return gumbel(formula, data, extreme=kind, **keywords)
    if kind == "type II":
        data["limit"] = data.groupby("x")["y"].transform(lambda y: np.sort(y)[4])
    data = data.assign(seen=data["y"] <= data["limit"], y=np.minimum(data["y"], data["limit"]))
    censoring = TypeI("seen", "limit") if kind == "type I" else TypeII("seen", "x")
    return gumbel(formula, data, censoring=censoring, **keywords)


@pytest.mark.parametrize("constant", [1e9, -1e12])
@pytest.mark.parametrize("kind", [*FAMILIES, "maxima", "type I", "type II"], ids=str)
def test_a_large_constant_changes_only_the_intercept(kind, constant, data):
    low, high = (raised_fit(kind, "y ~ x + g", data, c, dispersion="~ x") for c in (0, constant))
    assert_allclose(high.params.iloc[0] - constant, low.params.iloc[0], atol=2e-4)
    assert_allclose(high.params[1:], low.params[1:], rtol=1e-6)
    assert_allclose([high.llf, *high.bse], [low.llf, *low.bse], rtol=1e-7)
    assert_allclose(high.residuals("quantile"), low.residuals("quantile"), atol=1e-6)
    for how in [{}, {"scale": "link"}, {"quantiles": 0.1}]:
        assert_allclose(high.predict(data, **how) - constant, low.predict(data, **how), atol=3e-4)
    correction = "none" if kind == "laplace" else "bartlett"
    tests = [
        fit.lr_test({"(Intercept)": c + 2, "gb": 0.5}, correction=correction).frame.iloc[0, 1:]
        for fit, c in [(low, 0), (high, constant)]
    ]
    assert_allclose(*np.array(tests, float), rtol=1e-6)
    if correction == "bartlett":
        assert_allclose(high.bias(), low.bias(), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "start", "raised"),
    [
        ("y ~ 0 + g + x", None, ["ga", "gb", "gc"]),
        ("y ~ x + offset(x^2 / 8)", None, ["(Intercept)"]),
        ("y ~ a + b * exp(-k * x)", {"a": 3, "b": -1, "k": 2}, ["a"]),
        ("y ~ a + (b - a) * exp(-k * x)", {"a": 3, "b": 1, "k": 2}, ["a", "b"]),
    ],
)
def test_whichever_parameters_hold_the_constant(formula, start, raised, data):
    low = symmetric(formula, data, start=start)
    shift = 1e12 * low.params.index.isin(raised)
    for own in [start, start and {k: v + 1e12 * (k in raised) for k, v in start.items()}]:
        high = pickle.loads(pickle.dumps(raised_fit("normal", formula, data, 1e12, start=own)))
        assert (abs(high.params - shift - low.params) < 1e-8 + 2e-16 * shift).all()
        assert_allclose(high.bse, low.bse, rtol=1e-8)
    ends = [fit.lr_conf_int(raised[0]) for fit in (low, high)]
    assert_allclose(ends[1] - 1e12, ends[0], atol=5e-4)
    assert abs(high.simulate(seed=1) - 1e12 - low.simulate(seed=1)).max(axis=None) < 3e-4


@pytest.mark.parametrize("family", ["normal", "cauchy"])
@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ g", {"link": "log"}),
        ("y ~ g + offset(1e12 + 0 * x)", {}),
        ("y ~ 1e12 + a + b * (g == 'b') + c * (g == 'c')", {"start": dict.fromkeys("abc", 1)}),
    ],
)
def test_a_constant_that_no_parameter_can_take_costs_only_its_rounding(
    formula, keywords, family, data
):
    low = symmetric("y ~ g", data, family=family)
    high = raised_fit(family, formula, data, 1e12, **keywords)
    assert_allclose(high.fittedvalues - 1e12, low.fittedvalues, atol=0.02)
    assert_allclose(high.params.iloc[3], low.params.iloc[3], atol=0.02)


def test_a_large_constant_hides_neither_an_exact_fit_nor_a_wrong_limit(data):
    with pytest.raises(InputError, match="exactly"):
        symmetric("y ~ x", data.assign(y=1e12 + data["x"] / 3))
    with pytest.raises(InputError, match="exactly"):
        symmetric("y ~ year", data.assign(y=data["x"] / 3, year=data["x"] + 2000))
    early = data.assign(y=1e12 + data["y"].clip(upper=4), seen=data["y"] < 4)
    with pytest.raises(InputError, match="not at its limit"):
        gumbel("y ~ x", early, censoring=TypeI("seen", 1e12 + 4.5))


@pytest.mark.parametrize("constant", [0, 1e9, 1e12])
def test_a_collapse_that_rounding_stops_is_no_maximum(constant):
    x = np.arange(20.0)
    y = constant + x / 3 + np.where(x % 5 == 0, np.cos(x), 0)
    with pytest.warns(ConvergenceWarning, match="unbounded.*lighter tails"):
        assert not symmetric("y ~ x", {"x": x, "y": y}, family="cauchy").converged


@pytest.mark.parametrize("function", [symmetric, gumbel])
def test_the_advised_max_iter_converges(function, data):
    with pytest.warns(ConvergenceWarning, match=r"limit of 1\. Raise max_iter") as caught:
        assert not function("y ~ x", data, dispersion="~ g", max_iter=1).converged
    advised = int(re.search(r"max_iter=(\d+)", str(caught[0].message))[1])
    assert function("y ~ x", data, dispersion="~ g", max_iter=advised).converged
    with pytest.raises(InputError, match="max_iter must be a whole number"):
        function("y ~ x", data, max_iter=0)


def test_max_iter_is_not_advised_where_there_is_no_maximum(data):
    censoring = RightCensored("g != 'c'")
    with pytest.warns(ConvergenceWarning, match="do not help.*level with no failures") as caught:
        gumbel("y ~ g", data, censoring=censoring, max_iter=3)
    assert "max_iter" not in str(caught[0].message)


def test_max_iter_governs_the_restricted_fits_of_a_stored_fit(data):
    fit = pickle.loads(pickle.dumps(symmetric("y ~ x", data, max_iter=3)))
    assert fit.converged
    with pytest.warns(pm.FitWarning, match="Too many bootstrap fits failed"):
        fit.lr_test("x = 0.5", correction="bootstrap", draws=20)
    with pytest.raises(InputError, match="larger max_iter"):
        fit.lr_test("x = 1e6")
    assert symmetric("y ~ x", data).lr_test("x = 1e6").pvalue < 1e-9


def test_a_laplace_curve_that_straightens_for_ever_does_not_converge():
    x = np.linspace(0, 4, 15)
    data = {"x": x, "y": x + x**2 / 20 + 0.05 * np.cos(9 * x)}
    start = {"a": 9, "b": -9, "k": 0.1}
    with pytest.warns(ConvergenceWarning):
        symmetric("y ~ a + b * exp(-k * x)", data, start=start, family="laplace", max_iter=100)


def test_advice_names_only_what_the_model_has(data):
    with pytest.warns(ConvergenceWarning, match="log link cannot reach") as caught:
        symmetric("y - 5 * (g == 'c') ~ g", data, link="log")
    assert not re.search("failures|start", str(caught[0].message))
    with pytest.warns(ConvergenceWarning, match="unbounded") as caught:
        symmetric("y ~ x", data.assign(alone=data.index == 3), dispersion="~ alone")
    assert "tails" not in str(caught[0].message)


@pytest.mark.parametrize("codes", [("alive", "dead"), ("ok", "won't run"), (1, 2), (9, 1)])
def test_the_advised_event_works(codes, data):
    failed = data["y"] < 4
    data["the status"] = np.where(failed, codes[1], codes[0])
    with pytest.raises(InputError) as caught:
        gumbel("y ~ x", data, censoring=RightCensored("the status"))
    offered = re.findall(r'event="((?:[^"\\]|\\.)*)"', str(caught.value))
    event = next(each for each in offered if str(codes[1]) in each).replace('\\"', '"')
    expected = gumbel("y ~ x", data.assign(failed=failed), censoring=RightCensored("failed"))
    assert gumbel("y ~ x", data, censoring=RightCensored(event)).llf == expected.llf


@pytest.mark.parametrize(
    "family",
    ["poisson", "Gaussian", "weibull", "Gamma", "negative.binomial", "lognormal", pm.StudentT],
)
def test_the_advised_family_works(family, data):
    data = data.assign(y=np.random.default_rng(0).negative_binomial(3, 0.2, 36) + 1)
    with pytest.raises(InputError, match="has no family") as caught:
        symmetric("y ~ x", data, family=family)
    code = re.search(r"Write (.*?)(, with|, which|\.$)", str(caught.value))[1]
    code = f"symmetric(..., {code})" if code.startswith("family") else code
    names = {name: getattr(pm, name) for name in pm.__all__} | {"data": data.assign(time=data["y"])}
    assert eval(code.replace("...", "'y ~ x', data"), names).converged
