import json
import re
import subprocess
import sys
import time

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm.documents.results.ratios import Profile
from pymcglm.report.cli import main
from tests.conftest import read_fixture

FORMAT_1 = read_fixture("report_format1.json")  # the layout of reports that release 0.1.0 wrote


@pytest.fixture
def run(tmp_path, monkeypatch, capsys, trial):
    monkeypatch.chdir(tmp_path)
    trial.to_csv("trial.csv", index=False, sep=";", decimal=",")

    def command(*arguments):
        status = main(["report", *arguments])
        return status, *capsys.readouterr()

    return command


def tables(path, section):
    content = json.loads(path.read_text(encoding="utf-8"))
    return [pd.DataFrame(table["rows"]) for table in content["sections"][section]["tables"]]


def test_flags_give_the_library_s_numbers(run, trial, tmp_path):
    flags = "--link log --link - --variance tweedie --variance - --group subject --type 3 --cov cr2"
    status, out, errors = run(
        "trial.csv",
        "-f",
        "count ~ arm * x",
        "-f",
        "level ~ arm",
        *flags.split(),
        "--hypothesis",
        "beta11 = beta21",
        "-o",
        "r.json",
    )
    assert (status, out, errors) == (0, "Wrote r.json\n", "")
    responses = [pm.Response("count ~ arm * x", "log", "tweedie"), "level ~ arm"]
    fit = pm.mcglm(
        responses, trial, structure=pm.Identity() + pm.RandomEffects("subject")
    ).with_cov("cr2")
    for section, expected in [
        ("anova", fit.anova(3)),
        ("manova", fit.manova(3)),
        ("further_tests", fit.wald_test("beta11 = beta21")),
    ]:
        assert_allclose(
            tables(tmp_path / "r.json", section)[0]["p_value"], expected.frame["p_value"]
        )
    assert_allclose(
        tables(tmp_path / "r.json", "comparisons")[1]["p_value"],
        fit.pairwise("arm", adjust="tukey").frame["p_value"],
    )


def test_the_terminal_report_has_every_part(run):
    status, out, _ = run(
        "example:penguins",
        "-f",
        "cbind(bill_length_mm, body_mass_g) ~ species + sex",
        "--test",
        "Pillai",
    )
    assert status == 0
    titles = re.findall(r"(.+)\n===+", out)
    assert titles == [
        "Summary",
        "Means and comparisons",
        "Variances and correlations",
        "Appendix",
        "Methods",
        "To reproduce",
    ]
    assert "333 rows used, and 11 left out" in out
    assert "Pillai" in out
    assert re.search(r"sex +factor, 2 levels +'female', 'male' +11", out)
    assert out.endswith("body_mass_g) ~ species + sex' --test Pillai\n")


