"""A formula's functions give R's values, and a column means the same in every storage type."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from pymcglm import Identity, RandomEffects, mcglm, symmetric
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import parse
from pymcglm.design.values import Factor, as_numbers
from tests.conftest import read_fixture

R = read_fixture("values.json")
DATA = pd.DataFrame(R["data"]).map(float).assign(flag=R["flag"])


@pytest.mark.parametrize("case", R["values"], ids=lambda case: case["text"])
def test_values_equal_rs(case):
    evaluator = Evaluator(DATA)
    for frame, rows in [(DATA, slice(None)), (DATA.iloc[4:6], slice(4, 6))]:
        value = evaluator.on(frame).value(parse(case["text"]))
        if isinstance(value, Factor):
            assert list(value.levels) == case["levels"]
            value = np.where(value.codes < 0, np.nan, value.codes + 1)
        assert_allclose(as_numbers(value), np.array(case["values"], float)[rows], rtol=1e-14)


@pytest.mark.parametrize("case", R["fits"], ids=lambda case: case["text"])
def test_splines_of_capped_data_have_lms_coefficients(case):
    fit = mcglm(f"y ~ {case['text']}", DATA)
    assert fit.params[:-1].to_dict() == pytest.approx(case["coefficients"], rel=1e-7)
    assert_allclose(fit.predict(DATA[:5]), fit.fittedvalues[:5])


@pytest.mark.parametrize("column", ["top", "bottom"])
def test_a_natural_spline_of_capped_data_has_the_knots_that_are_inside(column):
    values = DATA[column]
    inside = tuple(k for k in values.quantile([0.25, 0.5, 0.75]) if values.min() < k < values.max())
    assert len(inside) < 3
    capped, plain = (
        mcglm(f"y ~ ns({column}, {how})", DATA)
        for how in ("df = 4", f"knots = c({str(list(inside))[1:-1]})")
    )
    assert_allclose(capped.fittedvalues, plain.fittedvalues, atol=1e-9)


TYPES = [int, float, "Int64", "float32", "category", object, "int64[pyarrow]"]


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(
    "term",
    [
        "factor(dose)",
        "factor(dose, levels = c(50000, 100000, 3000000))",
        "factor(dose, levels = c('50000', '100000', '3e+06'), labels = 1:3)",
        "ordered(dose, levels = c(50000, 1e5, 3e6))",
        "relevel(factor(dose), ref = '100000')",
        "I(factor(dose) == 100000) + I(factor(dose) %in% c(3000000))",
    ],
)
def test_numbers_match_levels_by_value(term, dtype):
    doses = pd.Series([50_000, 100_000, 3_000_000] * 20)
    data = pd.DataFrame({"y": DATA["y"], "dose": doses.astype(dtype)})
    fit, means = mcglm(f"y ~ {term}", data), DATA["y"].groupby(doses).mean()
    assert fit.nobs == 60
    for other in TYPES[: 4 if dtype != "category" else 5]:
        new = pd.DataFrame({"dose": doses[1:3].astype(other)})
        assert_allclose(fit.predict(new)["y"], means[1:])


def test_single_precision_doses_match_as_they_were_typed():
    single = DATA.assign(tenth=DATA["tenth"].astype("float32"))
    for term in ("factor(tenth)", "factor(tenth, levels = c(0.3, 0.1))", "I(tenth > 0.1)"):
        one, other = (mcglm(f"y ~ {term}", data) for data in (single, DATA))
        pd.testing.assert_series_equal(one.params, other.params)
        assert_allclose(one.predict(DATA), other.predict(single))


def arrow(values, **keywords):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values, **keywords)))


@pytest.mark.parametrize("fit", [mcglm, symmetric])
@pytest.mark.parametrize(
    ("column", "stored"),
    [
        ("x", lambda s: arrow(s.to_numpy(), from_pandas=False)),
        ("level", lambda s: arrow(s.to_numpy(), from_pandas=False)),
        ("subject", lambda s: arrow(s.to_numpy(), from_pandas=False)),
        ("x", lambda s: pd.arrays.FloatingArray(s.to_numpy(), np.zeros(len(s), bool))),
        ("x", lambda s: s.astype(pd.SparseDtype(float))),
        ("x", lambda s: s.astype(object).where(s.notna(), pd.NA)),
        ("x", lambda s: s.map(Decimal)),
        ("arm", lambda s: arrow(pa.array(s.tolist()).dictionary_encode())),
        ("arm", lambda s: arrow(s.tolist(), type=pa.large_string())),
        ("size", lambda s: s.astype(object)),
        ("size", lambda s: s.astype("uint8[pyarrow]")),
        ("size", lambda s: s.astype("UInt64")),
        ("time", lambda s: s.astype(object)),
        ("flag", lambda s: s.astype("bool[pyarrow]")),
        ("flag", lambda s: s.astype(object)),
    ],
)
def test_every_storage_type_gives_numpys_answer(fit, column, stored, trial):
    plain = trial.assign(flag=trial["hits"] > 8).astype({"subject": float})
    plain.loc[3, "x"] = plain.loc[9, "level"] = plain.loc[12, "subject"] = np.nan
    structure = {"structure": Identity() + RandomEffects("subject")} if fit is mcglm else {}
    formula = "level ~ x + arm + size + I(size * size) + factor(time) + flag"
    one, other = (
        fit(formula, data, **structure)
        for data in (plain, plain.assign(**{column: stored(plain[column])}))
    )
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())
    pd.testing.assert_frame_equal(
        one.marginal_means("arm").frame, other.marginal_means("arm").frame
    )


def test_a_factors_codes_are_the_fitted_ones_in_new_data():
    fit = mcglm("y ~ as.numeric(interaction(flag, k %% 4))", DATA)
    assert_allclose(fit.predict(DATA[6:8]), fit.fittedvalues[6:8])


@pytest.mark.parametrize("structure", [Identity(), Identity() + RandomEffects("subject")])
def test_a_large_constant_in_the_response_changes_only_the_intercept(structure, trial):
    exact = trial.assign(level=(trial["level"] * 64).round() / 64)
    near, far = (mcglm(f"level + {k} ~ arm * x", exact, structure=structure) for k in (0, 1e12))
    assert_allclose((far.params - near.params.to_numpy())[1:] / far.bse[1:], 0, atol=1e-3)
    assert_allclose(*(fit.anova(3).frame["statistic"][1:] for fit in (near, far)), rtol=2e-3)
