"""Fits that R saved from the bundled data; fixtures/r_fits/make.R made them."""

import copy
import pickle
import runpy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import rcompat as r
from pymcglm._quiet import held_warnings
from pymcglm.rcompat.porting import port as porting
from pymcglm.rcompat.porting.judging import Judge
from pymcglm.rcompat.porting.refit import refit, saved_fits
from pymcglm.rcompat.porting.script import literal
from pymcglm.report.cli import main
from tests.porting.test_fields import FITS


@pytest.fixture(scope="module")
def several():
    return saved_fits(FITS / "several.RData")


@pytest.fixture(scope="module")
def joint():
    return r.read_fit(FITS / "joint.rds")


def verdicts(fit, **changes):
    numbers = copy.deepcopy(fit._fitted.batched.statement.from_r)
    for name, change in changes.items():
        numbers[name] = change(numbers[name])
    with held_warnings():
        return {row[-1] for row in Judge(fit, numbers).rows()}


def test_a_saved_fit_is_checked_with_no_r_also_after_saving(joint, tmp_path):
    joint.save(tmp_path / "fit.mcglm")
    for fit in (joint, pm.load(tmp_path / "fit.mcglm"), pickle.loads(pickle.dumps(joint))):
        check = r.crosscheck(fit)
        assert check.passed
        assert set(check.frame["verdict"]) == {"agrees"}
        assert fit.manova().frame["df"].tolist() == [2]


@pytest.mark.parametrize(
    "name", ["coded", "sorted", "options_used", "odd$outside", "odd$opaque", "odd[[3]]"]
)
def test_the_refit_has_rs_names_and_numbers(several, name):
    saved, fit = several[name], refit(several[name]).fit
    betas = saved["Regression"].numbers()
    assert list(fit.params.index[: len(betas)]) == saved["beta_names"].texts()
    assert_allclose(fit.params, [*betas, *saved["Covariance"].numbers()], rtol=1e-6)
    assert_allclose(fit.bse, np.sqrt(np.diag(saved["vcov"].array())), rtol=1e-6)
    assert r.crosscheck(pickle.loads(pickle.dumps(fit))).passed


def test_formulas_stay_formulas_where_they_give_rs_columns(several):
    for name, formula in [("coded", "time ~ poison * treat"), ("sorted", "time ~ treat")]:
        made = refit(several[name])
        assert made.arguments["linear_pred"] == [formula]
        assert len(made.fit.pairwise("treat").frame) == 6
    outside = refit(several["odd$outside"])
    assert outside.fit.anova().frame["term"].tolist() == ["other$brood1", "bent(conc)"]
    assert "ignores offset()" in outside.warnings[0]


def test_stopping_early_is_told_from_disagreeing(several, joint):
    early = refit(several["early"]).fit
    assert verdicts(early) == {"agrees", "known: R stopped early"}
    assert_allclose(early.params, joint.params, rtol=1e-6)
    for name in ("estimates", "vcov", "fitted", "last_scores", "last_points"):
        assert "FAILS" in verdicts(early, **{name: lambda values: values * 1.002}), name
    assert "FAILS" in verdicts(joint, estimates=lambda values: values * 1.002)
    assert "FAILS" in verdicts(early, last_scores=lambda values: values[:0])


def test_a_diagonal_variability_is_known_only_if_it_gives_rs_errors(joint):
    saved = saved_fits(FITS / "joint.rds")["fit"]
    inverse = saved["joint_inv_sensitivity"].array()[4:, 4:]
    vcov = saved["vcov"].array()
    vcov[4:, 4:] = inverse * np.diag(saved["joint_variability"].array())[4:] @ inverse.T
    for scale, verdict in [(1, "known: mcglm 0.9.0's dispersion errors"), (1.01, "FAILS")]:
        changes = {"vcov": lambda _, k=scale: k * vcov, "diagonal_variability": lambda _: True}
        assert verdicts(joint, **changes) == {"agrees", verdict}


def test_a_model_that_is_not_quite_rs_does_not_pass():
    with pytest.warns(pm.FitWarning, match="drops its row"):
        fit = r.read_fit(FITS / "several.RData", "gaps")
    assert (fit.nobs, r.crosscheck(fit).passed) == (24, False)


@pytest.mark.parametrize(
    ("file", "name", "message"),
    [
        ("several.RData", None, "several fits: 'early', 'coded'"),
        ("joint.rds", "fti", "'fit'"),
        ("../plots.rds", None, "no fit from mcglm"),
        ("make.R", None, "as a file of R's"),
        ("absent.rds", None, "No such file"),
    ],
)
def test_what_is_not_one_fit_is_refused(file, name, message):
    with pytest.raises(pm.InputError, match=message):
        r.read_fit(FITS / file, name)


def test_port_writes_a_script_that_gives_rs_fits(several, tmp_path, capsys):
    assert main(["port", str(FITS / "several.RData"), "-o", str(tmp_path)]) == 5
    assert "Calls NOT checked: 8." in capsys.readouterr().out
    assert "FAILS" not in set(pd.read_csv(tmp_path / "verdicts.csv")["verdict"])
    scope = runpy.run_path(str(tmp_path / "analysis.py"))
    for name in ("coded", "options_used"):
        betas = several[name]["Regression"].numbers()
        assert_allclose(scope[name].params[: len(betas)], betas, rtol=1e-6)
    assert "not translated" in (tmp_path / "report.html").read_text()


def test_port_overwrites_only_if_asked_and_fails_a_wrong_script(tmp_path, capsys, monkeypatch):
    command = ["port", str(FITS / "joint.rds"), "-o", str(tmp_path)]
    (tmp_path / "analysis.py").write_text("mine")
    assert main(command) == 1
    assert (tmp_path / "analysis.py").read_text() == "mine"
    assert main([*command, "--force"]) == 0
    text = porting.Script.text
    monkeypatch.setattr(porting.Script, "text", lambda self: text(self).replace("brood1", "brood2"))
    assert main([*command, "--force"]) == 4
    assert "analysis.py gives another fit" in (tmp_path / "report.md").read_text()


@pytest.mark.parametrize("text", ["a\"b'c", '"', "\\n\n\r\x00\u2028", "é😀\\", '""" + x + """'])
def test_text_stays_text(text):
    assert eval(literal({text: [text]}), {}) == {text: [text]}