def test_beside_a_file_the_terminal_gets_one_screen(run, tmp_path):
    formula = "cbind(bill_length_mm, body_mass_g) ~ species * sex"
    out = run("example:penguins", "-f", formula, "-o", "-", "-o", "r.md", "--no-plots")[1]
    assert len(out.splitlines()) <= 32
    assert re.search(r"species . sex +< 0.001 +0.103 +< 0.001", out)
    assert "Coefficients" in (tmp_path / "r.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("kind", FORMAT_1)
def test_json_keeps_the_keys_sections_and_titles_of_format_1(kind, run, tmp_path, monkeypatch):
    monkeypatch.setattr(Profile, "interval", lambda self, level: (0, 0))  # only the layout counts
    old = FORMAT_1[kind]
    (tmp_path / "a.toml").write_text(old["analysis"])
    assert run("a.toml", "-o", "r.json")[0] == 0
    new = json.loads((tmp_path / "r.json").read_text(encoding="utf-8"))
    assert (list(new), new["format"]) == (old["keys"], 1)
    assert list(new["sections"])[: len(old["sections"])] == list(old["sections"])
    for key, before in old["sections"].items():
        after = new["sections"][key]["tables"]
        assert [table["title"] for table in after[: len(before)]] == [each[0] for each in before]
        for table, (_, columns, rows) in zip(after, before, strict=False):
            assert [name for name in table["rows"][0] if name in columns] == columns
            assert key == "data" or len(table["rows"]) == rows


ANALYSIS = """
[data]
file = "../trial.csv"
factors = { arm = ["placebo", "Drug", "control"] }
[matrices]
K = "same.mtx"
[model]
structure = "Identity() + Known(K, names = 'subject')"
[[model.responses]]
formula = "level ~ arm + x"
[[model.responses]]
formula = "hits / size ~ arm"
link = "logit"
variance = "binomialP"
trials = "size"
[[tests]]
method = "pairwise"
factor = "arm"
joint = true
[[tests]]
method = "score_test"
structure = "MovingAverage(subject, time, order = 2)"
[[tests]]
method = "compare"
independent = { structure = "Identity()" }
[[tests]]
method = "predict"
new_data = { arm = ["Drug"], x = [1] }
[[tests]]
method = "power_analysis"
hypothesis = "level:x = 0"
draws = 3
"""


def test_an_analysis_file(run, trial, tmp_path):
    from scipy import io, sparse

    (tmp_path / "study").mkdir()
    subject = trial["subject"].to_numpy()
    io.mmwrite("study/same.mtx", sparse.coo_array(1.0 * (subject[:, None] == subject)))
    (tmp_path / "study/a.toml").write_text(ANALYSIS, encoding="utf-8-sig")
    assert run("study/a.toml", "-o", "r.json")[0] == 0
    responses = [
        "level ~ arm + x",
        pm.Response("hits / size ~ arm", "logit", "binomialP", trials="size"),
    ]
    fit = pm.mcglm(responses, trial, structure=pm.Identity() + pm.RandomEffects("subject"))
    pairs, scores, criteria, predicted, power = tables(tmp_path / "r.json", "further_tests")
    assert pairs["term"][0] == "placebo - Drug"
    assert_allclose(
        scores["statistic"],
        fit.score_test(pm.MovingAverage("subject", "time", 2)).frame["statistic"],
        rtol=1e-6,
    )
    assert criteria["paic"][0] < criteria["paic"][1]
    assert_allclose(predicted.iloc[:, 1:], fit.predict({"arm": ["Drug"], "x": [1]}))
    full = tables(tmp_path / "r.json", "predictions")[0]
    assert list(full)[:3] == ["input arm", "input x", "quantity"]
    expected = fit.with_cov("kr").predict({"arm": ["Drug"], "x": [1]}, interval=True)
    assert_allclose(full["conf_low"], expected.xs("conf_low", axis=1, level=1).iloc[0])
    assert power["power"].tolist() == [1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_guessed_encoding_of_an_analysis_file_is_named(encoding, tmp_path, capsys):
    path = tmp_path / "analysis.toml"
    path.write_text(
        'data.file = "example:cane"\nmodel.responses = ["shoots ~ 1"]\nreport.title = "São João"',
        encoding=encoding,
    )
    assert main(["report", str(path)]) == 0
    printed = capsys.readouterr()
    assert "São João" in printed.out
    assert ("Windows-1252" in printed.err) == (encoding == "cp1252")


def test_a_likelihood_model_in_an_analysis_file(run, tmp_path, monkeypatch):
    monkeypatch.setattr("pymcglm.documents.webpage.png", lambda picture: b"")
    monkeypatch.setattr("pymcglm.documents.sections.checks._ENVELOPE_DRAWS", 4)
    monkeypatch.setattr(Profile, "interval", lambda self, level: (0, 0))
    (tmp_path / "a.toml").write_text(
        """data.file = "example:bearings"
        tests = [{ method = "lr_test", hypothesis = { b = -12 } }]
        [model]
        kind = "gumbel"
        formula = "log(time8) ~ a + b * log(stress)"
        start = { a = 1, b = -10 }
        censoring = "TypeII(event = 'failed8', group = stress)"
        """
    )
    assert run("a.toml", "-o", "r.json", "-o", "r.html")[0] == 0
    assert_allclose(
        tables(tmp_path / "r.json", "coefficients")[0]["bias_corrected"][1], -12.99152, rtol=1e-6
    )
    assert tables(tmp_path / "r.json", "further_tests")[0]["bartlett_factor"][0] > 1.05
    assert "Kaplan-Meier" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("""structure = "__import__('os')" """, "Unknown structure '__import__'"),
        ("""structure = "RandomEffects(open('made', 'w'))" """, "open"),
        ("functions = { f = 'print' }", "Unknown key in .model.: 'functions'"),
        ("varience = 'tweedie'", "Did you mean 'variance'"),
        ("[[tests]]\nmethod = '__class__'", "Unknown method"),
        ("[[tests]]\nmethod = 'report'\npath = 'made'", "Unknown method"),
        ("[[tests]]\nmethod = 'wald_test'", "missing a required argument: 'hypothesis'"),
        ("[tests]\nmethod = 'anova'", r"as \[\[tests\]\]"),
        ("[report]\ntype = 4", "type must be 1, 2 or 3"),
        ("link = ", "as TOML"),
    ],
)
def test_a_bad_analysis_file_runs_nothing(more, message, run, tmp_path):
    (tmp_path / "a.toml").write_text(
        f"[data]\nfile = 'trial.csv'\n[model]\nformula = 'level ~ x'\n{more}"
    )
    status, out, errors = run("a.toml")
    assert (status, out, errors.count("\n")) == (1, "", 1)
    assert re.search(message, errors)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv", "-f", "y ~ x"], "Cannot read absent.csv. No such file"),
        (["trial.csv"], "Give a formula"),
        (["trial.csv", "-f", "levl ~ x"], "Did you mean 'level'"),
        (["trial.csv", "-f", "level ~ x", "--link", "log", "--link", "log"], "given 2 times"),
        (["trial.csv", "-f", "level ~ x", "--compare", "x"], "not a factor"),
        (["trial.csv", "-f", "level ~ x", "--adjust", "tuky"], "Did you mean 'tukey'"),
        (["trial.csv", "-f", "level ~ arm", "--control", "drug"], "Choose from 'control', 'Drug'"),
        (["trial.csv", "-f", "level ~ arm", "--by", "sex"], "not a factor of the model"),
        (["trial.csv", "-f", "level ~ arm", "--adjust", "dunnett"], "with a control"),
        (["trial.csv", "-f", "level ~ " + "x + " * 6000 + "x"], "the limit is 20,000"),
        (["trial.csv", "-f", "level ~ " + "(" * 60 + "x" + ")" * 60], "nested more than"),
        (["trial.csv", "-f", "level ~ I(" + "x+" * 5000 + "x)"], "more than 200 operations"),
        (["trial.csv", "-f", "level ~ " + "x:" * 5000 + "x"], "more than 200 operations"),
        (["trial.csv", "-f", "level ~ " + "*".join(f"I(x^{k})" for k in range(40))], "5,000 terms"),
        (
            ["trial.csv", "-f", "level ~ factor(x) * factor(level) * factor(size)"],
            "640,000 coefficients",
        ),
        (["trial.csv", "-f", "level ~ poly(x, 100000000)"], "poly"),
    ],
)
def test_an_error_is_one_quick_line_and_leaves_the_old_report(arguments, message, run, tmp_path):
    (tmp_path / "r.html").write_text("old")
    begun = time.process_time()
    status, out, errors = run(*arguments, "-o", "r.html")
    assert time.process_time() - begun < 5
    assert (status, out, errors.count("\n")) == (1, "", 1)
    assert message in errors
    assert (tmp_path / "r.html").read_text() == "old"


