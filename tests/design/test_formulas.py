"""Formulas mean what they mean in R."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from pymcglm import InputError, mcglm
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import expand, right_side
from pymcglm.design.matrix import learn_design
from pymcglm.design.syntax import deparse, parse
from tests.conftest import FIXTURES, read_fixture

CASES = read_fixture("formulas.json")


@pytest.fixture
def data():
    frame = pd.read_csv(FIXTURES / "formulas.csv")
    grades = ["low", "mid", "high", "top"]
    return frame.assign(
        grade=pd.Categorical.from_codes(frame["k"] - 1, grades, ordered=True),
        own=pd.Categorical(frame["g"], ["r", "unused", "p", "q"]),
        y=np.cos(np.arange(len(frame)) ** 2),
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['formula']} {case['contrast']}")
def test_model_matrix_equals_rs(case, data):
    evaluator, predictor = Evaluator(data), expand(right_side(case["formula"]))
    rows = evaluator.complete_rows(predictor.variables)
    design = learn_design(predictor, evaluator, rows, case["contrast"])
    matrix = design.matrix(evaluator, rows)
    assert [term.label for term in design.terms if term.variables] == case["terms"]
    assert design.column_names() == case["names"]
    assert_allclose(np.sin(np.arange(len(rows)) + 1) @ matrix, case["sketch"], rtol=1e-8, atol=1e-9)
    # A few rows alone are coded as they were among all.
    few = design.matrix(evaluator.on(data.iloc[rows[3:5]]), np.arange(2))
    assert_allclose(few, matrix[3:5], atol=1e-12)
    parts = [design.sparse_term(term, evaluator, rows).toarray() for term in design.terms]
    assert_allclose(np.hstack(parts), matrix)


def test_a_ratio_is_one_response(data):
    fit = mcglm("y / z ~ x", data)
    assert list(fit.fittedvalues) == ["y/z"]
    assert_allclose(fit.params[:2], np.polyfit(data["x"], data["y"] / data["z"], 1)[::-1])


def test_a_dot_is_the_other_columns(data):
    fit = mcglm("y ~ . - z", data[["x", "y", "z", "b"]])
    assert list(fit.params.index) == ["(Intercept)", "x", "bv", "tau(identity)"]


def test_a_duplicated_index_with_a_missing_value(data):
    fit = mcglm("y ~ gap", data.set_axis([1, 2] * 12))
    assert_allclose(fit.params, mcglm("y ~ gap", data.dropna()).params)
    assert fit.n_dropped == 1


def test_a_long_sum_is_not_too_deep():
    names = [f"x{j}" for j in range(1500)]
    assert len(expand(right_side(" + ".join(names))).terms) == 1500


def test_the_callers_functions_are_allowed(data):
    fit = mcglm("y ~ cube(x)", data, functions={"cube": lambda x: x**3})
    assert_allclose(fit.params, mcglm("y ~ I(x^3)", data).params)


def test_polars_gives_what_pandas_gives(data):
    columns = {name: data[name].tolist() for name in ("y", "a", "flag", "k", "g")}
    frame = pl.DataFrame(columns | {"gap": [None, *data["gap"][1:]]})
    frame = frame.with_columns(own=pl.col("g").cast(pl.Enum(["r", "unused", "p", "q"])))
    formula = "y ~ a + flag + k + gap + own"
    pd.testing.assert_frame_equal(mcglm(formula, frame).tidy(), mcglm(formula, data).tidy())


def test_nullable_columns(data):
    formula = "y ~ a + flag + k + gap"
    assert_allclose(mcglm(formula, data.convert_dtypes()).params, mcglm(formula, data).params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ __import__('os')", "Unknown function '__import__'"),
        ("y ~ x.sum()", "Unknown function 'x.sum'"),
        ("y ~ I([i for i in x])", "is not allowed"),
        ("y ~ np.log(z)", "Did you mean 'log'"),
        ("y ~ dose.mgs", "Did you mean 'dose.mg'"),
        ("y ~ my dose", "backticks"),
        ("y ~ x +", "ends too early"),
        ("~ x", "needs a response"),
        ("y ~ x | a", "RandomEffects"),
        ("y ~ 2 * x", "inside I"),
        ("y ~ log(a)", "needs numbers"),
        ("y ~ log(x)", "'log\\(x\\)' is undefined in"),
        ("y ~ poly(k, 4)", "distinct values"),
        ("y ~ poly(x, 2, rwa = TRUE)", "rwa"),
        ("y ~ I(gap - mean(gap))", "na.rm"),
        ("y ~ relevel(a, 'drug')", "not among the levels"),
        ("y ~ y + x", "also a term"),
        ("y ~ 0", "no coefficients"),
        ("y ~ " + "(" * 200 + "x" + ")" * 200, "nested"),
        ("y ~ (" + "+".join(f"x{j}" for j in range(40)) + ")^30", "terms"),
    ],
)
def test_bad_formulas(formula, message, data):
    with pytest.raises(InputError, match=message):
        mcglm(formula, data)


def test_new_data_must_match(data):
    fit = mcglm("y ~ own + x", data)
    for level in ("unused", "zebra"):
        with pytest.raises(InputError, match=f"level '{level}'"):
            fit.predict(pd.DataFrame({"own": [level], "x": [0.0]}))
    with pytest.raises(InputError, match="holds text now"):
        fit.predict(pd.DataFrame({"own": ["p"], "x": ["1"]}))
    with pytest.raises(InputError, match="Unknown column 'x'"):
        fit.predict(pd.DataFrame({"own": ["p"]}))


def test_long_formulas_within_the_limits_work():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(1300, 1202))).add_prefix("x")
    total = " + ".join(wide.columns[1:190])
    fit = mcglm(f"x0 ~ I({total})", wide)
    assert_allclose(
        fit.params.iloc[1], np.polyfit(wide.iloc[:, 1:190].sum(axis=1), wide["x0"], 1)[0]
    )
    many = parse("x0 ~ " + " + ".join(wide.columns[1:]))
    assert deparse(many).count("+") == 1200
