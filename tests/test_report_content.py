"""What a report says, and that it says so safely in every format."""

import json
import re
import zipfile
from html.parser import HTMLParser

import dask.dataframe as dd
import docx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymcglm as pm
from pymcglm.documents import formats, readable, webpage, word
from pymcglm.documents.document import Document, Section
from pymcglm.documents.results import ratios
from pymcglm.documents.results.made import Made
from pymcglm.documents.sections import pictures

HOSTILE = r"<script>alert(1)</script> \input{/etc/x} [a](b) *c* |d| & $e"


@pytest.fixture
def report(tmp_path, capsys):
    def printed(fit, **keywords):
        fit.report(**keywords)
        return " ".join(capsys.readouterr().out.split())

    def stored(fit, **keywords):
        fit.report(tmp_path / "r.json", **keywords)
        sections = json.loads((tmp_path / "r.json").read_text(encoding="utf-8"))["sections"]
        frames = {k: [pd.DataFrame(t["rows"]) for t in v["tables"]] for k, v in sections.items()}
        return frames, " ".join(sections["summary"]["text"])

    printed.stored = stored
    return printed


@pytest.fixture
def split_plot():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(
        [(r, a, b) for r in "1234" for a in ("dry", "wet") for b in "PQR"], columns=["r", "a", "b"]
    )
    noise = np.repeat(rng.normal(size=8), 3) + rng.normal(0, 0.5, 24)
    return frame.assign(y=10 + noise + 4 * ((frame["a"] == "wet") & (frame["b"] == "R")))


def test_a_split_plot_has_its_exact_tests_and_follows_its_interaction(report, split_plot):
    fit = pm.mcglm("y ~ r + a * b + (1 | r:a)", split_plot)
    tables, summary = report.stored(fit)
    plots = split_plot.groupby(["a", "r"])["y"].mean()
    row = tables["anova"][0].set_index("term").loc["a"]
    assert_allclose(row["p_value"], stats.ttest_rel(plots["dry"], plots["wet"]).pvalue, rtol=1e-5)
    assert_allclose(
        tables["dispersion"][1]["p_value"], fit.anova_dispersion(test="lr").frame["p_value"]
    )
    expected = fit.with_cov("kr").pairwise("b", by="a", adjust="tukey").frame
    columns = ["estimate", "conf_low", "p_value"]
    assert_allclose(tables["means"][-1][columns], expected[columns])
    assert "at b = R" in summary
    assert "den_df" not in report.stored(fit, test="chisq")[0]["anova"][0]
    text = report(fit, compare="b", by=[], control="Q")
    assert "P - Q" in text and "Dunnett" in text and "within each" not in text


def test_a_nested_factor_is_compared_within_its_parent_only(report, split_plot):
    text = report(pm.mcglm("y ~ a / own", split_plot.assign(own=split_plot["a"] + split_plot["b"])))
    assert "Comparisons of a (" in text and "Comparisons of own, within each a" in text
    assert "No comparison" not in text and "do not occur" not in text


def test_large_data_get_chi_square(report):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 2)), columns=["x", "y"])
    assert "Wald chi-square tests" in report(pm.mcglm("y ~ x", data))


@pytest.mark.parametrize("adjust", [None, "holm", "fdr"])
def test_an_interval_never_contradicts_its_p_value(report, adjust):
    data = pd.DataFrame({"a": np.repeat(list("ABC"), 4), "e": [-1, -1, 1, 1] * 3})
    fit = pm.mcglm("y ~ a", data.assign(y=data["e"] + np.repeat([0, 2.3, 9], 4)))
    plain = fit.pairwise("a").frame.iloc[0]
    assert plain["p_value"] < 0.05 and plain["conf_high"] > 0
    tables = report.stored(fit, adjust=adjust, tables=[fit.pairwise("a")])[0]
    for pairs in (tables["comparisons"][1], tables["means"][1], tables["further_tests"][0]):
        shown = pairs.dropna(subset="conf_low")
        assert (shown["p_value"] < 0.05).equals(shown["conf_low"] * shown["conf_high"] > 0)
    assert tables["means"][1]["conf_low"].count() == (2 if adjust else 3)


