"""Predicted effects, conditional predictions and fitted covariances, against lme4, nlme and lm."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm.rcompat.bridge import RSession
from validation.outcomes import Outcome, compare_results, not_run
from validation.peers.designs import DESIGNS, design_data
from validation.peers.r_data import package_data

R_SOURCE = (Path(__file__).parent / "predictions.R").read_text(encoding="utf-8")
_TOLERANCE = 1e-5  # of the response's standard deviation, or for a covariance of the largest

_MIXED = {
    "intercepts": ("Dyestuff", "Yield ~ (1 | Batch)", "Batch"),
    "slopes": ("sleepstudy", "Reaction ~ Days + (Days | Subject)", "Subject"),
    "uncorrelated slopes": ("sleepstudy", "Reaction ~ Days + (Days || Subject)", "Subject"),
    "nested": ("Pastes", "strength ~ (1 | batch/cask)", "cask"),
    "crossed": ("Penicillin", "diameter ~ (1 | plate) + (1 | sample)", "plate"),
}
_BLOCKS = {
    "Orthodont/us": "M02",
    "Orthodont/ar1h": "F03",
    "Orthodont/toep": "M01",
    "Milk/ar1": "B01",
}
_SLOPES = "distance ~ age * Sex"


def _against_lme4(session: RSession, name: str) -> Outcome:
    source, formula, group = _MIXED[name]
    data = package_data(session, f"lme4::{source}")
    data = data[np.random.default_rng(1).random(len(data)) > 0.1]
    new = data[::7].drop(columns=formula.split()[0]).astype({group: str})
    new.loc[new.index[::3], group] = "new"
    new = new.assign(Days=new["Days"] + 2.5) if "Days" in new else new
    fit, theirs = pm.mcglm(formula, data), session.call("by_lme4", data, new, formula)
    effects = fit.random_effects()
    effects.index = pd.Index(effects[["group", "level", "term"]].agg(" ".join, axis=1))
    effects = effects.loc[theirs.pop("keys")]
    ours = {
        "effects": effects["estimate"].tolist,
        "deviations": effects["conditional_sd"].tolist,
        "fitted": fit.predict(conditional=True).iloc[:, 0].tolist,
        "new": fit.predict(new, conditional=True).iloc[:, 0].tolist,
    }
    slack = _TOLERANCE * data[formula.split()[0]].std()
    return compare_results(f"lme4/predictions/{name}", theirs, ours, lambda _: slack)


def _against_nlme(name: str, fit: pm.McGLMResult, group: str, theirs: dict[str, Any]) -> Outcome:
    block = fit.fitted_covariance(group).to_numpy()
    ours = {"block": block.tolist, "fitted": fit.predict(conditional=True).iloc[:, 0].tolist}
    slack = 10 * _TOLERANCE * block.max()  # nlme's optimiser gives little more
    return compare_results(f"nlme/getVarCov/{name}", theirs, ours, lambda _: slack)


def _blocks(session: RSession) -> Iterator[Outcome]:
    for name, group in _BLOCKS.items():
        design = DESIGNS[name]
        data = design_data(session, design.data)
        # getVarCov counts a gls's groups by their levels, but finds their rows in sorted order.
        data = data.sort_values("Cow" if "Cow" in data else "Subject", kind="stable")
        theirs = session.call("block_by_nlme", data, design.theirs, group)
        yield _against_nlme(name, pm.mcglm(design.ours, data), group, theirs)
    data = design_data(session, "Orthodont")
    call = f"lme({_SLOPES}, data, ~ age | Subject, control = tight)"
    fit = pm.mcglm(f"{_SLOPES} + (age | Subject)", data)
    yield _against_nlme("slopes", fit, "M03", session.call("block_by_nlme", data, call, "M03"))


def _against_lm(session: RSession) -> Iterator[Outcome]:
    data, formula = pm.datasets.load("poisons"), "time ~ poison + treat"
    new, columns = data[::5], ["estimate", "conf_low", "conf_high"]
    theirs = session.call("intervals_by_lm", data, new, formula)
    fit = pm.mcglm(formula, data)
    fits = {"F": fit, "kr": fit.with_cov("kr"), "symmetric": pm.symmetric(formula, data)}
    for name, each in fits.items():
        found = each.predict(new, interval="prediction", level=0.9, test="F")["time"][columns]
        ours = {"intervals": found.to_numpy().tolist}
        yield compare_results(f"lm/prediction intervals/{name}", theirs, ours, lambda _: 0)


def check_predictions(session: RSession) -> Iterator[Outcome]:
    yield from _against_lm(session)
    for package in ("lme4", "nlme"):
        if not session.version(package):
            yield not_run(f"{package}/predictions", f"the R package {package} is missing")
        elif package == "lme4":
            yield from (_against_lme4(session, name) for name in _MIXED)
        else:
            yield from _blocks(session)
