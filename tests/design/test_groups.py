"""A group crosses and nests, and is arithmetic only inside I()."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import FitWarning, Identity, InputError, RandomEffects, mcglm
from tests.conftest import fault


@pytest.fixture(scope="module")
def nested():
    rng = np.random.default_rng(3)
    cells = pd.MultiIndex.from_product([range(1, k + 1) for k in (6, 3, 2, 3)], names=list("abct"))
    data = cells.to_frame(index=False)
    shared = (rng.normal(size=108 // size).repeat(size) for size in (18, 6, 3, 1))
    return data.assign(y=sum(shared), x=rng.normal(size=108), z="mz", event=1)


def test_a_slash_nests_as_in_lme4():
    fit = mcglm("y ~ trt", fault("nested_ids"), structure=Identity() + RandomEffects("school/room"))
    assert list(fit.params.index[2:]) == ["tau(identity)", "tau(school)", "tau(school:room)"]
    assert fit.bse["trt"] == pytest.approx(0.6467, abs=5e-5)


@pytest.mark.parametrize(
    ("group", "levels"),
    [
        ("a/b/c", ["a", "a:b", "a:b:c"]),
        ("a/(b/c)", ["a", "a:b", "a:b:c"]),
        ("a:b/c", ["a:b", "a:b:c"]),
        ("a/b:c", ["a", "a:b:c"]),
        ("(a:b)", ["a:b"]),
        (["a/b", "c"], ["a:c", "a:b:c"]),
        ("factor(a)/factor(b)", ["a", "a:b"]),
        ("I(10 * a + b)", ["a:b"]),
        ("floor((10 * a + b) / 10)", ["a"]),
    ],
)
def test_nesting_to_any_depth_equals_its_matrices(group, levels, nested):
    codes = [nested.groupby(level.split(":")).ngroup().to_numpy() for level in levels]
    known = pm.Known([1.0 * (own[:, None] == own) for own in codes])
    ours, dense = (
        mcglm("y ~ x", nested, structure=Identity() + s) for s in (RandomEffects(group), known)
    )
    assert_allclose([ours.params, ours.bse], [dense.params, dense.bse], rtol=1e-6)


def test_each_nested_level_has_the_slopes(nested):
    terms = RandomEffects("a/b", "x"), RandomEffects("a", "x") + RandomEffects("a:b", "x")
    one, other = (mcglm("y ~ x", nested, structure=Identity() + term) for term in terms)
    pd.testing.assert_series_equal(one.params, other.params)


def uses(group, data):
    terms = [
        RandomEffects(group),
        pm.MovingAverage(group, "t"),
        pm.RandomWalk(group, "t"),
        pm.InverseDistance(group, "t"),
        pm.Unstructured(group),
        pm.Twin(group, "z"),
    ]
    for term in terms:
        yield lambda term=term: mcglm("y ~ x", data, structure=Identity() + term)
    yield lambda: mcglm("y ~ x", data).with_cov("cr2", cluster=group)
    yield lambda: pm.gumbel("y ~ 1", data, censoring=pm.TypeII("event", group))
    yield lambda: pm.rcompat.mc_ma(group, "t", data)


@pytest.mark.parametrize(
    "group",
    ["a+b", "a*b", "a-b", "a^b", "a %in% b", "a %/% 2", "a & b", "a:(b+c)", "factor(a+b)", "-a"],
)
def test_other_operators_are_refused_everywhere(group, nested):
    for use in uses(group, nested):
        with pytest.raises(InputError, match=r"cannot hold.*or a list, for the crossing.*I\(\)"):
            use()


def test_only_random_effects_nest(nested):
    for use in list(uses("a/b", nested))[1:]:
        with pytest.raises(InputError, match=r"Only RandomEffects can nest.*'a:b'"):
            use()


@pytest.mark.parametrize("group", ["1|a", "(1 | a)", "~ 1 | a"])
def test_a_bar_gets_our_spelling(group, nested):
    with pytest.raises(InputError, match=r"RandomEffects\('a'\)"):
        next(uses(group, nested))()


def test_a_column_may_have_an_operator_in_its_name(nested):
    data = nested.rename(columns={"a": "farm/plot"})
    fit = mcglm("y ~ x", data, structure=Identity() + RandomEffects("farm/plot"))
    assert fit.params.index[-1] == "tau(farm/plot)"


def test_a_list_of_clusters_is_said_to_be_their_crossing():
    fit = mcglm("y ~ x", fault("two_way"))
    with pytest.raises(InputError, match="no two-way clustering"):
        fit.with_cov("robust", cluster="firm+year")
    with pytest.warns(FitWarning, match="means the crossing"):
        listed = fit.with_cov("robust", cluster=["firm", "year"])
    assert_allclose(listed.bse, fit.with_cov("robust", cluster="firm:year").bse)
