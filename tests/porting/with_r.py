"""`pymcglm port` on scripts. It needs Rscript, and installs the stand-ins for mcglm and htmcglm.

The README's tests leave this file out; .ci/run runs it.
"""

import runpy
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymcglm.report.cli import main

START = r"""
library(mcglm)
set.seed(1)
d <- data.frame(a = gl(3, 1, 30, c('say "no"', "back\\slash", "two\nlines")), x = runif(30), id = 1)
d$y <- rnorm(30) + d$x
"""
FIT = "fit <- mcglm(c(y ~ a + x), list(mc_id(d)), data = d)\n"


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    packages = [Path(__file__).parent / "stand_in" / name for name in ("mcglm", "htmcglm")]
    subprocess.run(["R", "CMD", "INSTALL", "-l", folder, *packages], check=True)
    return folder


@pytest.fixture
def port(library, tmp_path, monkeypatch):
    monkeypatch.setenv("R_LIBS", str(library))

    def run(text):
        (script := tmp_path / "my analysis.R").write_text(text)
        status = main(["port", str(script), "-o", str(tmp_path / "out")])
        calls = pd.read_csv(tmp_path / "out" / "verdicts.csv").drop_duplicates("call")
        return status, calls["function"].tolist(), (tmp_path / "out" / "report.md").read_text()

    return run


def test_every_way_of_calling_is_recorded_and_changes_nothing(port, tmp_path):
    (tmp_path / ".Rprofile").write_text('options(contrasts = c("contr.sum", "contr.poly"))\n')
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "more.R").write_text("print(htmcglm::mc_anova_III(fit))\n")
    body = """
    rm(list = setdiff(ls(all.names = TRUE), c("d", "fit", ".Random.seed")))
    setwd("parts"); source("more.R"); setwd("..")
    confint(fit, level = 0.9)
    ESS(mcglm::mcglm(c(y ~ jitter(x)), list(mc_id(d)), data = d))
    Z <- mc_dglm(~ 0 + x, "id", d)
    each <- function(f, ...) do.call(mcglm, list(c(f), list(Z), data = d, ...))
    fits <- lapply(c(y ~ a, d$y ~ d$x), each, offset = list(d$x^2))
    try(mcglm(c(y ~ nothing), list(mc_id(d)), data = d))
    own <- mcglm(c(y ~ x), list(list(diag(1:30))), data = d)
    print(c(runif(1), sys.nframe()))
    cat(sprintf("%.12g", c(fit$Regression, fits[[1]]$Regression, own$Regression)), file = "betas")
    quit("no")
    """
    status, calls, report = port(START + FIT + body)
    assert calls == ["mcglm", "mc_anova_III", "confint", "mcglm", "ESS", *["mcglm"] * 4]
    assert "agrees (8), not run (1)" in report
    assert status == 0
    alone = subprocess.run(
        ["Rscript", "my analysis.R"], cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    assert (tmp_path / "out" / "r-output.txt").read_bytes() == alone.stdout
    script = tmp_path / "out" / "analysis.py"
    scope = runpy.run_path(str(script))
    ours = [value for name in ("fit", "fit_3", "own") for value in scope[name].params.iloc[:-1]]
    assert_allclose(ours, [float(each) for each in (tmp_path / "betas").read_text().split()])
    assert all(part in script.read_text() for part in ("r.mc_dglm(", "load_npz", "contr.sum"))


def test_a_disagreement_fails(port):
    status, _, report = port(START + "options(stand_in.fault = 1e-3)\n" + FIT)
    assert status == 4
    assert "FAILS" in report


def test_a_script_that_fails_reports_its_calls_and_the_error(port):
    status, calls, report = port(START + FIT + "print(1:50000)\nstop('no such plot')\n" + FIT)
    assert (status, calls) == (5, ["mcglm"])
    assert "no such plot" in report
    assert "agrees (1)" in report


@pytest.mark.parametrize("text", ["1 + 1", START + "try(mcglm(c(y ~ nothing), data = d))"])
def test_nothing_to_check_is_no_pass(port, text):
    status, _, report = port(text)
    assert status == 5
    assert "nothing to check" in report
