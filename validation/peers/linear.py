"""Where R itself, car, emmeans, clubSandwich, geepack and survival do the same job as we do."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import expand, right_side
from pymcglm.design.matrix import learn_design
from pymcglm.rcompat.bridge import RSession
from validation import simulated
from validation.outcomes import Outcome, compare_results, not_run

Values = dict[str, Any]
_ATOMS = [
    "a",
    "b",
    "x",
    "poly(y1, 2)",
    "I(x > 0)",
    "log(count + 1)",
    "ordered(g %% 4)",
    "bs(y2, 4)",
]


def random_formula(rng: np.random.Generator, depth: int = 3) -> str:
    if not depth or rng.random() < 0.15:
        return str(rng.choice(_ATOMS))
    left, right = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    if rng.random() < 0.15:
        return f"({left} + {right})^2"
    return f"({left} {rng.choice(['+', '+', '+', '*', ':', '/', '%in%', '+ x -'])} {right})"


def _model_matrix(data: pd.DataFrame, formula: str) -> Values:
    evaluator, rows = Evaluator(data), np.arange(len(data))
    design = learn_design(expand(right_side(formula)), evaluator, rows)
    return {"names": design.column_names(), "values": design.matrix(evaluator, rows).T.ravel()}


def _car(data: pd.DataFrame, one: str, many: str) -> Values:
    single, several = pm.mcglm(one, data), pm.mcglm(many, data)
    values = {f"type{k}": single.anova(k, test="F").frame["statistic"] for k in (1, 2, 3)}
    return values | {f"pillai{k}": several.manova(k, test="Pillai").frame["value"] for k in (2, 3)}


def _emmeans(data: pd.DataFrame, formula: str) -> Values:
    fit = pm.mcglm(formula, data)
    pairs = fit.pairwise("a", by="b", adjust="tukey").frame
    means = fit.marginal_means("a", by="b").frame["estimate"]
    return {
        "mean": means,
        "difference": pairs["estimate"],
        "error": pairs["std_error"],
        "tukey": pairs["p_value"],
    }


def _club_sandwich(data: pd.DataFrame, formula: str) -> Values:
    fit = pm.mcglm(formula, data)
    values = {kind: fit.with_cov(kind, "g").bse[:-1] for kind in ("cr0", "cr2", "cr3")}
    return values | {"df": fit.with_cov("cr2", "g").tidy()["den_df"][:-1]}


def exchangeable_poisson(data: pd.DataFrame, formula: str) -> Values:
    """With equal groups and no bias correction, the McGLM is the exchangeable GEE."""
    structure = pm.Identity() + pm.RandomEffects("g")
    fit = pm.mcglm(
        formula, data, link="log", variance="tweedie", structure=structure, correct=False
    )
    *estimates, within, between = fit.params
    robust = fit.with_cov("robust").bse[:-2]
    return {"estimates": estimates, "robust": robust, "correlation": between / (within + between)}


def _survival(data: pd.DataFrame, right: str) -> Values:
    fit = pm.gumbel(f"time ~ {right}", data, censoring=pm.RightCensored("failed"))
    return {"estimates": fit.params, "std_errors": fit.bse, "loglik": fit.llf}


def _formula_checks(seed: int) -> Iterator[tuple[str, str, Callable[..., Values], list[str]]]:
    rng = np.random.default_rng(seed)
    for _ in range(10):
        formula = f"~ {random_formula(rng)}{rng.choice(['', '', ' - 1'])}"
        if not expand(right_side(formula)).terms:
            formula += " + a"
        yield "stats", "model_matrix", _model_matrix, [formula]


_CHECKS: list[tuple[str, str, Callable[..., Values], list[str]]] = [
    ("car", "car", _car, ["y1 ~ a * b + x * b", "cbind(y1, y2, count) ~ a * b + x"]),
    ("emmeans", "emmeans", _emmeans, ["y1 ~ a * b + x"]),
    ("clubSandwich", "clubSandwich", _club_sandwich, ["y2 ~ a + b * x"]),
    ("geepack", "geepack", exchangeable_poisson, ["count ~ x + a"]),
    ("survival", "survival", _survival, ["x + a * b"]),
]


def check_peers(session: RSession, seeds: int) -> Iterator[Outcome]:
    for seed in range(seeds):
        data = simulated.unbalanced(seed)
        for number, (package, peer, function, arguments) in enumerate(
            [*_CHECKS, *_formula_checks(seed)]
        ):
            name = f"{peer}/{seed}" + (f".{number - len(_CHECKS)}" if package == "stats" else "")
            if not session.version(package):
                yield not_run(name, f"the R package {package} is missing")
                continue
            theirs, ours = session.call(f"by_{peer}", data, *arguments), function(data, *arguments)
            lazy = {key: np.asarray(value).tolist for key, value in ours.items()}
            yield compare_results(name, {key: theirs[key] for key in ours}, lazy, lambda key: 1e-8)
