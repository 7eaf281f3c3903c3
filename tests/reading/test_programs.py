"""Files that other programs saved. tests/fixtures/programs/write.R made some of them."""

import io
import pickle
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import pymcglm as pm
from pymcglm import FitWarning, InputError, mcglm, read_table
from tests.reading.conftest import FILES, PROGRAMS


@pytest.mark.parametrize(
    ("name", "shape", "last"),
    [
        ("openxlsx_default.xlsx", (9, 2), 15),
        ("title_above_second_column.xlsx", (3, 2), 3.5),
        ("far_format.xlsx", (10, 2), -0.07591754350588227),
        ("scaled_column.rds", (9, 3), 15),
        ("workspace_glm.RData", (9, 2), 15),
    ],
)
def test_sound_files_are_read(name, shape, last):
    frame = read_table(FILES / name)
    assert (frame.shape, frame["y"].iloc[-1]) == (shape, last)


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_each_kind_of_workbook(suffix):
    path = PROGRAMS / f"plots.{suffix}"
    with pytest.raises(InputError, match="cell D4 has the error #DIV/0!"):
        read_table(path)
    frame = read_table(path, missing="#DIV/0!")
    assert frame["block"].tolist() == ["I", "I", "II", "II"]
    assert frame["y"].tolist() == [1.5, 2, 4.25, 3]
    assert frame["day"][0] == pd.Timestamp("2024-01-28")
    assert "the first is row 5" in " ".join(frame.attrs["notes"])


def workbook(rows, old=b"", new=b""):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(saved := io.BytesIO())
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(edited := io.BytesIO(), "w") as target:
        for name in source.namelist():
            content = source.read(name).replace(b"<v></v>", b"<v />")
            target.writestr(name, content.replace(old, new) if "sheet1" in name else content)
    return edited.getvalue()


def test_formulas_stored_as_zeros(read):
    rows = [["x", "y"], [1, "=A2*2"], [2, "=A3*2"]]
    with pytest.raises(InputError, match="B2 has a formula that was never calculated"):
        read(workbook(rows, b"<v />", b"<v>0</v>"))
    assert read(workbook(rows, b"<v />", b"<v>2</v>"))["y"].tolist() == [2, 2]
    with pytest.raises(InputError, match="B2 has a formula"):  # as openxlsx writes it
        read(workbook(rows, b"><f>A2*2</f><v />", b' t="str"><f>A2*2</f>'))
    assert list(read(workbook(rows), columns="x")) == ["x"]


def test_a_workbook_s_numbers(read):
    rows = [["id", "dose"], [771, 0.1 + 0.2], [772, 0.3]]
    frame = read(workbook(rows, b">77", b">12345678901234567"), factors="dose")
    assert frame["id"].tolist() == ["123456789012345671", "123456789012345672"]
    assert list(frame["dose"].cat.categories) == ["0.3"]
    with pytest.raises(InputError, match=r"'1\.300' on row 3.*--thousands"):
        read_table(FILES / "thousands_text_cell.xlsx")
    found = read_table(FILES / "thousands_text_cell.xlsx", thousands=".")
    assert found["prod"].tolist()[:2] == [1250, 1300]


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Collected in 2024"])
    for row, sheet in zip([["y"], [1]], [book.create_sheet("plots")] * 2, strict=True):
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    assert read_table(tmp_path / "a.xlsx")["y"].tolist() == [1]


def test_a_far_value_is_refused_before_the_sheet_is_filled_in(read):
    far = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    with pytest.raises(InputError, match="1,048,576 rows of 16,384 columns"):
        read(workbook([["y"], [1]], b"</sheetData>", far))


