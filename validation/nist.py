"""NIST's Statistical Reference Datasets, fitted with no tuning, against their certified values."""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from validation.outcomes import Outcome

FOLDER = Path(__file__).parent / "nist_data"
PROBLEMS = json.loads((FOLDER / "problems.json").read_text(encoding="utf-8"))
TOLERANCE = 1e-6


def ways(name: str) -> list[str]:
    return ["start1", "start2"] if PROBLEMS[name]["kind"] == "nonlinear" else ["symmetric", "mcglm"]


def check_all() -> Iterator[Outcome]:
    return (check(name, way) for name in PROBLEMS for way in ways(name))


def check(name: str, way: str) -> Outcome:
    problem, label = PROBLEMS[name], f"{name}, {way}"
    data = pd.read_csv(FOLDER / f"{name}.csv", dtype=str).map(float)
    exact = problem.get("residual_sd") == 0
    try:
        with warnings.catch_warnings(action="error", category=pm.FitWarning):
            if way == "mcglm":
                fit = pm.mcglm(problem["formula"], data)
            else:
                fit = pm.symmetric(problem["formula"], data, start=problem.get(way))
    except (pm.InputError, pm.FitWarning) as error:
        if exact and "exactly" in str(error):
            return Outcome(label, "agrees", remark="refused as an exact fit, which it is")
        return Outcome(label, "DISAGREES", remark=str(error)[:100])
    if exact:
        return Outcome(label, "DISAGREES", remark="an exact fit has no dispersion")
    shares = _shares(problem, data, fit)
    worst = shares.fillna(np.inf).idxmax()
    verdict = "agrees" if shares[worst] <= 1 else "DISAGREES"
    return Outcome(label, verdict, len(shares), shares[worst], str(worst))


def _shares(problem: dict[str, Any], data: pd.DataFrame, fit: Any) -> pd.Series:
    """Each relative error, over its tolerance."""
    certified, anova = problem["certified"], problem["kind"] == "anova"
    rows, count = len(data), certified["df_between"] + 1 if anova else len(certified)
    # NIST divides the sum of squares by n - p, as mcglm does; maximum likelihood divides by n.
    if isinstance(fit, pm.McGLMResult):
        inflation, variance = 1.0, fit.params.iloc[-1]
    else:
        inflation, variance = rows / (rows - count), np.exp(fit.params.iloc[-1])
    deviation = np.sqrt(certified["ms_within"]) if anova else problem["residual_sd"]
    # What depends on the residuals has only the digits that double precision leaves them.
    loose = max(TOLERANCE, np.spacing(data["y"].abs().max()) / deviation)
    found = {"residual sd": (np.sqrt(variance * inflation), deviation, loose)}
    if anova:
        statistic = fit.anova(test="F").frame["statistic"].iloc[0]
        found["F"] = statistic / inflation, certified["F"], loose
    else:
        for k, term in enumerate(certified):
            error = fit.bse.iloc[k] * np.sqrt(inflation)
            found[term] = fit.params.iloc[k], certified[term], TOLERANCE
            found[f"sd of {term}"] = error, problem["certified_sd"][term], loose
    return pd.Series({key: abs(a / b - 1) / allowed for key, (a, b, allowed) in found.items()})
