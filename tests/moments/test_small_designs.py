"""A table says when its design is too small for it, and only then."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymcglm import Heteroscedastic, Identity, RandomEffects, mcglm, rcompat, symmetric
from pymcglm.moments.estimator.system import System
from pymcglm.report.cli import main
from tests.conftest import FIXTURES, fault


def said(table):
    notes = table.attrs["notes"] if isinstance(table, pd.DataFrame) else table.notes
    lines = [note for note in notes if note.startswith("Small design")]
    assert len(lines) <= 1
    return "".join(lines)


@pytest.fixture
def sites():
    """Many rows in 8 sites. The arm varies between them, and x within."""
    rng, site = np.random.default_rng(1), np.arange(800) // 100
    y = rng.normal(size=8)[site] + rng.normal(size=800)
    return pd.DataFrame({"site": site, "arm": site % 2, "x": rng.normal(size=800), "y": y})


def test_each_default_table_names_the_better_call_and_keeps_its_numbers():
    fit = mcglm("y ~ trat", fault("small_anova"))
    for table in (fit.anova(), fit.manova(), fit.tidy(), fit.wald_test("tratB = 0")):
        assert "about 4 df" in said(table) and 'with_cov("kr")' in said(table)
    assert str(fit.summary()).count('with_cov("kr")') == 1
    assert_allclose(fit.anova().frame["p_value"], 0.01408, rtol=1e-3)
    for table in (fit.anova(test="F"), fit.with_cov("kr").anova(), fit.pairwise("trat")):
        assert_allclose(table.frame["p_value"], 0.0701, rtol=1e-3)
        assert not said(table)


def test_the_report_of_a_small_linear_model_agrees_with_itself(tmp_path):
    source, path = FIXTURES / "faults" / "small_anova.csv", tmp_path / "report.json"
    for flags in ([], ["--cov", "kr"]):
        assert main(["report", str(source), "-f", "y ~ trat", "-o", str(path), *flags]) == 0
        sections = json.loads(path.read_text())["sections"].values()
        tables = [table for each in sections for table in each["tables"]]
        rows = [r for t in tables for r in t["rows"] if r.get("term") in ("tratB", "trat", "A - B")]
        assert_allclose([row["p_value"] for row in rows], [0.0701] * 4, rtol=1e-3)


def test_few_groups_count_only_for_what_varies_between_them(sites, monkeypatch):
    fit = mcglm("y ~ arm + x", sites, structure=Identity() + RandomEffects("site"))
    assert not said(fit.anova(test="F")) and not said(fit.with_cov("cr2").anova())
    assert 'with_cov("cr2")' in said(fit.with_cov("robust").anova(test="F"))
    fit = mcglm("y ~ arm + x", sites, structure=Identity() + RandomEffects("site"))
    monkeypatch.delattr(System, "each")  # the rule makes no pass over the rows
    assert "about 6 df" in said(fit.anova())
    assert not said(fit.wald_test("x = 0"))


def test_it_sees_random_slopes_and_a_small_group_with_its_own_variance(sites):
    sloped = sites[::4].assign(y=lambda d: d["y"] + d["x"] * np.cos(d["site"]) * 2)
    fit = mcglm("y ~ x", sloped, structure=Identity() + RandomEffects("site", slopes="x"))
    assert "about 7 df" in said(fit.wald_test("x = 0"))
    lopsided = sites.assign(rare=sites.index < 5)
    assert "about 4 df" in said(
        mcglm("x ~ rare", lopsided, structure=Heteroscedastic("~ rare")).anova()
    )


def test_large_designs_have_no_line(trial, penguins):
    grouped = mcglm("level ~ arm + x", trial, structure=Identity() + RandomEffects("subject"))
    several = mcglm("cbind(bill_length_mm, body_mass_g) ~ species * sex", penguins)
    for fit in (grouped, several, symmetric("level ~ arm", trial)):
        assert not said(fit.anova()) and "Small design" not in str(fit.summary())
    assert not said(several.manova())


def test_the_advice_suits_the_model():
    data = fault("small_anova")
    assert "correct=True" in said(mcglm("y ~ trat", data, correct=False).anova(test="F"))
    likelihood = symmetric("y ~ trat", data)
    assert "lr_anova" in said(likelihood.anova()) and "lr_anova" in str(likelihood.summary())
    assert not said(likelihood.lr_anova())
    data = pd.DataFrame({"trat": list("AB") * 6, "y": np.arange(12.0) ** 4})
    ported = rcompat.mcglm(["y ~ trat"], [rcompat.mc_id(data)], data=data)
    assert not said(rcompat.mc_linear_hypothesis(ported, "beta11 = 0", verbose=False))
    assert not said(rcompat.summary(ported, verbose=False)["Resp.Variable 1"]["Regression"])
