import bz2
import csv
import gzip
import io
import lzma
import random
import zipfile

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from pymcglm import FitWarning, InputError, mcglm, read_table
from pymcglm.reading import delimited, packed
from tests.reading.conftest import FILES


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("write_table_unquoted.txt", (9, 2)),
        ("write_table_dec_comma.txt", (12, 5)),
        ("mixed_spaces.txt", (3, 3)),
    ],
)
def test_files_of_write_table(name, shape):
    frame = read_table(FILES / name)
    assert frame.shape == shape
    assert float in list(frame.dtypes)


def test_spaces_as_in_read_table(read):
    frame = read("# a trial\n g \t y\n'a b'  1 # doubtful\n#c 9\n\"5\\\" pot\"\t2\nd'Or 3\n")
    assert frame.to_dict("list") == {"g": ["a b", '5" pot', "d'Or"], "y": [1, 2, 3]}


@pytest.mark.parametrize(
    "text", ["g y\na 1\nb NA", "g\ty\na\t\t1\nb\t\tNA", "g\ty\na\t1\nb\t\tNA", "g y\na\t1\nb NA"]
)
def test_any_run_of_spaces_and_tabs(text, read):
    assert read(text).fillna(0).to_dict("list") == {"g": ["a", "b"], "y": [1, 0]}


@pytest.mark.parametrize("seed", range(25))
def test_arrow_and_csv_give_the_same_table_or_error(seed, read, monkeypatch):
    rng = random.Random(seed)
    mark, words = rng.choice(",;\t "), ["a", "ç d", 'e"f', "g\nh", "i,j;", " k ", "NA"]
    rows = [[k, rng.choice(words[: 1 + seed % 7]), round(rng.random(), 2)] for k in range(230)]
    ending = rng.choice(["\n", "\r\n"])
    csv.writer(text := io.StringIO(), delimiter=mark, lineterminator=ending).writerows(
        [["k", "g", "y"], *rows]
    )
    ends = ["", "\n \n", mark * 2, f'1{mark}"a{mark}2\n', f"1{mark}a", f"1{mark}a{mark}lost"]
    content, found = text.getvalue() + ends[seed % 6], []
    for _ in range(2):
        try:
            found.append(read(content).to_csv())
        except InputError as error:
            found.append(str(error))
        monkeypatch.setattr(delimited, "_by_arrow", lambda *_: None)
    assert found[0] == found[1]
    assert ("Cannot read" in found[0]) == (seed % 6 > 2)


def test_the_table_can_be_edited(read):
    frame = read("a,b,c,d,e\n1,1.5,x,TRUE,2024-01-01\n2,2.5,y,FALSE,2024-01-02")
    for k in range(5):
        frame.iloc[0, k] = frame.iloc[1, k]
    assert frame.duplicated().any()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, None])
def test_compressed_files_and_their_limit(pack, read, monkeypatch):
    content = b"x,y\n" + b"1,2\n" * 300
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("data.csv", content)
    content = pack(content) if pack else stream.getvalue()
    assert read(content).shape == (300, 2)
    with pytest.raises(InputError, match="damaged"):
        read(content[:-12])
    monkeypatch.setattr(packed, "MOST_BYTES", 1000)
    with pytest.raises(InputError, match=r"unpacks to .* the limit is"):
        read(content)


def test_points_that_may_group_thousands(read):
    with pytest.raises(InputError, match=r"'1\.250' on line 2.*--decimal '\.'.*--thousands '\.'"):
        read_table(FILES / "thousands_tab.txt")
    assert read_table(FILES / "thousands_tab.txt", thousands=".")["prod"][0] == 1250
    assert read_table(FILES / "thousands_tab.txt", decimal=".")["prod"][0] == 1.25
    assert read("g\ty\na\t1.125\nb\t2\nc\t3.375")["y"].tolist() == [1.125, 2, 3.375]


@pytest.mark.parametrize("digits", [16, 18, 25])
def test_long_ids_keep_their_digits(digits, read):
    ids = [str(10 ** (digits - 1) + k) for k in (1, 2, 3)]
    frame = read("id,y\n,0\n" + "".join(f"{each},1\n" for each in ids))
    assert frame["id"].tolist()[1:] == ids


def test_codes_that_are_one_number_give_a_warning():
    with pytest.warns(FitWarning, match=r"'1\.1' and '1\.10'.*factors"):
        read_table(FILES / "plot_codes.csv")


def test_a_numeric_mark_is_missing_however_it_is_written(read):
    assert read("y\n-99.0\n1.5\n-99", missing=-99)["y"].count() == 1


BODY = "g;y;n\nA;10,5;3\nA;11,2;4\nA;9,8;9\nB;13,5;5\nB;12,2;2\nB;14,0;7\n"


