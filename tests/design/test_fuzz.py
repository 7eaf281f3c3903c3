"""Whatever text they are given, the parsers raise only InputError."""

import os
import random

import numpy as np
import pandas as pd
import pytest

import pymcglm as pm
from pymcglm.design.functions import FUNCTIONS
from pymcglm.report.analysis import read_analysis, run_analysis
from pymcglm.report.objects import public_classes, read_object

pytestmark = pytest.mark.filterwarnings("ignore::pymcglm.FitWarning")

SEED = int(os.environ.get("FUZZ_SEED", 0))  # for a longer search
COLUMNS = ["x", "z", "k", "a", "g", "flag", "gap", "empty", "day"]
ATOMS = [
    "0",
    "1",
    "2",
    "3",
    "0.5",
    "-1",
    "1e308",
    "TRUE",
    "FALSE",
    "NA",
    "Inf",
    "NULL",
    "'p'",
    "''",
]
ATOMS += ["pi", ".", "c()", "c(1, 2)", "c('p', 'q')", "1:3", "contr.sum", "nothing"]
OPERATORS = [*"+-*/:^|&<~", "%in%", "%%", "%/%", "==", "**"]
CALLS = [*(name for name in FUNCTIONS if name[0].isalpha()), "offset", "cbind", "Surv", "s"]
KEYWORDS = ["levels", "labels", "ref", "df", "knots", "degree", "raw", "na.rm", "base", "by"]
KEYWORDS += ["Boundary.knots", "center", "scale", "digits", "breaks", "right", "probs", "contr"]


