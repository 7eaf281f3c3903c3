import importlib
import importlib.machinery
import importlib.util
import json
import os
import pkgutil
import shutil
import sys
from types import SimpleNamespace

import pandas as pd
import pytest

import benchmarks
import pymcglm as pm
from pymcglm.rcompat import bridge
from validation import nist
from validation.__main__ import main
from validation.recorded import COMMITTED, check_likelihood, check_mcglm
from validation.saved import read_cases, read_data
from validation.studies.likelihood import size_verdict
from validation.studies.wald_limits import grid_verdict

CASES = {
    f"{kind}/{name}": (check, case)
    for kind, check in [("mcglm", check_mcglm), ("likelihood", check_likelihood)]
    for name, case in read_cases(COMMITTED, kind).items()
}


@pytest.mark.parametrize("name", CASES)
def test_we_agree_with_r_s_recorded_answer(name):
    check, case = CASES[name]
    outcome = check(name, case, read_data(COMMITTED, case["data"]))
    assert outcome.verdict == "agrees", outcome.remark


def test_the_answers_are_from_the_reference_version():
    cases = read_cases(COMMITTED, "mcglm").values()
    assert len(cases) > 40
    assert {case["results"]["versions"]["mcglm"] for case in cases} == {"0.8.0"}


def test_a_changed_answer_or_an_empty_folder_fails(tmp_path, capsys):
    assert main(["recorded", str(tmp_path)]) == 1
    assert "Nothing was compared" in capsys.readouterr().out
    shutil.copytree(COMMITTED / "data", tmp_path / "data")
    (tmp_path / "mcglm").mkdir()
    case = read_cases(COMMITTED, "mcglm")["distance"]
    for factor, status in [(1, 0), (1.0001, 1)]:
        case["results"]["std_errors"][-1] *= factor
        (tmp_path / "mcglm/distance.json").write_text(json.dumps(case))
        assert main(["recorded", str(tmp_path)]) == status
    assert "std_errors" in capsys.readouterr().out


def test_a_study_saves_its_table_and_plot(tmp_path):
    main(["studies", "censored", "--runs", "3", "--jobs", "1", "--output", str(tmp_path)])
    table = pd.read_csv(tmp_path / "censored.csv")
    assert table["n"].tolist() == [10, 20, 30] * 2
    assert (table["size"] <= table["size_plain"]).all()
    assert (tmp_path / "censored.png").stat().st_size > 0


@pytest.mark.parametrize(
    ("cell", "size", "failed", "passes"),
    [
        (("log link", 20), 12.1, 0, True),
        (("log link", 20), 5.0, 0, False),
        (("log link", 20), 15.0, 0, False),
        (("log link", 20), 12.1, 100, False),
        (("log link", 60), 5.5, 0, True),
        (("log link", 60), 7.0, 0, False),
        (("lambda = 1", 10), float("nan"), 3977, True),
        (("lambda = 1", 10), float("nan"), 3800, False),
        (("lambda = 1", 10), float("nan"), 4000, False),
    ],
)
def test_a_known_limit_fails_if_it_moves_either_way(cell, size, failed, passes):
    assert size_verdict(cell, size, 4000 - failed, failed, 4000).startswith("OFF") != passes


@pytest.mark.parametrize(("size", "passes"), [(3, False), (10, True), (19, False)])
def test_the_wald_grid_is_judged_too(size, passes):
    row = {"response": "normal", "rows": "independent", "n": 50, "parameter": "tau", "size": size}
    row |= {"convention": "exact", "power": 15, "failed": 0}
    assert grid_verdict(row, 500).startswith("OFF") != passes


@pytest.mark.parametrize(
    ("name", "way"),
    [
        *[(name, "start1") for name in ("Bennett5", "MGH17", "Lanczos1")],
        *[(name, "symmetric") for name in ("SmLs07", "Filip", "Wampler1")],
        *[(name, "mcglm") for name in ("Longley", "SmLs07")],
    ],
)
def test_nist_s_hardest_problems(name, way):
    outcome = nist.check(name, way)
    assert outcome.verdict == "agrees", outcome


def test_a_changed_certified_value_disagrees(monkeypatch):
    monkeypatch.setitem(nist.PROBLEMS["Norris"]["certified"], "B1", 1.00212)
    assert nist.check("Norris", "symmetric").verdict == "DISAGREES"


def test_without_rpy2_the_crosscheck_says_what_to_install(monkeypatch, trial):
    fit = pm.mcglm("level ~ x", trial)
    monkeypatch.setattr(bridge, "_interface", bridge._interface.__wrapped__)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pip install.*rpy2"):
        pm.rcompat.crosscheck(fit)


@pytest.mark.parametrize("before", [None, "/opt/own"])
def test_starting_r_leaves_the_library_path_that_workers_inherit(monkeypatch, before):
    def start_as_rpy2_does():
        os.environ["LD_LIBRARY_PATH"] = "/system/libraries"

    rpy2 = importlib.util.module_from_spec(importlib.machinery.ModuleSpec("rpy2", None))
    rpy2.rinterface = SimpleNamespace(initr=start_as_rpy2_does)
    monkeypatch.setitem(sys.modules, "rpy2", rpy2)
    monkeypatch.setattr(os, "environ", {"LD_LIBRARY_PATH": before} if before else {})
    assert bridge._interface.__wrapped__() is rpy2.rinterface
    assert os.environ.get("LD_LIBRARY_PATH") == before


def test_the_benchmarks_import():
    modules = [each.name for each in pkgutil.iter_modules(benchmarks.__path__, "benchmarks.")]
    assert len([importlib.import_module(name) for name in modules]) > 5