@pytest.mark.parametrize(
    ("formula", "keywords", "sentence"),
    [
        ("y ~ a", {}, r"mean of y is 0\.300 higher \(95% CI .*\) for a B than for A"),
        ("y ~ a", {"link": "log"}, r"mean of y is 2\.00 times as high \(.*\) for a B as for A"),
        ("y ~ a", {"link": "logit"}, r"odds of y are 3\.50 times as high .* for a B as for A"),
        ("log2(y) ~ a", {}, r"geometric mean of y is 2\.02 times as high"),
        ("y ~ a", {"link": "inverse"}, r"y on the inverse scale is 1\.67 higher .* a A than for B"),
        ("y ~ log(x)", {}, r"With each doubling of x, the mean of y is 0\.150 higher"),
        ("y ~ b", {}, r"do not establish how the mean of y varies with b"),
        ("z ~ b * x", {}, r"each unit more of x, .* is 0\.100 .* b = p and -0\.100 .* b = q"),
    ],
)
def test_a_sentence_is_true_on_its_scale(report, formula, keywords, sentence):
    data = pd.DataFrame({"a": np.repeat(["A", "B"], 8), "b": list("ppqq") * 4})
    noise = np.tile([-0.05, 0.05], 8)
    data = data.assign(x=np.repeat([1, 4], 8), y=np.repeat([0.3, 0.6], 8) + noise)
    data["z"] = noise + np.where(data["b"] == "p", 0.1, -0.1) * data["x"]
    summary = report.stored(pm.mcglm(formula, data, **keywords))[1]
    assert re.search(sentence, summary), summary
    assert not re.search("effect|cause|increases|reduces", summary)


def test_repeated_measures_get_profiles_and_correlations(trial, tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "png", lambda picture: b"")
    fit = pm.mcglm("level ~ arm * factor(time) + ar1(time | subject)", trial.iloc[1:])
    fit.report(tmp_path / "r.md")
    text, phi = (tmp_path / "r.md").read_text(encoding="utf-8"), fit.params["phi(ar1)"]
    assert "Profile plot" in text and "Comparisons of arm, within each time" in text
    assert f"| {phi**3:.2f} | {phi**2:.2f} | {phi:.2f} |" in text
    assert not re.findall("(?i).{20}block", text)


def test_a_likelihood_model_has_one_p_value_for_one_contrast(report, monkeypatch):
    data = pm.datasets.load("poisons").query("treat in ('A', 'C') and poison == 1")
    fit = pm.gumbel("log(time) ~ treat", data)
    tables = report.stored(fit)[0]
    found = [tables[k][0].iloc[j]["p_value"] for k, j in [("anova", 0), ("coefficients", 1)]]
    pair = tables["comparisons"][1].iloc[0]
    assert_allclose([*found, pair["p_value"]], fit.lr_test("treatC = 0").pvalue, rtol=1e-5)
    assert_allclose(
        -pair[["conf_high", "conf_low"]].astype(float), fit.lr_conf_int("treatC").iloc[0], rtol=1e-4
    )

    monkeypatch.setattr("pymcglm.likelihood.fitted.ratio.TRUSTED", (0.99, 1.01))
    monkeypatch.setattr(ratios, "_DRAWS", 19)
    monkeypatch.setattr(ratios, "_FEWEST_DRAWS", 19)
    tables = report.stored(fit)[0]
    expected = fit.lr_anova(correction="bootstrap", draws=19).frame["p_value"][0]
    found = [tables["anova"][0]["p_value"][0], tables["comparisons"][1]["p_value"][0]]
    assert_allclose(found, expected, rtol=1e-5)


def test_a_part_that_cannot_be_made_is_explained_once(report, trial, tmp_path, monkeypatch):
    monkeypatch.setattr(webpage, "png", lambda picture: b"")
    monkeypatch.setattr(ratios, "_MOST_TO_EXPAND", 2)
    monkeypatch.setattr(ratios, "_MOST_PARAMETERS", 2)
    assert report(pm.symmetric("level ~ x", trial)).count("correction is slow") == 1
    grouped = pm.mcglm("level ~ arm + (1 | subject)", trial, correct=False)
    assert report(grouped).count("correct=True") == 1
    assert "only an intercept, so" in report(pm.mcglm("level ~ 1", trial))
    assert report(pm.mcglm("level ~ factor(subject)", trial)).count("only on request") == 1
    pm.mcglm("level ~ arm", dd.from_pandas(trial, 1)).save(tmp_path / "fit.zip")
    pm.load(tmp_path / "fit.zip").report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("needs the fit&#x27;s rows") == 1 and "Comparisons of arm" in page