@pytest.fixture(scope="module")
def data():
    rng, k = np.random.default_rng(0), np.arange(24)
    x, y, z = rng.normal(size=(3, 24))
    columns = {"x": x, "y": y, "z": np.exp(z), "k": k % 4 + 1, "g": k // 4, "flag": k % 5 < 2}
    columns |= {"a": np.array(list("pqr"))[k % 3], "gap": np.where(k % 7, z, np.nan)}
    return pd.DataFrame(columns).assign(empty=np.nan, day=pd.Timestamp("2024-01-01"))


def expression(rng, depth, atoms=ATOMS + 3 * COLUMNS):
    roll = rng.random()
    if depth == 0 or roll < 0.2:
        return rng.choice(atoms)
    args = [expression(rng, depth - 1, atoms) for _ in range(3)]
    if roll < 0.45:
        return rng.choice(["{} {} {}", "({} {} {})"]).format(
            args[0], rng.choice(OPERATORS), args[1]
        )
    if roll < 0.5:
        return rng.choice("-!+") + args[0]
    args[2] = f"{rng.choice(KEYWORDS)} = {args[2]}"
    given = (arg for j, arg in enumerate(args) if rng.random() < 0.95 - 0.3 * j)
    return f"{rng.choice(CALLS)}({', '.join(given)})"


def garbled(rng, text):
    at = rng.randrange(len(text) + 1)
    slip = rng.choice(["", *"()`'\",=\\$[ \n\0é²", "1e", "%"])
    return text if rng.random() < 0.85 else text[:at] + slip + text[at + rng.randrange(2) :]


def accepted(cases, use):
    """How many cases were accepted; any error but InputError fails the test."""
    count, crashes = 0, []
    for case in cases:
        try:
            use(case)
            count += 1
        except pm.InputError:
            pass
        except Exception as error:
            crashes.append(f"{case!r}: {error!r}")
    assert not crashes, "\n".join(crashes[:20])
    return count


def test_formulas(data):
    rng = random.Random(SEED)
    cases = [f"y ~ {name}({atom})" for name in CALLS for atom in [*rng.sample(ATOMS, 3), "TRUE"]]
    cases += [garbled(rng, f"y ~ {expression(rng, rng.choice([1, 2, 3]))}") for _ in range(1200)]
    cases += [f"{expression(rng, 2)} ~ x" for _ in range(200)]
    assert accepted(cases, lambda formula: pm.mcglm(formula, data).predict(data[:3])) > 100


@pytest.mark.filterwarnings("ignore::pymcglm.ConvergenceWarning")
@pytest.mark.slow
def test_structures_in_formulas_and_families(data):
    rng = random.Random(SEED)
    names = ["", "", "", "us", "ar1", "ar1h", "cs", "csh", "toep", "toeph", "sp_exp"]
    families = [None] * 6 + ["binomial", "Gamma(log)", "poisson(", "gaussian(link = 1)", "a(b, c)"]

    def side(usual):
        return rng.choice(usual) if rng.random() < 0.7 else expression(rng, 1)

    def case():
        bar = f"{side(['k', '1', 'x'])} {rng.choice(['|', '|', '||'])} {side(['g', 'g/flag', 'a'])}"
        formula = f"{side(['z', 'cbind(k, g)'])} ~ x + {rng.choice(names)}({bar})"
        return garbled(rng, formula), rng.choice(families)

    def fit(case):
        pm.mcglm(case[0], data, family=case[1], max_iter=1, missing="available")

    assert accepted([case() for _ in range(int(os.environ.get("FUZZ_RUNS", 60)))], fit) > 5


def test_hypotheses(data):
    rng, fit = random.Random(SEED), pm.mcglm("cbind(y, z) ~ x + a", data)
    atoms = [*fit.params.index, "beta11", "tau21", "rho12", "x", "0", "2", "1e308", "1e-320", "NA"]

    def side():
        signs = rng.choices("++--**/^", k=rng.randrange(3))
        return "".join(
            f"{expression(rng, rng.random() < 0.1, atoms)} {s} " for s in signs
        ) + rng.choice(atoms)

    cases = [garbled(rng, " = ".join(side() for _ in range(rng.randint(1, 3)))) for _ in range(800)]
    assert accepted(cases, fit.wald_test) > 30


def structure(rng):
    keywords = ["slopes", "order", "proper", "time", "metric", "names", "intercept", "model"]
    args = [rng.choice(["g", "g", "g:a", "g/k", "K", expression(rng, 1)])]
    args += [rng.choice(["k", expression(rng, 1)])] * (rng.random() < 0.6)
    args += [f"{rng.choice(keywords)} = {expression(rng, rng.randrange(2))}"] * (rng.random() < 0.3)
    term = f"{rng.choice(list(public_classes('structure')))}({', '.join(args)})"
    return garbled(rng, "Identity() + " * (rng.random() < 0.8) + term)


def test_structures(data):
    rng = random.Random(SEED)

    def use(text):
        term = read_object("structure", text, {"K": np.kron(np.eye(6), np.ones((4, 4)))})
        pm.mcglm("y ~ x", data, structure=term, max_iter=3)

    assert accepted([structure(rng) for _ in range(600)], use) > 20


SETTINGS = {
    "data": "factors missing decimal thousands header sheet encoding file",
    "model": "kind formula responses link variance power covariance structure offset trials "
    "contrasts weights correct convention start tol max_iter family dispersion censoring extreme",
    "report": "title type test level compare adjust plots cov cluster",
    "matrices": "K",
    "[tests]": "hypothesis rhs factor by at type test level scale new_data quantiles add response "
    "adjust joint correction parameters seed effects blocks target title structure cov cluster",
}
VALUES = ["1", "0", "-2", "0.5", "nan", "inf", "true", '"a"', '"x"', '""', "[]", "{}", "[1, 2]"]
VALUES += ['["a", "x"]', "[[1, 0], [0]]", '{ a = "x" }', "{ x = 1 }", "{ x = [1] }", "[{ a = 1 }]"]
VALUES += ["2024-01-01", '"symmetric"', '"gumbel"', '"x = 0"', '"y ~ a"', '"cr2"', '"Known(K)"']
METHODS = "wald_test anova pairwise marginal_means predict score_test lr_test conf_int compare"


def analysis(rng):
    parts = {
        "data": {"file": '"data.csv"'},
        "model": {"formula": '"y ~ x + a"', "kind": rng.choice(['"mcglm"'] * 3 + ['"symmetric"'])},
        "report": {"plots": "false", "compare": "[]"},
        "matrices": {},
        "[tests]": {"method": f'"{(method := rng.choice(METHODS.split()))}"'},
    }
    needed = {
        "_test": ("hypothesis", '"x = 0"'),
        "wise": ("factor", '"a"'),
        "means": ("factor", '"a"'),
    }
    parts["[tests]"] |= dict(pair for end, pair in needed.items() if method.endswith(end))
    if method == "score_test":
        parts["[tests]"] = {"method": '"score_test"', "add": '"z"'}
    for name in rng.choices(list(SETTINGS), [2, 5, 2, 0.3, 5], k=rng.choice([1, 1, 2])):
        parts[name][rng.choice(SETTINGS[name].split())] = rng.choice(VALUES)
    lines = (
        f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in own.items())
        for name, own in parts.items()
    )
    return garbled(rng, "".join(lines))


def test_analysis_files(data, tmp_path):
    rng = random.Random(SEED)
    data.drop(columns=["day", "empty"]).to_csv(tmp_path / "data.csv", index=False)

    def use(text):
        (tmp_path / "analysis.toml").write_text(text, encoding="utf-8")
        run_analysis(read_analysis(tmp_path / "analysis.toml")[0], tmp_path, [tmp_path / "r.json"])

    assert accepted([analysis(rng) for _ in range(300)], use) > 10
