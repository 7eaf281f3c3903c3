"""The command knows which columns it needs, and for what."""

import json

import pytest

from pymcglm.report.uses import uses_of
from tests.reading.conftest import FILES


def test_unused_columns_neither_stop_nor_enter_a_report(report):
    found = report(FILES / "unused_columns.csv", "peso ~ grupo")
    assert found["rows_used"] == 6
    assert not any(cell in json.dumps(found) for cell in ("private", "J45", "103-2"))
    error = report(FILES / "unused_columns.csv", "peso ~ .")
    assert "'103-2'" in error
    assert "'J45'" in error


def test_long_ids_are_groups(report):
    found = report(FILES / "long_ids.csv", "y ~ x", "--group", "id")["estimates"]
    assert list(found.values())[-1] == pytest.approx(4.1753, abs=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        ["y ~ 1", "--group", "parcela"],
        ["y ~ (1 | parcela)"],
        ["y ~ factor(parcela)"],
        ["y ~ 1", "--cluster", "parcela"],
    ],
)
def test_codes_are_compared_as_typed(model, report):
    assert "factor, 6 levels" in json.dumps(report(FILES / "plot_codes.csv", *model))


def test_codes_that_cannot_be_trusted(report, write):
    assert "both as a number" in report(FILES / "plot_codes.csv", "y ~ parcela + (1 | parcela)")
    rounded = write("id,y\n1.23457E+17,1\n1.23457E+17,2\n2.23457E+17,4\n2.23457E+17,3")
    assert "rounded its long ids" in report(rounded, "y ~ 1", "--group", "id")


def test_new_data_are_typed_as_the_fitted_data_were(report, write):
    write("parcela,other\n1.10,1\n1.10,?\n", "new.csv")
    analysis = write(
        f"[data]\nfile = '{FILES / 'plot_codes.csv'}'\n[model]\nformula = 'y ~ 0 + factor(parcela)'"
        "\n[[tests]]\nmethod = 'predict'\nnew_data = 'new.csv'",
        "analysis.toml",
    )
    found = report(analysis, None)
    section = found["sections"]["further_tests"]
    predicted = list(section["tables"][0]["rows"][0].values())[1]
    assert predicted == pytest.approx(found["estimates"]["factor(parcela)1.10"])


@pytest.mark.parametrize("flags", [[], ["--factor", "data"]])
def test_dates_are_occasions_in_the_order_of_time(flags, report):
    structure = "Identity() + MovingAverage(id, data)"
    found = report(FILES / "dates_repeated.csv", "y ~ 1", "--structure", structure, *flags)
    assert abs(list(found["estimates"].values())[-1]) == pytest.approx(2.183, abs=1e-3)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"formula": "y ~ us(t | a:b) + (x | c/d)"}, "y=v t=v a=g b=g x=v c=g d=g"),
        ({"formula": "y ~ I(a | b) + C(f, sum) + factor(k > 1)"}, "y=v a=v b=v f=f k=v"),
        (
            {"structure": "AR1('a', t) + RandomEffects(c(b, 'c'), slopes='x')"},
            "a=g t=v b=g c=g x=v",
        ),
        ({"censoring": "TypeII(event = e, group = g)", "link": "log"}, "e=v g=g"),
        ({"responses": [{"trials": "n"}], "weights": "w", "cluster": ["a"]}, "n=v w=v a=g"),
    ],
)
def test_the_role_of_each_name(settings, expected):
    uses = uses_of(settings)
    found = {f"{name}={role[0]}" for name in uses if name.isalpha() for role in uses[name]}
    assert found == set(expected.split())
