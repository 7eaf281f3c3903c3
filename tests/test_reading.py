import datetime
import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from pymcglm import FitWarning, InputError, mcglm, read_table
from tests.conftest import FIXTURES

CLEAN = "local,peso,grãos\nSão João,1.5,12\nIpê,NA,15\nIpê,-0.25,9\nAçaí,1200.125,22\n"
BRAZIL = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "local": ["São João", "Ipê", "Ipê", "Açaí"],
        "peso": [1.5, np.nan, -0.25, 1200.125],
        "grãos": [12, 15, 9, 22],
    }
)


@pytest.fixture
def read(tmp_path):
    def from_content(content, name="data.csv", **keywords):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, **keywords)

    return from_content


def with_row_names(text, header, mark):
    first, *rest = text.splitlines()
    return "\n".join([header + first, *(f'"r{k}"{mark}{line}' for k, line in enumerate(rest))])


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "Brazilian": BRAZIL.encode("cp1252"),
    "quoted": 'local,peso,grãos\nSão João,"1,5",12\nIpê,,15\nIpê,"-0,25",9\nAçaí,"1.200,125",22',
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": BRAZIL.replace(";", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "title": "Ensaio de 2020, bloco 1\n\n" + CLEAN,
    "padded title": "Ensaio;;\n;;\n" + BRAZIL + ";;\n;;\n",
    "Excel's hint": "sep=;\r\n" + BRAZIL,
    "blank rows": CLEAN.replace("\n", "\n\n"),
    "padded cells": CLEAN.replace(",", " ,\xa0 "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty first column": "\n".join(f",{line}" for line in CLEAN.splitlines()),
    "write.csv": with_row_names(CLEAN, '"",', ","),
    "write.csv2": with_row_names(BRAZIL, '"";', ";"),
    "write.table": with_row_names(
        CLEAN.replace("São João", '"São João"').replace(",", " "), "", " "
    ),
    "write.table with tabs": with_row_names(CLEAN.replace(",", "\t"), "", "\t"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(form, read):
    assert_frame_equal(read(FORMS[form]).reset_index(drop=True), EXPECTED)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_numbers_come_back_exactly(read, values, marks, encoding):
    frame = pd.DataFrame({"é": "a; b, c", "x": values, "half": 0.5})
    text = frame.to_csv(index=False, sep=marks[0], decimal=marks[1])
    found = read(text.encode(encoding))
    assert found["x"].tolist() == values
    assert set(found["é"]) == {"a; b, c"}


@pytest.mark.parametrize(
    ("text", "message", "keywords", "expected"),
    [
        (
            "y,g\n1,a\nlost,a\n3,b",
            "'y' holds numbers, but line 3 has 'lost'.*--missing",
            {"missing": "lost"},
            [1, np.nan, 3],
        ),
        ("y,g\n10,a\ncontrol,a\n5,b", "--factor 'y'", {"factors": "y"}, ["10", "control", "5"]),
        ("y;g\n1.234;a\n2.500;b", "decimals or for thousands", {"thousands": "."}, [1234, 2500]),
        ("y;g\n1,234;a\n2,500;b", "--decimal ','", {"decimal": ","}, [1.234, 2.5]),
        ("y;x\n1.234;0,5\n2.500;1,5", "line 2 has '1.234'", {"thousands": "."}, [1234, 2500]),
        ("y,2020\n1,2\n3,4", "looks like data.*--header 1", {"header": 1}, [1, 3]),
        (
            "g,y\na,1\nb,2\nTotal,3",
            "line 4, which looks like a summary",
            {"factors": "g"},
            [1, 2, 3],
        ),
        (
            b"y,g\n1,\x81\n2,b",
            "Line 2 is not Windows-1252.*--encoding",
            {"encoding": "cp850"},
            [1, 2],
        ),
    ],
)
def test_doubt_is_an_error_that_names_what_settles_it(text, message, keywords, expected, read):
    with pytest.raises(InputError, match=message):
        read(text)
    np.testing.assert_array_equal(np.asarray(read(text, **keywords)["y"]), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,y\n1,2,5\n2,3,5\n3,4,5", "line 2 the number of cells is 3.*decimal comma"),
        ("y,x\n1,2\n3\n4,5", "line 3 the number of cells is 1"),
        ("y,y\n1,2\n3,4", "several columns are named 'y'"),
        ('y,g\n1,"a\n2,b\n3,c', "line 2, the quotes"),
        ("y,g\n" + "".join(f"{k}%,a\n" for k in range(20)), "Leave only the number"),
        ("y,g\n" + "ND,a\n" * 9 + "1.5,a\n2.5,b\n", "line 2 has 'ND'"),
        ("y,g\n1,a\ny,g\n2,b", "line 3 has 'y'"),
        ("y,g\n1,é\n".encode() + "2,é\n".encode("cp1252"), "partly UTF-8"),
        ("", "no table"),
        (b"PK\x03\x04broken", "damaged"),
    ],
)
def test_a_broken_file_names_the_cause(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_one_column(read):
    assert read("y\n1,5\n2,25\n")["y"].tolist() == [1.5, 2.25]
    assert read("my weight\n1.5\n2\n")["my weight"].tolist() == [1.5, 2]


def test_kinds_of_column(read):
    frame = read(
        "sex,sown,id,dose\nF,TRUE,90071992547409931,10\nF,false,90071992547409932,5\n",
        factors="dose",
    )
    assert frame["sex"].tolist() == ["F", "F"]
    assert frame["sown"].tolist() == [True, False]
    assert frame["id"].nunique() == 2
    assert list(frame["dose"].cat.categories) == ["5", "10"]


def test_given_levels_set_the_order_and_can_rescue_na(read):
    frame = read("y,region\n1,NA\n2,EU\n", factors={"region": ["NA", "EU"]})
    assert frame["region"].cat.codes.tolist() == [0, 1]
    with pytest.raises(InputError, match="also holds 'EU'"):
        read("y,region\n1,AS\n2,EU\n", factors={"region": ["AS"]})


def test_levels_that_look_alike_are_kept_with_a_warning(read):
    with pytest.warns(FitWarning, match="'yes' and 'Yes'"):
        assert read("y,g\n1,yes\n2,Yes\n")["g"].nunique() == 2


def workbook(path, rows, change=lambda book: None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    change(book)
    book.save(path)
    return path


def test_a_workbook_with_a_title_merged_cells_and_numbers_as_text(tmp_path):
    rows = [
        ["Ensaio"],
        [],
        list(EXPECTED),
        ["São João ", "1,5", 12],
        ["Ipê", None, 15],
        [None, -0.25, 9],
        ["Açaí", 1200.125, 22],
    ]
    path = workbook(tmp_path / "a.xlsx", rows, lambda book: book.active.merge_cells("A5:A6"))
    assert_frame_equal(read_table(path), EXPECTED)


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("=1+1", "A3 has a formula"),
        (datetime.date(2020, 5, 1), "row 3 has '2020-05-01"),
        (True, "row 3 has 'TRUE'"),
    ],
)
def test_a_workbook_s_stray_cell(cell, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_table(workbook(tmp_path / "a.xlsx", [["y"], [1], [cell], [2.5]]))


def test_several_sheets_need_a_choice(tmp_path):
    path = workbook(
        tmp_path / "a.xlsx", [["y"], [1]], lambda book: book.copy_worksheet(book.active)
    )
    with pytest.raises(InputError, match="--sheet 'Sheet'"):
        read_table(path)
    assert read_table(path, sheet="Sheet Copy")["y"].tolist() == [1]


def test_parquet_keeps_levels_and_refuses_a_stray_word(tmp_path):
    frame = EXPECTED.astype({"local": pd.CategoricalDtype(["São João", "Ipê", "Açaí"])})
    frame.to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(read_table(tmp_path / "a.parquet"), frame)
    frame.assign(y=["1", "2.5", "lost", "4"]).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="row 3 has 'lost'"):
        read_table(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet", missing="lost")["y"].sum() == 7.5


@pytest.mark.parametrize(("name", "sheet"), [("plots.rds", None), ("plots.RData", "plots")])
def test_r_data_keep_their_factors(name, sheet):
    frame = read_table(FIXTURES / name, sheet=sheet)
    assert list(frame["dose"].cat.categories) == ["low", "high", "unused"]
    assert frame["grade"].cat.ordered
    assert frame.isna().sum().tolist() == [1, 0, 1, 1, 1, 1, 0]
    assert frame["site"].iloc[0] == "São João"
    assert frame["day"].iloc[1] == pd.Timestamp("2020-01-02")
    assert mcglm("count ~ grade", frame).params.index[1] == "grade.L"
    assert mcglm("weight ~ sown", frame).params.iloc[1] == pytest.approx(-3.5)


def test_several_r_data_frames_need_a_choice():
    with pytest.raises(InputError, match="'plots', 'other'"):
        read_table(FIXTURES / "plots.RData")