@pytest.mark.parametrize(
    "closing",
    [
        "Gesamt;71,2;30",
        "Mittel;11,87;5\nSD;1,66;2,6\nCV;14;52",
        "Promedio;11,9;",
        ";71,2;30",
        "All;11,867;30",
        "Total Geral;99;1",
        "n;6;6\nMin;9,8;2\nMoy.;11,87;5",
    ],
)
def test_a_closing_summary_is_refused(closing, read):
    with pytest.raises(InputError, match=r"line (8|10), which looks like a summary"):
        read(BODY + closing)


def test_a_summary_without_a_label_or_under_a_factor(read):
    with pytest.raises(InputError, match="line 7, which looks like a summary"):
        read("x,y\n1,2.5\n2,3.1\n3,4.7\n4,2.2\n5,6\n15,18.5")
    with pytest.raises(InputError, match="'b' has nothing on line 6"):
        read("b,y\n1,10.5\n1,12.1\n2,9.3\n2,14.9\n,11.7")
    with pytest.raises(InputError, match="'Moy' on line 6"):
        read("g,y\na,10.5\nb,12.2\nc,9.3\nd,14.9\nMoy,11.73")
    with pytest.warns(FitWarning, match="totals or means of 'y', 'n'"):
        assert len(read(BODY + "Gesamt;71,2;30", factors="g")) == 7


@pytest.mark.parametrize("closing", ["control;12,6;5", "B;11,9;5", "control;20;31"])
def test_a_last_row_of_data_is_kept(closing, read):
    assert len(read(BODY + closing)) == 7


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y", "%d-%m-%Y"),
        *("%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%d %B %Y", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M"),
        *("%m/%d/%Y %I:%M:%S %p", "%d%b%Y:%H:%M:%S", "%d-%m-%y", "%d.%m.%y", "%A, %B %d, %Y"),
    ],
)
def test_dates_in_each_spelling(form, read):
    times = pd.to_datetime(["2024-02-04 00:30", "2023-12-28 12:15", "2024-08-11 17:00"])
    times = times if "%M" in form else times.normalize()
    cells = list(times.strftime(form))
    text = "day;y\n;0\n" + "".join(f"{cell};1\n" for cell in cells)
    assert read(text)["day"].tolist()[1:] == list(times)
    assert list(read(text, factors="day")["day"].cat.categories) == [cells[k] for k in (1, 0, 2)]


def test_dates_in_doubt(read):
    text = "day,y\n1/2/2024,1\n2/1/2024,2\n"
    for keywords in ({}, {"factors": "day"}):
        with pytest.raises(InputError, match=r"'1/2/2024' on line 2.*--dates 'dmy'"):
            read(text, **keywords)
    assert read(text, dates="dmy")["day"].dt.month.tolist() == [2, 1]
    assert read(text, dates="mdy")["day"].dt.month.tolist() == [1, 2]
    with pytest.raises(InputError, match="line 5 has '1/14/2024'"):
        read(text + "13/1/2024,3\n1/14/2024,4")
    with pytest.raises(InputError, match="--dates 'ymd'"):
        read("day,y\n24/01/28,1\n24/02/04,2\n")
    with pytest.raises(InputError, match="swapped"):
        read("day,y\n2024-02-01,1\n13/01/2024,2\n")


def test_zones_other_languages_and_codes(read):
    found = read("t,y\n2024-03-01T10:00:00Z,1\n2024-03-01T10:00:00-03:00,2")["t"]
    assert found[1] - found[0] == pd.Timedelta(hours=3)
    found = read("t;y\n28/fev/2024;1\n3 de março de 2024;2\n01-Dic-24;3")["t"]
    assert found.dt.month.tolist() == [2, 3, 12]
    assert read("npk,y\n20-05-20,1\n04-14-08,2\n10-10-10,3")["npk"][1] == "04-14-08"


def test_dates_from_text_are_still_a_factor_in_a_formula():
    frame = read_table(FILES / "dates_repeated.csv")
    fit, means = mcglm("y ~ data", frame), frame.groupby("data")["y"].mean()
    assert fit.params.index[1] == "data2024-02-04"
    np.testing.assert_allclose(fit.marginal_means("data").frame["estimate"], means)
    assert fit.predict({"data": ["2024-02-04"]}).iloc[0, 0] == pytest.approx(means.iloc[1])


def test_a_repeated_name_matters_only_if_it_is_used(read):
    assert read("y,note,note\n1,a,b\n2,c,d", columns="y")["y"].tolist() == [1, 2]


def test_text_that_is_not_western_gives_a_warning(read):
    with pytest.warns(FitWarning, match="--encoding"):
        read("g,y\n对照,1\n处理,2".encode("gbk"))


def test_every_problem_is_reported_and_others_can_be_left_out():
    with pytest.raises(InputError, match=r"'103-2'.*'J45'.*columns="):
        read_table(FILES / "unused_columns.csv")
    whole = pd.read_csv(FILES / "unused_columns.csv")[["peso", "grupo"]]
    assert_frame_equal(read_table(FILES / "unused_columns.csv", columns=["peso", "grupo"]), whole)