@pytest.mark.parametrize("suffix", ["sav", "dta", "rds"])
def test_labels_and_declared_missing_values(suffix):
    path = PROGRAMS / f"survey.{suffix}"
    with pytest.warns(FitWarning, match="'age'.* 99 is labelled 'refused'"):
        assert read_table(path)["age"].max() == 99
    frame = read_table(path, missing=99)
    assert list(frame["arm"].cat.categories) == ["placebo", "dose média", "high"]
    assert frame["arm"].cat.codes.tolist() == [1, 0, 2, 1, 0, 2]
    np.testing.assert_array_equal(frame["y"], [1.5, np.nan, 2.5, np.nan, 4, 7])
    assert frame.isna().sum().tolist() == [0, 2, 1, 1, 0]
    assert frame["day"].iloc[1] == pd.Timestamp("2024-02-04")
    assert "refused" in read_table(path, factors="age")["age"].tolist()


def test_sas(read):
    frame = read_table(PROGRAMS / "survey.sas7bdat")
    np.testing.assert_array_equal(frame["y"], [1.5, np.nan, 2.5, np.nan, 4, 7])
    assert frame["day"].iloc[1] == pd.Timestamp("2024-02-04")
    with pytest.raises(InputError, match="damaged"):
        read((PROGRAMS / "survey.sas7bdat").read_bytes()[:9000], "cut.sas7bdat")


def test_stored_contrasts_stay_with_a_fit(tmp_path):
    frame = read_table(FILES / "stored_contrasts.rds")
    fit = mcglm("y ~ a * b", frame)
    fit.save(tmp_path / "fit.zip")
    for each in (fit, pickle.loads(pickle.dumps(fit)), pm.load(tmp_path / "fit.zip")):
        assert each.params[["ap", "b1"]].tolist() == pytest.approx([-2.8115, -1.0378], abs=1e-4)
        assert each.predict({"a": ["s"], "b": ["v"]}).iloc[0, 0] == pytest.approx(
            frame.query("a == 's' and b == 'v'")["y"].mean()
        )
    assert mcglm("y ~ factor(a)", frame).params.index[1] == "factor(a)q"
    with pytest.warns(FitWarning, match="dropped"):
        assert mcglm("y ~ a", frame[frame["a"] != "s"]).params.index[1] == "aq"


@pytest.fixture(scope="module")
def workspace():
    return read_table(PROGRAMS / "workspace.RData")


def test_a_matrix_column_is_a_term(workspace):
    fit = pickle.loads(pickle.dumps(mcglm("y ~ m + f", workspace)))
    of_lm = {"ma": 1.92857979471, "mb": -1.02497192083, "f1": 0.14222915315}
    assert fit.params[list(of_lm)].to_dict() == pytest.approx(of_lm)
    with pytest.raises(InputError, match=r"cbind\(m\.a, m\.b\)"):
        mcglm("m ~ f", workspace)
    new = {"m.a": [0.0], "m.b": [0.0], "f": ["p"]}
    assert fit.predict(new).iloc[0, 0] == pytest.approx(-0.05080809944 + 0.14222915315)
    assert fit.marginal_means("f").frame["estimate"].mean() == pytest.approx(workspace["y"].mean())


def test_r_s_classes(workspace, report):
    error = report(PROGRAMS / "workspace.RData", "y ~ money + parts")
    assert "'currency'" in error
    assert "'list'" in error
    assert read_table(FILES / "integer64.rds")["n"].iloc[0] == 3_000_000_001
    assert workspace["id"].iloc[1] == 1234567890123456781
    assert mcglm("y ~ factor(id)", workspace).params.index[4] == "factor(id)1234567890123456785"
    assert workspace["at"].iloc[0].hour == 23
    assert workspace["code"].iloc[0] == "100000"
    with pytest.raises(InputError, match="'money' has R's class 'currency'"):
        mcglm("y ~ money", workspace)


def test_parquet_keeps_numbered_levels_and_long_ids(tmp_path):
    pd.DataFrame({"g": pd.Categorical([3, 1, None])}).to_parquet(path := tmp_path / "a.parquet")
    assert list(read_table(path)["g"].cat.categories) == [1, 3]
    pa.parquet.write_table(pa.table({"id": [2**60 + 1, None]}), path)
    assert read_table(path)["id"].iloc[0] == 2**60 + 1