def test_a_failure_while_writing_leaves_the_old_report_and_its_plots(tmp_path, trial, monkeypatch):
    def png(picture):
        return picture.caption.encode()

    monkeypatch.setattr("pymcglm.documents.formats.png", png)
    pm.mcglm("level ~ 1", trial).report(tmp_path / "r.md")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with monkeypatch.context() as patch:
        patch.setattr("shutil.copymode", lambda *_: open(tmp_path))  # noqa: SIM115
        with pytest.raises(pm.InputError, match="Cannot write"):
            pm.mcglm("count ~ 1", trial).report(tmp_path / "r.md")
    assert {path: path.read_bytes() for path in before} == before
    pm.mcglm("count ~ 1", trial).report(tmp_path / "r.md")
    linked = re.findall(r"\]\((.+png)\)", (tmp_path / "r.md").read_text(encoding="utf-8"))
    assert {tmp_path / name for name in linked} == set(tmp_path.glob("*/*"))


def test_a_fit_that_did_not_converge_says_so_everywhere(run, tmp_path):
    status, _, errors = run(
        "example:nitrofen",
        "-f",
        "brood3 ~ factor(conc)",
        "--link",
        "log",
        "--variance",
        "tweedie",
        "-o",
        "r.json",
    )
    content = json.loads((tmp_path / "r.json").read_text())
    assert (status, content["converged"]) == (3, False)
    assert "separation" in errors
    assert "separation" in content["warnings"][0]


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "pymcglm", "report", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "examples:" in done.stdout
    assert "numpy" not in done.stderr


def test_every_public_name_resolves():
    assert all(getattr(pm, name).__name__.endswith(name) for name in pm.__all__)
