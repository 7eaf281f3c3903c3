"""Each error names its cause."""

import numpy as np
import pandas as pd
import pytest

import pymcglm as pm
from pymcglm import Identity, InputError, Known, RandomEffects, Response, mcglm

POISSON = {"link": "log", "variance": "tweedie"}
UNIT = np.eye(160)


@pytest.mark.parametrize(
    ("formulas", "keywords", "message"),
    [
        ("level ~ armm", {}, "Unknown column 'armm'. Did you mean 'arm'"),
        ("level ~ x", {"link": "logg"}, "Unknown link 'logg'. Did you mean 'log'"),
        ("level ~ x", {"variance": "binomial"}, "Did you mean 'binomialP'"),
        ("level ~ x", {"strucure": None}, "keyword 'strucure'. Did you mean 'structure'"),
        ("level ~ x", {"power": "estimated"}, "Did you mean 'estimate'"),
        ("level ~ x", {"power": 2}, "constant variance has none"),
        ("level ~ x", {"trials": "size"}, "has trials"),
        ("level ~ x", {"convention": "S"}, "Unknown convention"),
        ("level ~ x", {"tol": -1}, "tol must be a positive"),
        ("level ~ x", {"contrasts": {"arm": "contr.sum"}}, "factor in contrasts: 'arm'"),
        ("level ~ arm", {"contrasts": "contr.summ"}, "Did you mean 'contr.sum'"),
        (
            "level ~ x + time + I(2*x - time)",
            {},
            "'I\\(2 \\* x - time\\)' is a combination of 'x', 'time'",
        ),
        ("level ~ factor(subject) * factor(time)", {}, "too many parameters: 160"),
        ("I(count - 1) ~ x", POISSON, "is negative in"),
        ("hits ~ x", {"variance": "binomialP"}, "'hits' is outside \\[0, 1\\].*trials"),
        ("I(hits / size) ~ x", {"variance": "binomialP", "trials": "size - 5"}, "not positive"),
        ("I(0 * x) ~ time", {}, "is constant"),
        (["level ~ x", "I(level + 0) ~ time"], {}, "'level' and 'level \\+ 0' are identical"),
        ("cbind(level, 2 * level) ~ x", {}, "perfectly correlated"),
        ("I(2 * x) ~ x", {}, "fits it exactly"),
        ("level ~ log(count)", {}, "'log\\(count\\)' is infinite"),
        ("arm ~ x", {}, "'arm' holds text"),
        ("level ~ x", {"link": "logit"}, "logit link cannot give"),
        ("count ~ 1", POISSON | {"power": "estimate"}, "power of 'count' cannot be estimated"),
        ("level ~ x", {"weights": "x"}, "negative weight"),
        ("level ~ x", {"offset": np.ones(3)}, "each of the 160 rows"),
        ("level ~ x", {"offset": pd.Series(range(160))[::-1]}, "another order"),
        ("level ~ x", {"start": {"tau11": -1}}, "start gives 'level'.*not positive definite"),
        ("level ~ x", {"start": {"tau12": 1}}, "Unknown parameter 'tau12'"),
        ("level ~ x", {"structure": [UNIT]}, "Wrap your own matrices"),
    ],
)
def test_bad_models(formulas, keywords, message, trial):
    with pytest.raises(InputError, match=message):
        mcglm(formulas, trial, **keywords)


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (Known(np.triu(UNIT + 1)), "'Z0' is not symmetric"),
        (Known(np.eye(5)), "'Z0' has the wrong size"),
        (Identity() + Known(2 * UNIT, "mine"), "'mine' is a combination of 'identity'"),
        (Identity() + RandomEffects("x"), "'x' is a combination of 'identity'"),
        (RandomEffects("subject"), "no positive definite covariance.*Add Identity"),
        (Identity() + RandomEffects("arm"), "'tau\\(arm\\)' cannot be estimated"),
        (Identity() + RandomEffects("subjet"), "Did you mean 'subject'"),
        (pm.MovingAverage("arm", "time"), "'time' is repeated within a group"),
        (pm.RandomWalk("arm", "time"), "'time' is repeated within a group"),
        (pm.InverseDistance("arm", "time"), "'time' is repeated within a group"),
        (pm.Unstructured("arm", "time"), "'time' is repeated within a group"),
        (pm.MovingAverage("subject", "2 * time"), "no two times"),
        (pm.MovingAverage("subject", "sex"), "text, which has no order"),
        (pm.CAR([[160]] * 160), "neighbour 160, but rows count from 0 to 159"),
        (pm.Twin("subject", "sex"), "more than two twins"),
    ],
    ids=repr,
)
def test_bad_structures(structure, message, trial):
    with pytest.raises(InputError, match=message):
        mcglm("level ~ x + arm", trial, structure=structure)


def test_weights_must_be_constant_within_a_block(trial):
    with pytest.raises(InputError, match=r"'time' gives weights that vary within a block"):
        mcglm("level ~ x", trial, structure=Identity() + RandomEffects("subject"), weights="time")


def test_misspelt_keywords_of_terms():
    with pytest.raises(InputError, match="Did you mean 'variance'"):
        Response("y ~ x", varaince="tweedie")
    with pytest.raises(TypeError, match="Did you mean 'slopes'"):
        RandomEffects("g", slope="x")


@pytest.mark.parametrize(
    ("structure", "message"),
    [
        (RandomEffects("a") + RandomEffects("b"), r"too large.*GB.*'b'\) join 300,000 rows"),
        (pm.InverseDistance(None, "y"), r"InverseDistance.*300,000 rows, is too large.*GB"),
    ],
)
def test_a_block_too_large_for_memory_is_refused_before_it_is_built(structure, message):
    row = np.arange(300_000)
    data = {"y": np.sqrt(row), "z": np.sin(row), "a": row // 500, "b": row % 501}
    with pytest.raises(InputError, match=message):
        mcglm("cbind(y, z) ~ 1", data, structure=Identity() + structure)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:0], "no rows"),
        (lambda d: d.assign(x=np.nan), "No row is complete. 'x'"),
        (lambda d: d.assign(x=[1.5, "n/a"] * 80), "Column 'x' must hold numbers or text.*'n/a'"),
        (lambda d: d.assign(x=pd.Timestamp(0)), "dates"),
        (lambda d: d.assign(x="a"), "only the level 'a'"),
        (lambda d: d.rename(columns={"time": "x"}), "several columns named 'x'"),
        (lambda d: d.assign(level=np.r_[np.inf, d["level"][1:]]), "'level' is infinite in 1 row"),
        (lambda d: d.to_numpy(), "pandas or polars"),
    ],
)
def test_bad_data(change, message, trial):
    with pytest.raises(InputError, match=message):
        mcglm("level ~ x", change(trial))