def test_eight_responses_show_no_more_than_two(trial, tmp_path, monkeypatch):
    monkeypatch.setattr(webpage, "_figure", lambda picture: "<img>")
    monkeypatch.setattr(pictures, "attempt", lambda draw: Made("undrawn"))
    values = np.random.default_rng(1).normal(size=(len(trial), 8))
    data, shown = trial.assign(**{f"y{k}": values[:, k] for k in range(8)}), []
    for count in (2, 8):
        names = ", ".join(f"y{k}" for k in range(count))
        pm.mcglm(f"cbind({names}) ~ arm", data).report(tmp_path / "r.html")
        page = (tmp_path / "r.html").read_text(encoding="utf-8")
        page = re.sub("<details.*?</details>", "", page, flags=re.DOTALL)
        shown.append(np.array([page.count("<table"), page.count("<img")]))
    assert (shown[1] <= shown[0]).all()


@pytest.mark.parametrize(
    "make",
    [
        lambda d: pm.mcglm(
            ["level ~ arm + us(time | subject)", pm.Response("count ~ x", "log", "tweedie")],
            d,
            weights="1 + subject / 50",
        ).with_cov("cr2"),
        lambda d: pm.symmetric("level ~ x", d, family=pm.StudentT(5), dispersion="~ x"),
    ],
)
def test_the_code_reproduces_the_report(make, trial, tmp_path):
    trial = trial.iloc[:80]
    make(trial).report(tmp_path / "a.json", type=3, level=0.9, test="F")
    first = (tmp_path / "a.json").read_text(encoding="utf-8")
    code = json.loads(first)["sections"]["reproduce"]["text"][0]
    exec(code, {"data": trial, "path": tmp_path / "b.json"})
    assert (tmp_path / "b.json").read_text(encoding="utf-8") == first


def test_users_text_stays_text_and_unused_columns_stay_out(tmp_path, trial):
    trial = trial.iloc[:40]
    arms = trial["arm"].replace(
        {"Drug": HOSTILE, "placebo": "a\x00\x1b[2J\u202e\uffff" + "w" * 300}
    )
    data = trial.assign(arm=arms, patient="Ada Secret").rename(columns={"level": HOSTILE})
    fit = pm.mcglm("`" + HOSTILE.replace("\\", "\\\\") + "` ~ arm", data)
    texts = {}
    for suffix in ("html", "md", "tex", "json", "docx"):
        path = tmp_path / f"r.{suffix}"
        fit.report(path, title=HOSTILE, plots=suffix == "docx")
        content = (
            zipfile.ZipFile(path).read("word/document.xml")
            if suffix == "docx"
            else path.read_bytes()
        )
        texts[suffix] = content.decode()
        assert "Secret" not in texts[suffix] and str(tmp_path) not in texts[suffix]
        assert suffix == "json" or not re.search("[\x00\x1b\u202e]", texts[suffix])
    tags, words, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), words.append
    parser.feed(texts["html"])
    assert "script" not in tags
    assert HOSTILE in map(str.strip, words)
    assert not re.search(r"<script|\[a\]|\*c\*|\|d\|", texts["md"])
    assert not re.search(r"\\input|[^\\]\$", texts["tex"])
    file = docx.Document(tmp_path / "r.docx")
    assert [cell.text for cell in file.tables[0].rows[0].cells] == ["Term", "F", "df", "p"]
    assert HOSTILE in [cell.text for cell in file.tables[1].column_cells(0)]
    assert len(file.inline_shapes) == 3


def test_a_plain_document_is_written_in_every_format(trial):
    table = pm.mcglm("level ~ arm", trial).anova()
    plain = Document("Verdicts", [], [Section("One", ["Words."], [table])], {})
    writers = [formats.to_text, formats.to_json, webpage.to_html]
    assert all("Words." in write(plain) and table.title in write(plain) for write in writers)
    assert word.to_word(plain).startswith(b"PK")


def test_rounding_hides_no_verdict():
    assert [readable.p_value(p) for p in (2e-4, 0.04996, 0.0504)] == ["< 0.001", "0.0499", "0.050"]
    assert readable.interval(1.0004, 2.5, 2) == "1.0004 to 2.50"
    assert readable.interval(-0.0004, 2.5, 2) == "-0.0004 to 2.50"
