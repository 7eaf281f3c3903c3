"""Serial and spatial structures, and missing responses, against nlme's gls and lme."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm.rcompat.bridge import RSession
from validation.outcomes import Outcome, compare_results, not_run
from validation.peers.r_data import package_data

R_SOURCE = (Path(__file__).parent / "designs.R").read_text(encoding="utf-8")
_TOLERANCE = 1e-4  # of a standard error; nlme's optimiser gives little more


class Design(NamedTuple):
    data: str
    ours: str | list[str]
    theirs: str
    keywords: dict[str, Any] | None = None


def _gls(mean: str, correlation: str, weights: str = "NULL") -> str:
    return f"gls({mean}, data, {correlation}, {weights}, control = tight)"


def _long(covariates: dict[str, list[str]]) -> str:
    """Several responses as one, with a variance for each and any correlations."""
    right = " + ".join(
        f"I((number == {number}) * {covariate})"
        for number, own in enumerate(covariates.values(), start=1)
        for covariate in ["1", *own]
    )
    data = f"stacked(data, {', '.join(covariates)})"
    covariance = "corSymm(form = ~ number | row), varIdent(form = ~ 1 | response)"
    return f"gls(value ~ 0 + {right}, {data}, {covariance}, control = tight)"


def _over_visits(data: str, mean: str, group: str) -> dict[str, Design]:
    form, each = f"form = ~ visit | {group}", "varIdent(form = ~ 1 | visit)"
    theirs = {
        "ar1": f"corAR1({form})",
        "cs": f"corCompSymm({form})",
        "toep": f"corARMA({form}, p = 3)",
    }
    calls = {kind: _gls(mean, own) for kind, own in theirs.items()}
    calls |= {f"{kind}h": _gls(mean, own, each) for kind, own in theirs.items()}
    calls["us"] = _gls(mean, f"corSymm({form})", each)
    return {
        f"{data}/{kind}": Design(data, f"{mean} + {kind}(visit | {group})", call)
        for kind, call in calls.items()
    }


_WAVES = "follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time)"
_TREND = "yield ~ latitude + longitude"
_SITES = ["latitude", "longitude"]
DESIGNS = {
    **_over_visits("Orthodont", "distance ~ Sex * age", "Subject"),
    **_over_visits("Orthodont with gaps", "distance ~ Sex * age", "Subject"),
    "Milk/ar1": Design(
        "Milk",
        "protein ~ Diet + Time + ar1(Time | Cow)",
        _gls("protein ~ Diet + Time", "corAR1(form = ~ Time | Cow)"),
    ),
    "Ovary/continuous time": Design(
        "Ovary",
        f"{_WAVES} + (1 | Mare) + ar1(Time | Mare)",
        f"lme({_WAVES}, data, ~ 1 | Mare, corCAR1(form = ~ Time), control = tight)",
    ),
    "BodyWeight/slopes and ar1": Design(
        "BodyWeight",
        "weight ~ Time * Diet + (Time | Rat) + ar1(Time | Rat)",
        "lme(weight ~ Time * Diet, data, ~ Time | Rat, corCAR1(form = ~ Time), control = tight)",
    ),
    "Oats/nested": Design(
        "Oats",
        "yield ~ nitro + Variety + (1 | Block/Variety)",
        "lme(yield ~ nitro + Variety, data, ~ 1 | Block/Variety, control = tight)",
    ),
    "airquality/missing responses": Design(
        "airquality",
        "cbind(Ozone, Solar.R, Temp) ~ Wind",
        _long({"Ozone": ["Wind"], "Solar.R": ["Wind"], "Temp": ["Wind"]}),
        {"missing": "available"},
    ),
    "airquality/a formula for each": Design(
        "airquality",
        ["Ozone ~ Wind + Temp", "Solar.R ~ Temp"],
        _long({"Ozone": ["Wind", "Temp"], "Solar.R": ["Temp"]}),
        {"missing": "available"},
    ),
    "Wheat2/field with a nugget": Design(
        "Wheat2",
        _TREND,
        _gls(_TREND, "corExp(c(10, 0.2), ~ latitude + longitude, nugget = TRUE)"),
        {"structure": pm.Identity() + pm.Matern(_SITES)},
    ),
    "Wheat2/a field in each block": Design(
        "Wheat2",
        _TREND,
        _gls(_TREND, "corExp(form = ~ latitude + longitude | Block)"),
        {"structure": pm.Matern(_SITES, "Block")},
    ),
}


def design_data(session: RSession, name: str) -> pd.DataFrame:
    package = "datasets" if name == "airquality" else "nlme"
    data = package_data(session, f"{package}::{name.split()[0]}")
    if "age" in data:
        data["visit"] = (data["age"] - 6).astype(int) // 2
    return data[np.random.default_rng(1).random(len(data)) > 0.2] if "gaps" in name else data


def _against_nlme(name: str, fit: pm.McGLMResult, theirs: dict[str, Any]) -> Outcome:
    if not fit.converged:
        return Outcome(name, "DISAGREES", remark="our fit did not converge")
    betas = fit.tidy().query("kind == 'beta'")
    ours = {"estimates": betas["estimate"].tolist, "std_errors": betas["std_error"].tolist}
    return compare_results(name, theirs, ours, lambda _: _TOLERANCE * betas["std_error"].to_numpy())


def check_designs(session: RSession) -> Iterator[Outcome]:
    for name, design in DESIGNS.items():
        if not session.version("nlme"):
            yield not_run(f"nlme/{name}", "the R package nlme is missing")
            continue
        data = design_data(session, design.data)
        fit = pm.mcglm(design.ours, data, **design.keywords or {})
        yield _against_nlme(f"nlme/{name}", fit, session.call("by_nlme", data, design.theirs))
