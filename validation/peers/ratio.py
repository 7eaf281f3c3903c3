"""Ratio tests against lmerTest's ranova, and a fixed tau against glm."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm import Identity, RandomEffects
from pymcglm.rcompat.bridge import RSession
from pymcglm.structures.base import Structure
from validation.outcomes import Outcome, compare_results, not_run

_R = """
lme4_data <- function(name) {
  lapply(getExportedValue("lme4", name), function(column) as.numeric(column))
}

by_ranova <- function(columns, formula) {
  control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  arguments <- list(as.formula(formula), data = as.data.frame(columns), control = control)
  fit <- suppressMessages(do.call(lmerTest::lmer, arguments))
  table <- suppressMessages(lmerTest::ranova(fit))
  list(ratios = as.list(table$LRT[-1]), df = as.list(table$Df[-1]), inside = !lme4::isSingular(fit))
}

by_glm <- function(columns, formula, family) {
  data <- as.data.frame(columns)
  fit <- glm(as.formula(formula), family, data, control = list(epsilon = 1e-13))
  table <- coef(summary(fit))
  list(
    estimates = as.list(unname(table[, 1])), errors = as.list(unname(table[, 2])),
    wald = as.list(car::Anova(fit, test.statistic = "Wald")$Chisq)
  )
}
"""
# The mean, lme4's terms and ours, and the hypothesis of each row of ranova.
Model = tuple[str, str, Structure, list[str]]


def _intercepts(mean: str, *groups: str) -> Model:
    structure: Structure = Identity()
    for group in groups:
        structure = structure + RandomEffects(group)
    terms = " + ".join(f"(1 | {group})" for group in groups)
    return mean, terms, structure, [f"tau({group}) = 0" for group in groups]


def _slopes(mean: str, slope: str, group: str) -> Model:
    structure = Identity() + RandomEffects(group, slopes=slope)
    return mean, f"({slope} | {group})", structure, ["tau13 = tau14 = 0"]


_OF_LME4 = {
    "Penicillin": _intercepts("diameter ~ 1", "plate", "sample"),
    "Pastes": _intercepts("strength ~ 1", "batch", "sample"),
    "Dyestuff": _intercepts("Yield ~ 1", "Batch"),
    "sleepstudy": _slopes("Reaction ~ Days", "Days", "Subject"),
}
_SIMULATED = {
    "groups": _intercepts("y ~ x + factor(a)", "g"),
    "crossed": _intercepts("y ~ x", "g", "h"),
    "slopes": _slopes("y ~ x + factor(a)", "x", "g"),
}
_GLMS = {
    "poisson": ("count ~ x * factor(a)", "count ~ x * factor(a)", {}),
    "binomial": ("cbind(s, n - s) ~ x + factor(a)", "s / n ~ x + factor(a)", {"trials": "n"}),
}
_FAMILIES = {"poisson": ("log", "tweedie"), "binomial": ("logit", "binomialP")}


def _unbalanced(seed: int) -> pd.DataFrame:
    rng, size = np.random.default_rng(seed), 90
    g, h, a = (rng.integers(0, levels, size) for levels in (12, 6, 3))
    x, n = rng.normal(size=size), rng.integers(1, 9, size)
    effects = rng.normal(size=12)[g] + rng.normal(size=12)[g] * x + rng.normal(size=6)[h]
    responses = {
        "y": x + effects + rng.normal(size=size),
        "count": rng.poisson(np.exp(1 + 0.3 * x)),
        "s": rng.binomial(n, 0.4),
    }
    return pd.DataFrame({"g": g, "h": h, "a": a, "x": x, "n": n} | responses)


def _columns(data: pd.DataFrame) -> dict[str, Any]:
    return {name: data[name].to_numpy(float) for name in data}


def _ranova(session: RSession, name: str, data: pd.DataFrame, model: Model) -> Outcome:
    mean, terms, structure, hypotheses = model
    theirs = session.call("by_ranova", _columns(data), f"{mean} + {terms}")
    if not theirs.pop("inside"):
        return not_run(name, "lme4's estimate is on its boundary")
    fit = pm.mcglm(mean, data, structure=structure)
    tests = [fit.lr_test(each) for each in hypotheses]
    ours = {"ratios": lambda: [t.statistic for t in tests], "df": lambda: [t.df for t in tests]}
    if name.endswith("Penicillin"):
        theirs["sample's p < 1e-20"] = True
        ours["sample's p < 1e-20"] = lambda: tests[1].pvalue < 1e-20
    return compare_results(name, theirs, ours, lambda key: 1e-7)


def _glm(session: RSession, name: str, data: pd.DataFrame, family: str) -> Outcome:
    (in_r, formula, more), (link, variance) = _GLMS[family], _FAMILIES[family]
    fit = pm.mcglm(formula, data, link=link, variance=variance, fixed={"tau(identity)": 1}, **more)
    ours = {
        "estimates": fit.params[:-1].tolist,
        "errors": fit.bse[:-1].tolist,
        "wald": fit.anova(test="chisq").frame["statistic"].tolist,
    }
    theirs = session.call("by_glm", _columns(data), in_r, family)
    return compare_results(name, theirs, ours, lambda key: 1e-8)


def check_ratios(seeds: int) -> Iterator[Outcome]:
    session, simulated = RSession(_R), {seed: _unbalanced(seed) for seed in range(seeds)}
    if session.version("lmerTest"):
        for name, model in _OF_LME4.items():
            data = pd.DataFrame(session.call("lme4_data", name))
            yield _ranova(session, f"ranova/{name}", data, model)
        for name, model in _SIMULATED.items():
            for seed, data in simulated.items():
                yield _ranova(session, f"ranova/{name}/{seed}", data, model)
    else:
        yield not_run("ranova", "the R package lmerTest is missing")
    if session.version("car"):
        for family in _GLMS:
            for seed, data in simulated.items():
                yield _glm(session, f"glm/{family}/{seed}", data, family)
    else:
        yield not_run("glm", "the R package car is missing")
